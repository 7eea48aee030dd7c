import pytest

import keystore
from keystore._blocks import writer
from keystore._epochs import move, schedule
from keystore._tables import staging
from keystore._txn import changes
from keystore._upkeep import compact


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
    for module, limits in {
        writer: {"BLOCK_SIZE": 96},
        schedule: {"MIN_ENTRIES": 16, "MIN_MOVE": 64, "MOVE_SPEED": 1, "SURVEY_BLOCKS": 2},
        move: {"STEP": 4096},
        compact: {"_MIN_STEP": 2048},
        staging: {"MEMORY": 6000, "_CHUNK": 400, "_BATCH": 3000},
        changes: {"BUFFER_BYTES": 8000, "_DELETE_BATCH": 16},
    }.items():
        for name, value in limits.items():
            monkeypatch.setattr(module, name, value)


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
