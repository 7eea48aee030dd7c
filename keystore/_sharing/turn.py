"""One writer of a shared store, from its wait for the turn to its last commit.

It queues behind this process's other writers, takes the server's lock, and brings the replica up to
date. Its changes collect in a draft. They go to the server, and only then to the replica.
"""

from __future__ import annotations

import math
import os
import sys
import threading
import time
from contextlib import suppress

from keystore._errors import (
    CorruptionError,
    Error,
    InvalidError,
    TimedOutError,
    UnavailableError,
    UnknownOutcomeError,
)
from keystore._sharing.connection import Connection
from keystore._sharing.gate import now
from keystore._sharing.link import CLOSED, Link
from keystore._sharing.position import Position, new_token, position_of
from keystore._storage import drafts
from keystore._storage.transaction import StorageTransaction
from keystore._support.report import report_failure

_ROUND = 2.0  # seconds of one wait for the lock, after which the server has shown that it lives
_PAUSE = 0.005  # seconds between two tries, while the turn is reserved
_RETRY = 0.1  # seconds between two tries to reach the server
# The bytes that may be fetched on the connection that has the lock. The server's timer does not run
# while it waits to send, so they must fit in the sockets' buffers even if this process hangs.
_SMALL = 96 << 10
_LARGE = 32 << 20  # bytes, to fetch which a writer lets others have the lock

_queues: dict[object, list[Turn]] = {}


def queue_of(link: Link) -> list[Turn]:
    """The writers of one store in this process, of which only the first waits at the server."""
    return _queues.setdefault((os.getpid(), link.tables.store, link.server.address.identity), [])


def wait_for_writers(link: Link) -> None:
    """Make the link's waiting writers raise, and let one of another thread finish."""
    link.is_closing = True
    while not sys.is_finalizing():
        turns = [turn for turn in queue_of(link)[:] if turn.link is link]
        if all(turn.thread == threading.get_ident() for turn in turns):
            return
        for turn in turns:
            turn.wake()
        time.sleep(0.001)


class Turn:
    """The publisher of a draft: see `keystore._storage.drafts`. `end` accepts any state."""

    _base: Position  # the commit that the draft lies over

    def __init__(self, link: Link) -> None:
        self.link, self._tables, self._settings = link, link.tables, link.settings
        self.thread, self._process = threading.get_ident(), os.getpid()
        self._queue, self._name = queue_of(link), new_token()
        self._woken = threading.Lock()
        self._connection: Connection | None = None  # which has the server's lock, or is waiting
        self._heard = 0.0  # when the server last heard from that
        self._has_reserved = False
        self._vacuum = b""

    def wake(self) -> None:
        with suppress(RuntimeError):
            self._woken.release()

    def begin(self, timeout: float | None) -> StorageTransaction:
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        late = TimedOutError(f"{self._tables.where}: another writer kept the turn over {timeout} s")
        self._wait_for_threads(deadline, late)
        while True:
            if (head := self._lock(deadline)) is None:
                raise late
            if (storage := self._reader_at(head)) is not None:
                self._base = head
                drafts.start(storage, self)
                return storage

    def _wait_for_threads(self, deadline: float, late: Error) -> None:
        if any(turn.thread == self.thread for turn in self._queue[:]):
            raise Error("this thread already has a write transaction open; write through that")
        self._queue.append(self)
        while self._queue[0] is not self:
            if self.link.is_closing:
                raise InvalidError(CLOSED)
            if sys.is_finalizing() or (left := deadline - time.monotonic()) <= 0:
                raise late
            self._woken.acquire(timeout=min(left, _ROUND))
            with suppress(IndexError):
                if (first := self._queue[0]) is not self and first.has_hung():
                    self._queue.remove(first)

    def has_hung(self) -> bool:
        """Whether the server has taken the lock from it, so that it must not hold up the queue."""
        return 0 < self._heard < time.monotonic() - self._settings.turn_timeout

    def _lock(self, deadline: float) -> Position | None:
        """Take the server's lock, and return the newest commit, or None at the deadline."""

        def attempt(connection: Connection) -> Position | None:
            self._connection = connection
            left = max(deadline - time.monotonic(), 0)
            return self._tables.lock(connection, self._name, min(left, _ROUND))

        self._heard = 0
        while True:
            if self._connection is not None and self._connection.is_idle():
                head = attempt(self._connection)
            else:
                self._drop_connection()
                _, head = self.link.server.start(attempt)
            if head is not None:
                self._heard = time.monotonic()
                return head
            if self.link.is_closing and not hasattr(self, "_base"):
                raise InvalidError(CLOSED)
            if time.monotonic() >= deadline:
                return None
            time.sleep(_PAUSE)

    def _reader_at(self, head: Position) -> StorageTransaction | None:
        """A reader of the replica at `head`, or None if the lock must be taken again."""
        storage, mine = self._reader_if_at(head)
        if storage is not None:
            return storage
        behind = math.inf if mine is None else head.written - mine.written
        if behind > _LARGE:
            self._drop_connection()
            self.link.catch_up()
            return None
        self.link.catch_up(self._connection if 0 < behind <= _SMALL else None, head)
        return self._reader_if_at(head)[0]

    def _reader_if_at(self, head: Position) -> tuple[StorageTransaction | None, Position | None]:
        """Also where the replica is, unless it cannot be used."""
        storage, mine = self.link.begin(), None
        with suppress(CorruptionError):
            mine = position_of(storage) if self.link.is_usable() else None
        if mine == head:
            return storage, mine
        storage.end()
        return None, mine

    def in_use(self) -> None:
        """Keep the lock. If it is lost, the commit will try to take it again."""
        connection = self._connection
        if connection and time.monotonic() > self._heard + self._settings.turn_timeout / 10:
            self._connection = None  # so that another thread's `end` cannot use it meanwhile
            with suppress(Error):
                self._tables.keep_lock(connection)
                self._connection, self._heard = connection, time.monotonic()
            if self not in self._queue:
                self._drop_connection()

    def commit(self, storage: StorageTransaction, go_on: bool) -> None:
        link, base, since = self.link, self._base, now()
        try:
            made = self._publish(storage, go_on)
        except CorruptionError:
            link.suspect()
            raise
        except BaseException as error:
            if isinstance(error, UnknownOutcomeError) or not isinstance(error, Error):
                link.announce(None)
            raise
        # The commit stands, so nothing but an interrupt may be raised from here on.
        is_open = False
        try:
            try:
                self._base, self._has_reserved = made, go_on
                if made.vacuumed != base.vacuumed:
                    shrink = made.garbage - base.vacuumed > made.size
                    self._vacuum = self._tables.vacuum_statement(shrink)
                is_open = go_on and self._lock(time.monotonic() + _ROUND) == made
            finally:
                self._copy_to_replica(storage, base, made, since)
            if is_open:
                drafts.start(storage, self)
                is_open = position_of(storage) == made
        except Exception as error:
            is_open = False
            report_failure(f"{link.replica.path} has fallen behind a commit of its own", error)
        finally:
            link.gate.expect(made.number)
            link.announce(made.number)
            if go_on and not is_open:
                storage.end("the writer has lost its turn after its commit")

    def _publish(self, storage: StorageTransaction, go_on: bool) -> Position:
        """Make the commit on the server. If the lock was lost but nobody took it, try again."""
        reserve = self._name if go_on else None
        for tries_left in (2, 1, 0):
            connection = self._connection
            if connection is None or connection.has_news():
                connection = self._lock_again()
            self._heard = 0  # Whatever this takes, it has not hung.
            try:
                changes = drafts.changes(storage)
                message, made = self._tables.prepare(connection, self._base, changes, reserve)
            except UnavailableError:
                if connection.timed_out or not tries_left:
                    raise
                continue
            try:
                self._tables.write(connection, message)
                # The server warns if it has stopped waiting for its standbys.
                if not connection.warnings:
                    return made
            except KeyboardInterrupt:
                with suppress(Error):
                    connection.receive(_ROUND)  # so that the next read finds the matter settled
                raise
            except Exception as error:
                if isinstance(error, Error) and not isinstance(error, UnavailableError):
                    raise
            if self._was_made(made):
                return made
        raise UnavailableError(f"{self._tables.where}: the connection keeps breaking in a commit")

    def _lock_again(self) -> Connection:
        self._drop_connection()
        head = self._lock(time.monotonic() + self._settings.server_timeout)
        if head != self._base or self._connection is None:
            raise self._overtaken(head)
        return self._connection

    def _overtaken(self, head: Position | None) -> Error:
        if head is not None and head.number <= self._base.number:
            self.link.gate.doubt()
            return self._tables.lost(f"the server lacks commit {self._base.number}")
        return TimedOutError(
            f"{self._tables.where}: this writer lost its turn and another has taken it, so nothing "
            "was written. Its connection broke, or it left the transaction unused for over "
            f"turn_timeout={self._settings.turn_timeout:g} s. Try again."
        )

    def _was_made(self, made: Position) -> bool:
        """After a lost reply. If it returns False, the lock is held again at the same commit.

        While this turn holds the lock, its lost session cannot commit any more.
        """
        patience, cause = self._settings.server_timeout, "the writers' lock stays taken"
        started = reached = time.monotonic()
        # The lost session keeps the lock for up to `turn_timeout`, if the server thinks it alive.
        limit = started + patience + self._settings.turn_timeout
        token = head = None
        while token is None and time.monotonic() < min(reached + patience, limit):
            self._drop_connection()
            try:
                token = self.link.server.call(lambda it: self._tables.successor(it, self._base))
                if token is None and head is not None:
                    cause = "the server's history does not show it"
                    break
                if token is None:
                    head = self._lock(time.monotonic() + _ROUND)
                    if head == self._base:
                        return False
                reached = time.monotonic()
            except Error as error:
                cause = str(error)
                time.sleep(_RETRY)
        if token == made.token:
            return True
        if token is not None or (head is not None and head.number <= self._base.number):
            raise self._overtaken(head)
        raise UnknownOutcomeError(
            f"the reply to a commit to {self._tables.where} was lost, and whether it was made is "
            f"unknown ({cause}). It is there whole or not at all: read to find out."
        )

    def _copy_to_replica(
        self, storage: StorageTransaction, base: Position, made: Position, since: float
    ) -> None:
        """Unless another process has. If this fails, the next call catches up."""
        link, local = self.link, self.link.gate.local
        if local is None:
            return
        with local.begin(True, _ROUND) as target:
            if (mine := position_of(target)) == base:
                records = ((key, value) for key, _, value in drafts.changes(storage))
                link.replica.apply(target, records, made)
        if mine in (base, made):
            link.confirm(local, made, since)

    def _drop_connection(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    def end(self) -> None:
        if self._process != os.getpid():
            return
        connection, self._connection = self._connection, None
        try:
            if connection is not None:
                self._release(connection)
        finally:
            with suppress(ValueError):
                self._queue.remove(self)
            for turn in self._queue[:1]:
                turn.wake()

    def _release(self, connection: Connection) -> None:
        try:
            if not connection.is_idle():
                self._tables.unlock(connection, self._name if self._has_reserved else None)
        except BaseException as error:
            connection.close()
            if not isinstance(error, Error):
                raise
        if self._vacuum and connection.is_idle():
            self.link.server.vacuum(connection, self._vacuum)
        else:
            self.link.server.give_back(connection)
