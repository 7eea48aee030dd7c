"""Talking to PostgreSQL, with a limit on every wait, and no password in any message.

Statements go as plain text, several to a message, through psycopg's wrapper of libpq. So nothing
need be kept in a session, as pgbouncer requires. And the server's timer for an idle transaction
runs until a whole message has come, so a client that hangs half way through one still loses its
locks. The text holds only numbers and encoded bytes, and nothing as a user gave it.
"""

from __future__ import annotations

import os
import select
import weakref
from collections.abc import Iterator
from contextlib import suppress
from errno import ENOSPC
from typing import TYPE_CHECKING, Any

from keystore._errors import DiskFullError, Error, InvalidError, UnavailableError
from keystore._storage import system

if TYPE_CHECKING:
    from psycopg.pq.abc import PGresult

_IDLE, _FATAL_ERROR = 0, 7  # libpq's states of a transaction, and of a result
_SQLSTATE, _MESSAGE = ord("C"), ord("M")
# The classes of errors that end a session: connection, shutdown, idle timeout, too many clients.
_SESSION_ENDED = ("08", "57P", "25P03", "25P04", "53300")
_ROWS = 256  # in one reply

_open: weakref.WeakSet[Connection] = weakref.WeakSet()


class Refusal(Error):
    """The server has answered a statement with an error, so its transaction is rolled back."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


def _driver() -> Any:
    try:
        import psycopg
    except ImportError as error:
        raise Error(
            'a store on a server needs psycopg 3: install keystore with its extra "[postgres]" '
            f"({error})"
        ) from None
    return psycopg


class Address:
    """A server and a database. `str` gives a URL without any secret."""

    def __init__(self, url: str, timeout: float) -> None:
        if not isinstance(url, str):
            raise TypeError(f"a server's URL must be str, not {type(url).__name__}")
        psycopg = _driver()
        self.timeout = timeout
        try:
            given = psycopg.conninfo.conninfo_to_dict(url)
        except (psycopg.Error, ValueError):
            given = None  # The driver's message would quote the URL.
        # An @ or a / in a password makes the rest of it look like a host, a port or a database.
        if (
            given is None
            or "\0" in url
            or not set(given.get("port", "")) <= set("0123456789,")
            or ("@" in given.get("host", "") + given.get("dbname", "") and "%40" not in url)
        ):
            raise InvalidError(
                "the server's URL is malformed. Its form is postgresql://user:password@host:port/"
                "database, with any special character of the password percent-encoded"
            )
        defaults = psycopg.pq.Conninfo.get_defaults()
        known = {it.keyword.decode(): os.fsdecode(it.val) for it in defaults if it.val} | given
        self._secrets = [known[name] for name in ("password", "sslpassword") if known.get(name)]
        names = "host", "port", "dbname", "user", "hostaddr", "service", "options"
        self.identity = host, port, database, *_ = tuple(known.get(name, "") for name in names)
        self._shown = f"postgresql://{host}{f':{port}' * ('port' in given)}/{database}"
        each_host = max(2, round(timeout / (host.count(",") + 1)))  # libpq's least is 2 s
        self._options = {"connect_timeout": each_host, "fallback_application_name": "keystore"}
        # A standby that lags would look like a server that has lost commits.
        self._options |= given | {"target_session_attrs": "primary"}

    def __str__(self) -> str:
        return self._shown

    def describe(self, cause: object) -> str:
        text = " ".join(str(cause).split())
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return f"{self}: {text}"

    def connect(self) -> Connection:
        psycopg = _driver()
        try:
            return Connection(self, psycopg.connect(autocommit=True, **self._options))
        except (psycopg.Error, OSError, UnicodeError) as error:
            message = self.describe(error)
        raise UnavailableError(message)


class Connection:
    """One thread uses it at a time. After a failure other than a `Refusal` it is closed."""

    is_closed = True  # also if Ctrl-C cuts `__init__` short

    def __init__(self, address: Address, driver: Any) -> None:
        self._address, self._driver, self._libpq = address, driver, driver.pgconn
        self._socket, self._process = self._libpq.socket, os.getpid()
        self._failure = _driver().Error
        self.is_closed = self.timed_out = False
        self.warnings: list[None] = []  # an item for each since the last message was sent
        warnings = self.warnings
        self._libpq.notice_handler = lambda notice: warnings.append(None)
        self._prepared: dict[bytes, bytes | None] = {}  # the names of queries, if they have any
        self._poller = select.poll() if hasattr(select, "poll") else None  # Windows has none.
        _open.add(self)

    def is_idle(self) -> bool:
        """Whether it is open, is this process's own, and is in no transaction."""
        return self._is_usable() and self._libpq.transaction_status == _IDLE

    def has_news(self) -> bool:
        """Whether an answer waits. If none is due, the server has ended the session."""
        return not self._is_usable() or self._poll(False, 0)

    def _is_usable(self) -> bool:
        return not self.is_closed and self._process == os.getpid()

    def run(self, statements: bytes, longer: float = 0) -> list[PGresult]:
        """The result of each statement. The server may be silent for `longer` more seconds."""
        self.send(statements)
        return self.receive(self._address.timeout + longer)

    def ask(self, query: bytes) -> bytes | None:
        """The first value of a frequent query, or None. Without a pooler, it is prepared."""
        name = self._prepared.get(query, b"")
        if name and self._is_usable():
            try:
                self._libpq.send_query_prepared(name, None)
            except self._failure as error:
                raise self._broken(error) from None
            (result,) = self.receive(self._address.timeout)
        elif name is None:
            (result,) = self.run(query)
        else:
            # A pooler makes up the process id that it tells its clients.
            session, result = self.run(b"SELECT pg_backend_pid();" + query)
            name = None
            if session.get_value(0, 0) == b"%d" % self._libpq.backend_pid:
                name = b"keystore_%d" % len(self._prepared)
                self.run(b"PREPARE %b AS %b" % (name, query))
            self._prepared[query] = name
        return result.get_value(0, 0) if result.ntuples else None

    def send(self, statements: bytes) -> None:
        self.warnings.clear()
        if not self._is_usable():
            raise self._broken("the connection is closed")
        try:
            self._libpq.send_query(statements)
            while self._libpq.flush():
                self._wait(True, self._address.timeout)
        except self._failure as error:
            raise self._broken(error) from None

    def receive(self, patience: float) -> list[PGresult]:
        libpq, results, failed = self._libpq, [], None
        try:
            while True:
                while libpq.is_busy():
                    self._wait(False, patience)
                if (result := libpq.get_result()) is None:
                    break
                results.append(result)
                if result.status == _FATAL_ERROR and failed is None:
                    failed = result
        except self._failure as error:
            raise self._broken(error if failed is None else _message(failed)) from None
        if failed is None:
            return results
        code = (failed.error_field(_SQLSTATE) or b"08").decode()
        if code.startswith(_SESSION_ENDED) or libpq.status != 0:
            raise self._broken(_message(failed))
        message = self._address.describe(_message(failed))
        if code == "53100":
            raise DiskFullError(f"{message}; the server's disk is full", ENOSPC)
        raise Refusal(message, code)

    def rows(self, query: bytes) -> Iterator[tuple[bytes, bytes | None]]:
        """The two columns of a query, in binary and a few rows at a time. Needs a transaction."""
        fetch = b"FETCH %d FROM keystore" % _ROWS
        message = b"CLOSE ALL; DECLARE keystore BINARY NO SCROLL CURSOR FOR %b; %b" % (query, fetch)
        while True:
            result, message = self.run(message)[-1], fetch
            for row in range(result.ntuples):
                yield result.get_value(row, 0) or b"", result.get_value(row, 1)
            if result.ntuples < _ROWS:
                return

    def _wait(self, to_write: bool, patience: float) -> None:
        if not self._poll(to_write, patience):
            self.timed_out = True
            raise self._broken(f"the server has not answered for {patience:g} s")
        self._libpq.consume_input()

    def _poll(self, to_write: bool, patience: float) -> bool:
        if (poller := self._poller) is None:
            return any(select.select([self._socket], [self._socket] * to_write, [], patience))
        poller.register(self._socket, select.POLLIN | (select.POLLOUT if to_write else 0))
        return bool(poller.poll(patience * 1000))

    def _broken(self, cause: object) -> UnavailableError:
        self.close()
        return UnavailableError(self._address.describe(cause))

    def close(self) -> None:
        """The server rolls back. A forked child leaves the session to its parent."""
        if not self.is_closed and self._process == os.getpid():
            self.is_closed = True
            self._driver.close()

    __del__ = close


def _message(result: PGresult) -> str:
    return (result.error_field(_MESSAGE) or result.error_message).decode(errors="replace")


_inherited: list[Connection] = []  # kept, or the driver would warn that they were never closed


def _leave_parents_sockets() -> None:
    """An idle child would keep the session of a killed parent alive, and so its turn."""
    for connection in list(_open):
        if not connection.is_closed:
            connection.is_closed = True
            _inherited.append(connection)
            with suppress(OSError):
                os.close(connection._socket)


system.after_fork(_leave_parents_sockets)
