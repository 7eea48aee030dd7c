"""An open store."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from keystore._api.overloads import types_of_table
from keystore._api.table import Table
from keystore._api.transaction import Transaction
from keystore._errors import InvalidError
from keystore._support import lazy
from keystore._support.progress import Callback
from keystore._tables import catalog
from keystore._txn.state import TransactionState
from keystore._types.options import check_options

if TYPE_CHECKING:
    from keystore._admin import backup, verify
else:
    backup = lazy.LateModule("keystore._admin.backup")
    verify = lazy.LateModule("keystore._admin.verify")

K = TypeVar("K")
V = TypeVar("V")

StrPath = str | os.PathLike[str]


class Store(Table[K, V]):
    """What `open` returns: the default table, and the way to the others.

    `compact` on a store covers all of its tables. Everything else of `Table` is about the default
    table alone. A store can be inherited through `fork`, and pickled to other processes.
    """

    __module__ = "keystore"

    _remove_folder: Callable[[], object] | None = None  # of a temporary store

    @types_of_table
    def table(self, name: str, **options: Any) -> Table[Any, Any]:
        """A named table, created if need be. It takes `open`'s options for a table.

        >>> ages = db.table("ages", keys="str", values="json")
        >>> ages["Ada"] = 36
        >>> db.tables(), ages["Ada"]
        (['ages'], 36)
        """
        return Table(self._handle, name, check_options(options), create=not self._handle.readonly)

    def tables(self) -> list[str]:
        """The names of the named tables, in order."""
        with self.transaction() as txn:
            return txn.tables()

    def drop_table(self, name: str) -> None:
        """Delete a named table with all that it holds."""
        with self.transaction(write=True) as txn:
            txn.drop_table(name)

    def _compacted_tables(self, txn: Transaction[K, V]) -> list[str]:
        return [self._name, *txn.tables()]

    def verify(self, *, progress: Callback | None = None) -> None:
        """Check every table's checksums, order and counts, or raise `CorruptionError`. O(n)."""
        with self._handle.begin() as storage:
            verify.verify(storage, progress)
            for view in catalog.views(storage):
                if view.schema.ttl is not None:
                    from keystore._expiry import whole

                    whole.verify(TransactionState(storage), view.schema.name)

    def backup(self, path: StrPath, *, progress: Callback | None = None) -> None:
        """Write one snapshot of all tables to a new or empty folder, as a store of least size.

        Writers go on meanwhile. The backup appears whole or not at all. O(n).
        """
        backup.backup(self._handle, real_path(path), progress)

    def sync(self) -> None:
        """Wait until every commit so far is on the disk. Only `sync=False` needs it."""
        self._handle.flush()

    def close(self) -> None:
        """End this store's transactions and iterators, and let go of its files.

        A write transaction of this thread rolls back. One of another thread is waited for.
        """
        self._handle.close()
        if self._remove_folder:
            self._remove_folder()

    def __enter__(self) -> Store[K, V]:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def real_path(path: StrPath) -> str:
    """A path that stays right if the process changes its folder."""
    if not (name := os.fsdecode(path)):
        raise InvalidError("the path is empty")
    return os.path.realpath(name)
