from typing import Final

KEYS: Final[int]
VALUES: Final[int]
ITEMS: Final[int]
