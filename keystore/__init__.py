"""An embedded, ordered key-value store with order-preserving key compression."""

import sys as _sys
import typing as _typing

try:
    from keystore._support import loader as _loader  # noqa: F401
    from keystore._support import seal as _seal  # noqa: F401
except ImportError as _error:
    if "interpreter" in str(_error).lower():
        raise ImportError(
            "keystore does not support sub-interpreters, so only one interpreter of a process can "
            "import it. Under mod_wsgi, set `WSGIApplicationGroup %{GLOBAL}`."
        ) from _error
    raise ImportError(
        f"the compiled modules are missing from {__path__[0]}. A source folder shadows an "
        "installed keystore: run from another folder, or build here with `pip install -e .`"
    ) from _error

# A free-threaded Python has turned the GIL on to import that module, unless it was told not to.
if not getattr(_sys, "_is_gil_enabled", lambda: True)():
    raise ImportError(
        "keystore needs the GIL, as its threads share caches without locks: "
        "run Python without PYTHON_GIL=0 or -X gil=0"
    )

from keystore import codec
from keystore._api import public_names as _public_names
from keystore._api.mapping import OrderedMap
from keystore._api.open import open
from keystore._api.range import Range
from keystore._api.salvage import salvage
from keystore._api.store import Store
from keystore._api.table import Table
from keystore._api.transaction import Transaction, TransactionTable
from keystore._errors import (
    CorruptionError,
    DiskFullError,
    Error,
    LostCommitsError,
    OptionsError,
    StoreNotFoundError,
    TableNotFoundError,
    UnavailableError,
    UnknownOutcomeError,
)

if _typing.TYPE_CHECKING:
    from keystore._api.stats import EpochStats, Stats
    from keystore._sharing.connect import connect, drop_store, list_stores
else:
    from keystore._support.lazy import on_demand as _on_demand

    __getattr__, __dir__ = _on_demand(
        globals(),
        {
            "keystore._api.stats": ("EpochStats", "Stats"),
            "keystore._sharing.connect": ("connect", "drop_store", "list_stores"),
        },
    )

_public_names.hide_private_bases(Store, Transaction, Range)
_public_names.show_as_error()

__version__ = "0.2.0"

__all__ = [
    "CorruptionError",
    "DiskFullError",
    "EpochStats",
    "Error",
    "LostCommitsError",
    "OptionsError",
    "OrderedMap",
    "Range",
    "Stats",
    "Store",
    "StoreNotFoundError",
    "Table",
    "TableNotFoundError",
    "Transaction",
    "TransactionTable",
    "UnavailableError",
    "UnknownOutcomeError",
    "codec",
    "connect",
    "drop_store",
    "list_stores",
    "open",
    "salvage",
]
