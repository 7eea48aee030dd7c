import pytest

from tests.cli.conftest import cli  # noqa: F401
from tests.clock import Clock
from tests.store.conftest import open_store, small_limits  # noqa: F401


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)
