"""These tests need PostgreSQL and pgbouncer. With KEYSTORE_NEEDS_SERVERS set, none is skipped."""

import os
from importlib.util import find_spec
from itertools import count
from types import SimpleNamespace

import pytest

import keystore
from tests.cli.conftest import cli  # noqa: F401
from tests.sharing.servers import LENT_PORT, Postgres, Proxy, program, sql, url_of
from tests.store.conftest import small_limits, spy  # noqa: F401

_numbers = count()


def require(*names):
    missing = [name for name in names if not program(name)]
    missing += [] if find_spec("psycopg") else ["psycopg"]
    if missing:
        stop = pytest.fail if os.environ.get("KEYSTORE_NEEDS_SERVERS") else pytest.skip
        stop(f"needs {' and '.join(missing)}")


@pytest.fixture(autouse=True)
def own_settings(tmp_path, monkeypatch):
    """Nothing of the user's is read or written."""
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "no passwords"))
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path / "cache"))


@pytest.fixture(scope="session")
def server():
    """Shared by the tests that do not harm it."""
    if port := int(os.environ.get(LENT_PORT, 0)):
        yield SimpleNamespace(port=port, url=url_of(port))
        return
    require("initdb", "postgres")
    with Postgres() as server:
        yield server


@pytest.fixture
def own_server():
    require("initdb", "postgres")
    with Postgres() as server:
        yield server


@pytest.fixture
def database(server):
    name = f"test_{os.getpid()}_{next(_numbers)}"
    sql(server.url, f"CREATE DATABASE {name}")
    yield name
    sql(server.url, f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def url(server, database):
    return url_of(server.port, database=database)


@pytest.fixture
def proxy(server, database):
    with Proxy(server.port) as proxy:
        proxy.url = url_of(proxy.port, database=database)
        yield proxy


@pytest.fixture
def connect(tmp_path):
    """Connects with the replica of a machine that has a name, and closes after the test."""
    opened = []

    def connect(url, machine="a", **options):
        opened.append(keystore.connect(url, replica=tmp_path / machine, **options))
        return opened[-1]

    yield connect
    for store in opened:
        store.close()
