"""Keeps a replica up with the server: asks whether it is, catches up, or fetches it anew."""

from __future__ import annotations

import os
import time
import weakref
from functools import partial
from typing import NamedTuple

from keystore._errors import (
    CorruptionError,
    Error,
    InvalidError,
    LostCommitsError,
    StoreNotFoundError,
    UnavailableError,
)
from keystore._sharing.connection import Address, Connection
from keystore._sharing.gate import Gate, Mutex, now
from keystore._sharing.position import Position, position_of
from keystore._sharing.replica import Replica, StalledError, default_folder
from keystore._sharing.server import Server, Tables
from keystore._storage import folder, system
from keystore._storage.cursor import Cursor
from keystore._storage.handle import Handle
from keystore._storage.transaction import StorageTransaction
from keystore._support.report import report_failure

CLOSED = "the store is closed"

_links: list[weakref.ref[Link]] = []  # all of this process


class Settings(NamedTuple):
    url: str
    name: str
    replica: str | None
    readonly: bool
    max_staleness: float
    server_timeout: float
    turn_timeout: float

    def __repr__(self) -> str:
        return f"Settings(name={self.name!r})"  # without the URL, which may have a password


class Link:
    """One `connect`. Its threads ask the server one at a time, and share the answers."""

    tables: Tables

    def __init__(self, settings: Settings) -> None:
        address = Address(settings.url, settings.server_timeout)
        path = os.path.realpath(settings.replica or default_folder(address.identity, settings.name))
        self.settings = settings._replace(replica=path)
        self.replica = Replica(path, settings.server_timeout)
        self.server, self.gate = Server(address), Gate()
        self.is_closing = self._is_closed = self._is_suspect = False
        self._identity: folder.Identity | None = None  # of the file that the gate has
        self._locals: weakref.WeakSet[Handle] = weakref.WeakSet()  # transactions keep older ones
        self.seen: Position | None = None  # the newest that this link is known to have shown
        self._last_read: tuple[Cursor | None, Position | None] = None, None
        self._mutex = Mutex()
        self._asked = self._failed = -1.0  # when the last answer was asked for; the last failure
        self._failure = ""

    def open(self, create: bool, check: bool) -> None:
        """Find the store, and bring the replica up to date. `check` reads all of a small one."""
        self.server.call(partial(self._find, create=create))
        _links.append(weakref.ref(self, _links.remove))
        with self._mutex:
            self._update(check=check)

    def _find(self, connection: Connection, create: bool) -> None:
        name, server = self.settings.name, self.server

        def tables(store: int) -> Tables:
            return Tables(server, store, name, self.replica.path, self.settings.turn_timeout)

        if (store := server.find(connection, name)) is None:
            self.tables = tables(0)
            # A server that has lost the whole store must not be given an empty one.
            if os.path.exists(os.path.join(self.replica.path, folder.REPLICA)):
                self._require_dropped(connection, self._position_in(self.replica.open()[0]))
            if create:
                self.replica.claim()
                server.create(connection, name)
                store = server.find(connection, name)
        if store is None:
            raise StoreNotFoundError(f"there is no store named {name!r} at {server.address}")
        self.tables = tables(store)

    def _require_dropped(self, connection: Connection, other: Position | None) -> None:
        """Raise unless a replica of another store may be replaced."""
        was_dropped = other is None or self.server.was_dropped(connection, other.store)
        if was_dropped is None:
            raise self.tables.lost("the replica is of a store that this database does not have")
        if not was_dropped:
            raise Error(
                f"{self.replica.path} is the replica of another store; choose another folder"
            )

    def begin(self) -> StorageTransaction:
        """A reader of the replica as it is."""
        while (local := self.gate.local) is None:
            self.catch_up()  # which raises if the link is closed
        return local.begin()

    @staticmethod
    def _position_in(local: Handle | None) -> Position | None:
        if local is None:
            return None
        try:
            with local.begin() as storage:
                return position_of(storage)
        except CorruptionError:
            return None

    def _newest_in(self, local: Handle) -> Position | None:
        """As `_position_in`, but it is read only once for each commit."""
        cursor, position = self._last_read
        if cursor is None or cursor is not local.peek():
            cursor, position = local.peek(), self._position_in(local)
            self._last_read = cursor if cursor and cursor.is_current() else None, position
        return position

    def is_usable(self) -> bool:
        """Whether the file that is open is still the folder's, and is not thought to be damaged."""
        return not self._is_suspect and self.replica.identity() == self._identity

    def suspect(self) -> None:
        self._is_suspect = True
        self.gate.doubt()

    def refresh(self) -> None:
        """Make the replica hold every commit that returned before this call."""
        called = time.monotonic()
        with self._mutex:
            if self._asked > called and not self._is_suspect:
                return
            if self._failed > called:
                raise UnavailableError(self._failure)
            asked = time.monotonic()
            try:
                if not self._is_newest():
                    self._update()
            except UnavailableError as error:
                self._failed, self._failure = time.monotonic(), str(error)
                raise
            self._asked = asked

    def _is_newest(self) -> bool:
        since, local = now(), self.gate.local
        if local is None or self._is_suspect:
            return False
        # The replica is read first, so that it cannot rightly be ahead of the answer.
        mine = self._newest_in(local)
        if mine is None or self.server.call(self.tables.token) != mine.token:
            return False
        self.confirm(local, mine, since)
        return True

    def confirm(self, local: Handle, position: Position, since: float) -> None:
        """The file holds a commit that was the server's newest at some time after `since`."""
        if self.seen is None or self.seen.number < position.number:
            self.seen = position
        self.gate.confirm(local, position.number, since + self.settings.max_staleness)

    def announce(self, number: int | None) -> None:
        """Make all reads of this process see a commit of its own. None is one that may be made."""
        for reference in _links[:]:
            if (link := reference()) is not None and link.tables.store == self.tables.store:
                link.gate.doubt() if number is None else link.gate.expect(number)

    def catch_up(self, connection: Connection | None = None, head: Position | None = None) -> None:
        """For a writer. If it gives its connection, that has the lock and is at `head`."""
        with self._mutex:
            if connection is None or not self._advance_in_turn(connection, head):
                self._update()

    def _advance_in_turn(self, connection: Connection, head: Position | None) -> bool:
        if self.gate.local is None or not self.is_usable():
            return False
        try:
            return self._advance(connection, self.gate.local, head) is not None
        except Error:  # The usual way will mend it, or raise it again.
            return False

    def fetch_anew(self) -> None:
        with self._mutex:
            self._update(anew=True)

    def _update(self, check: bool = False, anew: bool = False) -> None:
        if self._is_closed:
            raise InvalidError(CLOSED)
        try:
            self.server.call(partial(self._catch_up, check=check, anew=anew))
        except (LostCommitsError, StoreNotFoundError):
            self.gate.doubt()
            raise

    def _catch_up(self, connection: Connection, check: bool, anew: bool) -> None:
        """Readers are given another file only when it has caught up."""
        since, was_suspect = now(), self._is_suspect
        local, identity = self.gate.local, self._identity
        fetched = None
        while True:
            if self._is_closed:
                raise InvalidError(CLOSED)
            if local is None or self.replica.identity() != identity:
                self.replica.claim()
                local, identity = self.replica.open()
            reached = mine = self._position_in(local)
            if mine != fetched or mine is None:
                reached = None
                try:
                    if local and mine and mine.store == self.tables.store and not anew:
                        if local is not self.gate.local or was_suspect:
                            self.replica.check(local, was_suspect, check)
                        reached = self._advance(connection, local, None)
                except (CorruptionError, StalledError) as error:
                    report_failure(f"the replica {self.replica.path} is fetched anew", error)
                    self.tables.end_reading(connection)
                except Error:
                    if self.replica.identity() == identity:
                        raise
                    self.tables.end_reading(connection)  # another process has replaced the file
            if local is not None and reached is not None:
                break
            local = None
            fetched = self._fetch(connection, identity, mine)
            anew = anew and fetched is None
        if local is not self.gate.local:
            self._locals.add(local)
            self.gate.use(local)
            if self._is_closed:
                self.close()
        self._identity, self._is_suspect = identity, self._is_suspect and not was_suspect
        self.confirm(local, reached, since)

    def _leads_on(
        self, connection: Connection, head: Position, mine: Position | None, seen: Position | None
    ) -> bool:
        """Whether the history leads from the file's position to `head`. Raise if commits are lost.

        `mine` and `seen` must have been read before `head`.
        """
        if seen is not None and seen != mine and (mine is None or mine.number <= seen.number):
            self.tables.leads_on(connection, head, seen)
        if mine is None or mine.store != head.store:
            self._require_dropped(connection, mine)
            return False
        try:
            is_kept = self.tables.leads_on(connection, head, mine)
        except LostCommitsError:
            self.replica.note_ahead(True)
            raise
        if is_kept:
            self.replica.note_ahead(False)
        elif self.replica.is_ahead:
            raise self.tables.lost(f"the server lacks commit {mine.number}")
        return is_kept

    def _advance(
        self, connection: Connection, local: Handle, locked: Position | None
    ) -> Position | None:
        """Apply the commits that the file lacks. Return None if the server has forgotten some."""
        tables = self.tables
        # The file's lock comes first, so that its position stays, and is not ahead of `head`.
        with self.replica.writing(local) as storage:
            mine, seen = position_of(storage), self.seen
            head = locked or tables.begin_reading(connection)
            is_kept = self._leads_on(connection, head, mine, seen)
            if is_kept and mine.token != head.token:
                records = tables.changed_records(connection, mine.history, head.history)
                self.replica.apply(storage, records, head)
        if locked is None:
            tables.end_reading(connection)
        return head if is_kept else None

    def _fetch(
        self, connection: Connection, unfit: folder.Identity | None, mine: Position | None
    ) -> Position | None:
        """Replace the file `unfit` by a new one. Return None if another process has done that."""
        tables = self.tables

        def damaged() -> Error:
            return CorruptionError(f"the records of {tables.where} fail their checksum")

        with self.replica.fetching() as draft:
            if self.replica.identity() not in (unfit, None):
                return None
            seen, head = self.seen, tables.begin_reading(connection)
            self._leads_on(connection, head, mine, seen)
            self.replica.fill(draft, tables.all_records(connection), head, damaged)
            tables.end_reading(connection)
            if not system.CAN_REPLACE_OPEN_FILES:  # The file closes, unless a transaction has it.
                self._let_go()
            self.replica.install(draft)
            self.replica.note_ahead(False)
        return head

    def _let_go(self) -> None:
        self.gate.use(None)
        self._last_read = None, None

    def close(self) -> None:
        """A thread that is catching up meanwhile fails, or closes what it has opened."""
        self.is_closing = self._is_closed = True
        self._let_go()
        for local in list(self._locals):
            local.close()
        self.server.close()
