"""One LMDB transaction, as a sorted map of records."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from keystore._errors import Error
from keystore._storage import folder
from keystore._storage.cursor import Cursor
from keystore._storage.engine import lmdb
from keystore._support.bounded import Bounded
from keystore._support.interrupts import always_exits, end_if_open
from keystore._support.scratch import Scratch

PAGE = 4080  # a value of this size exactly fills one overflow page of 4 KiB
ENDED = "the transaction has ended"


class Source(Protocol):
    """Where transactions come from: see `Environment`."""

    path: str
    cache: Bounded[Any]
    translate: Callable[[Exception], Exception]

    def enlarge(self, records: Records) -> None: ...
    def committed(self, records: Records) -> None: ...
    def count(self, records: Records) -> int: ...
    def release(self, records: Records, reason: str) -> None: ...


@always_exits
class Records:
    """Reads go through `cursor`. Dropping the object ends the transaction.

    A map can grow only between transactions. So where address space is short, writes are also
    kept in a journal, and when the map fills they are made again in a larger one.
    """

    __slots__ = (
        "__weakref__",
        "_journal",
        "cursor",
        "is_open",
        "owner",
        "source",
        "txn",
        "write",
        "writes",
    )

    def __init__(self, source: Source, owner: Any, write: bool) -> None:
        self.source = source
        self.owner = owner
        self.write = write
        self.writes = 0
        self.txn: lmdb.Transaction[bytes] | None = None
        self._journal: Scratch | None = None
        self.cursor = Cursor(source.translate, write)
        self.is_open = True  # until the source has released it

    @property
    def path(self) -> str:
        return self.source.path

    @property
    def cache(self) -> Bounded[Any]:
        return self.source.cache

    def file_size(self) -> int:
        return os.path.getsize(folder.data_file(self.path))

    def commit_and_continue(self) -> None:
        self.cursor.check()
        assert self.txn is not None
        self.txn.commit()
        self.source.committed(self)
        self.txn = self.source._connection.env.begin(write=True)  # type: ignore[attr-defined]
        self.attach()

    def attach(self) -> None:
        """Start to read `txn`. As an argument it would live on in an interrupt's traceback."""
        assert self.txn is not None
        self.cursor.attach(self.txn.cursor())

    def detach(self, reason: str) -> None:
        """Abort LMDB's transaction, unless it has committed."""
        self.cursor.close(reason)
        if self.txn is not None:
            self.txn.abort()
            self.txn = None

    def keep_journal(self) -> None:
        self._journal = Scratch(self.source.path)

    def version(self) -> int:
        """The number of the commit that a reader sees."""
        self.cursor.check()
        assert self.txn is not None
        return self.txn.id()

    def count(self) -> int:
        return self.source.count(self)

    def between(self, start: bytes, stop: bytes) -> Iterator[tuple[bytes, bytes]]:
        record = self.cursor.at_or_after(start)
        while record is not None and record[0] < stop:
            yield record
            record = self.cursor.after(record[0])

    def put(self, key: bytes, value: bytes) -> None:
        self._change(key, value, True)

    def delete(self, key: bytes) -> None:
        self._change(key, None, False)

    def delete_range(self, start: bytes, stop: bytes) -> None:
        for key, _ in self.between(start, stop):
            self.delete(key)

    def _change(self, key: bytes, value: bytes | None, append: bool) -> None:
        self.cursor.check()
        self.cursor.forget_position()
        self.writes += 1
        if self._journal is not None:
            self._journal.add((key, value, append))
        try:
            try:
                self._apply(key, value, append)
            except lmdb.MapFullError:
                self._replay()
        except lmdb.Error as error:
            raise self.source.translate(error) from None

    def _apply(self, key: bytes, value: bytes | None, append: bool) -> None:
        assert self.txn is not None
        if value is None:
            self.txn.delete(key)
        elif not (append and self.txn.put(key, value, append=True)):
            self.txn.put(key, value)

    def _replay(self) -> None:
        if self._journal is None:
            raise Error(
                f"{self.source.path}: the file grew by over 128 GiB while this process always had "
                "a transaction open; split the write, or end the readers"
            )
        while True:
            self.source.enlarge(self)
            try:
                for change in self._journal.items(0, self._journal.size):
                    self._apply(*change)
                return
            except lmdb.MapFullError:
                continue

    def commit(self) -> None:
        """Commit, or raise and keep nothing. The transaction ends in either case."""
        self.cursor.check()
        try:
            while self.writes:
                try:
                    if self.txn is None:  # a signal handler has closed the store
                        raise Error(self.cursor.closed)
                    self.txn.commit()
                    self.source.committed(self)
                    break
                except lmdb.MapFullError:
                    self._replay()
        except lmdb.Error as error:
            raise self.source.translate(error) from None
        finally:
            self.end()

    def end(self, reason: str = ENDED) -> None:
        """Roll back unless committed. Later use raises `reason`. A second call does nothing."""
        if self.is_open:
            self.source.release(self, reason)
        if self._journal is not None:
            self._journal.close()
            self._journal = None

    def drop(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        # At exit, a daemon thread may have stopped for good with the source's lock held.
        if not is_finalizing():
            self.end()

    def __enter__(self) -> Records:
        return self

    def __exit__(self, *exception: object) -> None:
        self.end()

    __del__ = end_if_open
