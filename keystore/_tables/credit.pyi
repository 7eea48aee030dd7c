from typing import Final

BATCH_CREDIT: Final[int]
KEY_CREDIT: Final[int]
LOGGED_CREDIT: Final[int]
BYTE_CREDIT: Final[int]
WASTED_KEY_CREDIT: Final[int]
WASTED_VALUE_CREDIT: Final[int]
