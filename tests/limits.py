"""The store's internal sizes, made small so that short tests reach every state."""

from keystore._admin import compact
from keystore._blocks import index, writer
from keystore._tables import epoch_view, ranges
from keystore._txn import staging, state
from keystore._upkeep import move, review, schedule, sweep


def shrink_limits(assign=setattr):
    """Make a few hundred entries behave as millions do, for the rest of this process.

    To undo it after a test, pass `monkeypatch.setattr`, as the `small_limits` fixture does.
    """
    for module, limits in {
        writer: {"PAGE_SIZE": 200, "BLOCK_SIZE": 48, "_WINDOW": 4000},
        review: {"MIN_ENTRIES": 16, "MAX_SURCHARGE": 0},
        schedule: {"MIN_MOVE": 64, "MOVE_SPEED": 1},
        sweep: {"MIN_OPERATIONS": 24, "STRIDE": 2, "STEP_PAGES": 0},
        epoch_view: {"MAX_WAITING": 200, "FOLD_BATCH": 20},
        ranges: {"BATCH": 600, "SHORT": 4},
        index: {"SEGMENT_PAGES": 2},
        move: {"STEP": 4096},
        compact: {"_MIN_STEP": 2048},
        staging: {"MEMORY": 6000, "_CHUNK": 400, "_BATCH": 3000},
        state: {"BUFFER_BYTES": 8000},
    }.items():
        for name, value in limits.items():
            assign(module, name, value)
