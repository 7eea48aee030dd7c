"""An embedded, ordered key-value store with order-preserving key compression."""

try:
    from keystore._blocks import seal as _seal  # noqa: F401
except ImportError as _error:
    raise ImportError(
        f"the compiled modules are missing from {__path__[0]}. A source folder shadows an "
        "installed keystore: run from another folder, or build here with `pip install -e .`"
    ) from _error

from keystore import codec
from keystore._errors import CorruptionError, Error
from keystore._open import open
from keystore._range import Range
from keystore._stats import EpochStats, Stats
from keystore._store import Store
from keystore._table import Table
from keystore._transaction import Transaction, TransactionTable

__all__ = [
    "CorruptionError",
    "EpochStats",
    "Error",
    "Range",
    "Stats",
    "Store",
    "Table",
    "Transaction",
    "TransactionTable",
    "codec",
    "open",
]
