"""The server's tables, and every statement on them. See docs/format.md."""

from __future__ import annotations

import hashlib
from binascii import b2a_base64, hexlify
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from keystore._errors import (
    CorruptionError,
    Error,
    LostCommitsError,
    StoreNotFoundError,
    UnavailableError,
)
from keystore._sharing.connection import Address, Connection, Refusal
from keystore._sharing.position import ROW, Position, checksum, new_token, size_of
from keystore._storage import header

if TYPE_CHECKING:
    from psycopg.pq.abc import PGresult

T = TypeVar("T")
Record = tuple[bytes, bytes | None]  # a value of None is a record that was deleted
Change = tuple[bytes, bytes | None, bytes | None]  # a key, its old value and its new one

VERSION = 1  # of the server's tables
MIN_HISTORY = (
    4 << 20
)  # bytes of history that are kept. A large store keeps a sixteenth of its size.
MIN_GARBAGE = 4 << 20  # bytes of dead rows that start a vacuum, or a quarter of a large store
PART_BYTES, PART_RECORDS = 2 << 20, 1000  # of a commit, in one message

_WINDOW = 2 << 20  # bytes of history that one query reads
_PRUNE_EVERY = 256 << 10
_CREATING = 0x6B657973746F7265  # the lock for creating a store: "keystore" in ASCII
_NO_TABLE, _NO_LOCK, _CANCELLED, _NULL, _DUPLICATE = "42P01", "55P03", "57014", "23502", "23505"
_NOT_ALLOWED = "42501", "25006"

_BEGIN = b"BEGIN ISOLATION LEVEL READ COMMITTED;"
_FIELDS = b"id, number, token, history, written, size, digest, vacuumed"
_STORES = b"""
    CREATE TABLE IF NOT EXISTS keystore_stores (
        id bigint PRIMARY KEY, version integer NOT NULL, name bytea, name_hash bytea UNIQUE,
        number bigint NOT NULL, token bigint NOT NULL, history bigint NOT NULL,
        written bigint NOT NULL, size bigint NOT NULL, digest bigint NOT NULL,
        vacuumed bigint NOT NULL, reserved_by bigint, reserved_until timestamptz
    ) WITH (fillfactor = 20);"""
_TABLES = b"""
    CREATE TABLE %(records)b (
        key bytea PRIMARY KEY, checksum bigint NOT NULL, value bytea NOT NULL
    );
    ALTER TABLE %(records)b ALTER value SET STORAGE EXTERNAL;
    CREATE TABLE %(history)b (
        start bigint PRIMARY KEY, parent bigint NOT NULL, token bigint NOT NULL,
        keys bytea[] NOT NULL
    );"""


class Listed(NamedTuple):
    name: str
    commits: int
    size: int


class Server:
    """A database, with the connections to it that are not in use."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self._idle: list[Connection] = []
        self._vacuums: list[Connection] = []  # at most one, whose answer has not been read
        self._is_closed = False

    def start(self, first: Callable[[Connection], T]) -> tuple[Connection, T]:
        """A connection, and what `first` made of it. One that has died while idle is replaced."""
        while True:
            try:
                connection, is_new = self._idle.pop(), False
            except IndexError:
                connection, is_new = self.address.connect(), True
            try:
                return connection, first(connection)
            except BaseException as error:
                connection.close()
                if is_new or connection.timed_out or not isinstance(error, UnavailableError):
                    raise

    def call(self, action: Callable[[Connection], T]) -> T:
        connection, result = self.start(action)
        self.give_back(connection)
        return result

    def give_back(self, connection: Connection) -> None:
        if connection.is_idle() and len(self._idle) < 2 and not self._is_closed:
            self._idle.append(connection)
        else:
            connection.close()

    def vacuum(self, connection: Connection, statement: bytes) -> None:
        """Take a connection, and start a vacuum on it without waiting for its end."""
        with suppress(Error, IndexError):
            if self._vacuums and not self._vacuums[0].has_news():
                self.give_back(connection)
                return
            connection.send(statement)
            self._vacuums.append(connection)
            if len(self._vacuums) > 1:
                finished = self._vacuums.pop(0)
                finished.receive(1)
                self.give_back(finished)

    def close(self) -> None:
        self._is_closed = True
        while self._idle or self._vacuums:
            with suppress(IndexError):
                (self._idle or self._vacuums).pop().close()

    def _select(self, connection: Connection, query: bytes) -> list[list[bytes | None]]:
        """From the table of stores, which does not exist before the first store."""
        try:
            return _rows(connection.run(query)[0])
        except Refusal as refusal:
            if refusal.code != _NO_TABLE:
                raise
            return []

    def find(self, connection: Connection, name: str) -> int | None:
        query = b"SELECT id FROM keystore_stores WHERE name_hash = %b" % _bytes(_hash(name))
        rows = self._select(connection, query)
        return int(rows[0][0] or 0) if rows else None

    def was_dropped(self, connection: Connection, store: int) -> bool | None:
        """None if the server has never heard of the store."""
        query = b"SELECT name IS NULL FROM keystore_stores WHERE id = %d" % store
        rows = self._select(connection, query)
        return rows[0][0] == b"t" if rows else None

    def stores(self, connection: Connection) -> list[Listed]:
        query = b"SELECT encode(name, 'hex'), number, size FROM keystore_stores"
        rows = self._select(connection, query + b" WHERE name IS NOT NULL ORDER BY name")
        return [Listed(_name(name or b""), int(n or 0), int(size or 0)) for name, n, size in rows]

    def create(self, connection: Connection, name: str) -> None:
        """Make a store that holds only its header, unless another client has just made it."""
        key, value = header.KEY, header.pack(0)
        size = size_of(key, value)
        first = Position(new_token(), 0, new_token(), 0, size, size, checksum(key, value), 0)
        tables = Tables(self, first.store, name, "", 0)
        row = b"%d, %b, %b, " % (VERSION, _bytes(_encoded(name)), _bytes(_hash(name)))
        statements = (
            tables.settings(),
            b"SELECT pg_advisory_xact_lock(%d);" % _CREATING,
            _STORES,
            b"INSERT INTO keystore_stores (version, name, name_hash, %b)" % _FIELDS,
            b" VALUES (%b);" % (row + b", ".join(b"%d" % field for field in first)),
            _TABLES % {b"records": tables.records, b"history": tables.history},
            tables.insert([(key, value)]),
            b"COMMIT",
        )
        try:
            connection.run(_BEGIN + b"".join(statements))
        except Refusal as refusal:
            connection.run(b"ROLLBACK")
            if refusal.code != _DUPLICATE:
                raise Error(f"{refusal}, so the store {name!r} could not be created") from None


class Tables:
    """One store on the server."""

    def __init__(
        self, server: Server, store: int, name: str, replica: str, turn_timeout: float
    ) -> None:
        self.server, self.store, self.name, self._replica = server, store, name, replica
        self.where = f"the store {name!r} at {server.address}"
        self.records = b"keystore_%016x_records" % store
        self.history = b"keystore_%016x_history" % store
        self._idle_limit = round(turn_timeout * 1000)
        self._row = b" FROM keystore_stores WHERE id = %d" % store
        self._token = b"SELECT token%b AND NOT pg_is_in_recovery()" % self._row

    def lost(self, why: str) -> LostCommitsError:
        return LostCommitsError(
            f"{self.where} has lost commits that the replica {self._replica} has seen: {why}. "
            "The server may have been restored from a backup, or be a standby that lagged. To "
            f"save the replica's data, run `keystore backup {self._replica} FOLDER`. To go on "
            "with the server's data, delete the replica's folder and connect again."
        )

    def settings(self) -> bytes:
        """For this transaction alone. A commit that the server could forget is of no use."""
        return (
            b"SET LOCAL idle_in_transaction_session_timeout = %d; SET LOCAL client_min_messages ="
            b" warning; SELECT set_config('synchronous_commit', 'on', true)"
            b" WHERE current_setting('synchronous_commit') = 'off';" % self._idle_limit
        )

    def _run(self, connection: Connection, message: bytes, longer: float = 0) -> list[PGresult]:
        try:
            return connection.run(message, longer)
        except Refusal as refusal:
            if refusal.code in _NOT_ALLOWED:
                raise Error(f"{refusal}; this role cannot write to {self.where}") from None
            if refusal.code != _NO_TABLE:
                raise
        connection.run(b"ROLLBACK")
        raise self._gone(self.server.was_dropped(connection, self.store))

    def _gone(self, was_dropped: bool | None) -> Error:
        if was_dropped:
            return StoreNotFoundError(f"{self.where} has been dropped")
        return self.lost("the store's tables are not there")

    # Reading

    def token(self, connection: Connection) -> int:
        """Of the newest commit, or 0 if `head` has an error to raise."""
        try:
            return int(connection.ask(self._token) or 0)
        except Refusal:
            return 0

    def _head_query(self, turn: int = 0) -> bytes:
        taken = b"reserved_by <> %d AND reserved_until > clock_timestamp()" % turn
        facts = b"version, pg_is_in_recovery(), name IS NULL"
        return b"SELECT %b, %b, %b%b" % (facts, taken, _FIELDS, self._row)

    def _head(self, result: PGresult) -> tuple[Position, bool]:
        """The newest commit, and whether another writer has reserved the next."""
        if not result.ntuples:
            raise self._gone(None)
        version, is_standby, was_dropped, is_reserved, *fields = _rows(result)[0]
        if is_standby == b"t":
            raise UnavailableError(f"{self.server.address}: the server is a standby")
        if was_dropped == b"t":
            raise self._gone(True)
        if int(version or 0) != VERSION:
            raise Error(
                f"{self.where} has tables of version {int(version or 0)}, and this keystore knows "
                f"{VERSION}: upgrade"
            )
        return Position._make(int(field or 0) for field in fields), is_reserved == b"t"

    def begin_reading(self, connection: Connection) -> Position:
        """Begin a transaction that sees one commit."""
        begin = b"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;" + self.settings()
        return self._head(self._run(connection, begin + self._head_query())[-1])[0]

    def end_reading(self, connection: Connection) -> None:
        connection.run(b"ROLLBACK")

    def leads_on(self, connection: Connection, head: Position, known: Position) -> bool:
        """Whether the history from `known` to `head` is still kept. Raise if there is none such."""
        if known.token == head.token:
            return True
        if known.number < head.number:
            query = b"SELECT start, parent FROM %b WHERE start <= %d ORDER BY start DESC LIMIT 1"
            rows = _rows(self._run(connection, query % (self.history, known.history))[0])
            if not rows:
                return False
            if rows[0] == [b"%d" % known.history, b"%d" % known.token]:
                return True
        raise self.lost(f"the server is at commit {head.number}, and lacks commit {known.number}")

    def all_records(self, connection: Connection) -> Iterator[Record]:
        return connection.rows(b"SELECT key, value FROM %b ORDER BY key" % self.records)

    def changed_records(self, connection: Connection, start: int, stop: int) -> Iterator[Record]:
        """Those that a stretch of the history names, as they are now. Some may come twice."""
        for low in range(start, stop, _WINDOW):
            yield from connection.rows(
                b"SELECT changed, (SELECT value FROM %b WHERE key = changed) FROM (SELECT DISTINCT"
                b" unnest(keys) AS changed FROM %b WHERE start >= %d AND start < %d) AS named"
                % (self.records, self.history, low, min(low + _WINDOW, stop))
            )

    # Writing

    def lock(self, connection: Connection, turn: int, patience: float) -> Position | None:
        """Begin a transaction that has the writers' lock, or return None after `patience` s."""
        wait = b"SET LOCAL lock_timeout = %d;" % max(1, round(patience * 1000))
        lock = b"SELECT pg_advisory_xact_lock(%d); SET LOCAL lock_timeout = 0;" % self.store
        message = _BEGIN + self.settings() + wait + lock + self._head_query(turn)
        try:
            head, is_reserved = self._head(self._run(connection, message, patience)[-1])
            if not is_reserved:
                return head
        except Refusal as refusal:
            if refusal.code not in (_NO_LOCK, _CANCELLED):
                raise
        connection.run(b"ROLLBACK")
        return None

    def keep_lock(self, connection: Connection) -> None:
        connection.run(b"SELECT")

    def unlock(self, connection: Connection, reserved_by: int | None) -> None:
        if reserved_by is None:
            connection.run(b"ROLLBACK")
        else:
            connection.run(
                b"SET LOCAL synchronous_commit = off; UPDATE keystore_stores SET reserved_by = NULL"
                b" WHERE id = %d AND reserved_by = %d; COMMIT" % (self.store, reserved_by)
            )

    def insert(self, records: Iterable[tuple[bytes, bytes]]) -> bytes:
        rows = [b"(%b, %d, %b)" % (_bytes(k), checksum(k, v), _bytes(v)) for k, v in records]
        return b"INSERT INTO %b VALUES %b;" % (self.records, b",".join(rows)) if rows else b""

    def _part(self, at: Position, token: int, part: list[Change]) -> tuple[bytes, Position]:
        """The statements for some changes, and the totals after them.

        They fail unless the records that they replace are the ones that the writer had. So damage
        in a replica cannot spread to the server.
        """
        keys = b"E'{%b}'::bytea[]" % b",".join([rb"\\\\x" + hexlify(key) for key, _, _ in part])
        records = [(key, new) for key, _, new in part if new is not None]
        replaced = sum([checksum(key, old) for key, old, _ in part])
        statements = (
            b"WITH old AS (DELETE FROM %b WHERE key = ANY(%b) RETURNING checksum) INSERT INTO %b"
            b" SELECT %d, %d, %d, CASE WHEN coalesce(sum(checksum), 0) = %d THEN %b END FROM old;"
            % (self.records, keys, self.history, at.history, at.token, token, replaced, keys)
        )
        logged = ROW + sum([len(key) + 8 for key, _, _ in part])
        added = sum([size_of(key, value) for key, value in records])
        return statements + self.insert(records), at._replace(
            history=at.history + logged,
            written=at.written + logged + added,
            size=at.size + added - sum([size_of(key, old) for key, old, _ in part]),
            digest=at.digest - replaced + sum([checksum(key, value) for key, value in records]),
        )

    def prepare(
        self, connection: Connection, base: Position, changes: Iterable[Change], reserve: int | None
    ) -> tuple[bytes, Position]:
        """Send all of a commit but its last message. Return that, and the position after it.

        With `reserve`, other writers leave the next commit to that turn, for a moment.
        """
        token, at, size = new_token(), base, 0
        part: list[Change] = []
        for change in changes:
            if size >= PART_BYTES or len(part) >= PART_RECORDS:
                message, at = self._part(at, token, part)
                self.write(connection, message)
                part, size = [], 0
            part.append(change)
            size += len(change[1] or b"") + len(change[2] or b"")
        message, at = self._part(at, token, part)
        at = at._replace(number=base.number + 1, token=token)
        if at.garbage - at.vacuumed > max(MIN_GARBAGE, at.size // 4):
            at = at._replace(vacuumed=at.garbage)
        kept = max(MIN_HISTORY, at.size // 16)
        step = min(_PRUNE_EVERY, kept)
        if at.history // step > base.history // step:
            message += b"DELETE FROM %b WHERE start < %d;" % (self.history, base.history - kept)
        holder = b"NULL"
        if reserve is not None:
            holder = b"%d, reserved_until = clock_timestamp() + '2 s'" % reserve
        # The lock already ensures the condition. If it were false, the NULL would be refused.
        message += (
            b"UPDATE keystore_stores SET number = %d, token = CASE WHEN token = %d THEN %d END,"
            b" history = %d, written = %d, size = %d, digest = %d, vacuumed = %d, reserved_by = %b"
            b" WHERE id = %d; COMMIT" % (at.number, base.token, *at[2:], holder, self.store)
        )
        return message, at

    def write(self, connection: Connection, message: bytes) -> None:
        try:
            self._run(connection, message)
        except Refusal as refusal:
            if refusal.code not in (_NULL, _DUPLICATE):
                raise
            raise CorruptionError(
                f"the replica {self._replica} differs from {self.where}, so nothing was written"
            ) from None

    def successor(self, connection: Connection, base: Position) -> int | None:
        """The token of the commit after `base`, if the history has one.

        Locking its row makes this transaction wait for the standbys, as that commit should have.
        """
        query = b"SELECT token FROM %b WHERE start = %d FOR KEY SHARE;" % (
            self.history,
            base.history,
        )
        rows = _rows(self._run(connection, _BEGIN + self.settings() + query + b"COMMIT")[-2])
        if connection.warnings:
            raise UnavailableError(f"{self.server.address}: the standbys have not confirmed")
        return int(rows[0][0] or 0) if rows else None

    def vacuum_statement(self, shrink: bool) -> bytes:
        options = b"SKIP_LOCKED, TRUNCATE %b" % (b"true" if shrink else b"false")
        return b"VACUUM (%b) keystore_stores, %b, %b" % (options, self.records, self.history)

    def drop(self, connection: Connection) -> None:
        """The caller has the lock. The row stays, so that replicas can tell a drop from a loss."""
        self._run(
            connection,
            b"UPDATE keystore_stores SET name = NULL, name_hash = NULL, token = 0 WHERE id = %d;"
            b" DROP TABLE %b, %b; COMMIT" % (self.store, self.records, self.history),
        )


def _rows(result: PGresult) -> list[list[bytes | None]]:
    columns = range(result.nfields)
    return [[result.get_value(row, column) for column in columns] for row in range(result.ntuples)]


def _bytes(data: bytes) -> bytes:
    return b"decode('%b', 'base64')" % b2a_base64(data, newline=False)


def _encoded(name: str) -> bytes:
    return name.encode("utf-8", "surrogatepass")


def _name(in_hex: bytes) -> str:
    return bytes.fromhex(in_hex.decode()).decode("utf-8", "surrogatepass")


def _hash(name: str) -> bytes:
    """An index cannot hold a long name."""
    return hashlib.sha256(_encoded(name)).digest()
