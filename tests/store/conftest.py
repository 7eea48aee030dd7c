import pytest

import keystore
from tests.limits import shrink_limits


@pytest.fixture
def open_store(tmp_path):
    """Opens stores by name in a temporary folder, and closes them after the test."""
    opened = []

    def open_store(name="db", **options):
        opened.append(keystore.open(tmp_path / name, sync=False, **options))
        return opened[-1]

    yield open_store
    for store in opened:
        store.close()


@pytest.fixture
def db(open_store):
    return open_store()


@pytest.fixture
def small_limits(monkeypatch):
    """Makes a few hundred entries behave as millions do."""
    shrink_limits(monkeypatch.setattr)


@pytest.fixture
def spy(monkeypatch):
    """`spy(owner, name)` returns a list that gets the arguments of each call from now on."""

    def spy(owner, name):
        calls, original = [], getattr(owner, name)

        def recording(*args, **options):
            calls.append(args)
            return original(*args, **options)

        monkeypatch.setattr(owner, name, recording)
        return calls

    return spy
