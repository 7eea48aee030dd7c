"""The store's internal sizes, made small so that short tests reach every state."""

from keystore._blocks import writer
from keystore._epochs import move, schedule
from keystore._tables import staging
from keystore._txn import changes
from keystore._upkeep import compact


def shrink_limits(assign=setattr):
    """Make a few hundred entries behave as millions do, for the rest of this process.

    To undo it after a test, pass `monkeypatch.setattr`, as the `small_limits` fixture does.
    """
    for module, limits in {
        writer: {"BLOCK_SIZE": 96},
        schedule: {"MIN_ENTRIES": 16, "MIN_MOVE": 64, "MOVE_SPEED": 1, "SURVEY_BLOCKS": 2},
        move: {"STEP": 4096},
        compact: {"_MIN_STEP": 2048},
        staging: {"MEMORY": 6000, "_CHUNK": 400, "_BATCH": 3000},
        changes: {"BUFFER_BYTES": 8000, "_DELETE_BATCH": 16},
    }.items():
        for name, value in limits.items():
            assign(module, name, value)
