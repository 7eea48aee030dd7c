"""The last release that wrote format 1, built from this repository's history."""

import subprocess
import sys
from pathlib import Path

COMMIT = "b3ac59f"
ROOT = Path(__file__).parents[3]


def build(folder):
    """Build it in place in the empty `folder`. This needs git, Cython and setuptools."""
    archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    command = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)


# The rest runs within a process of that release. Its private names will never change.


def shrink_limits():
    from keystore import _compact, _epochs, _move, _staging, _work
    from keystore._blocks import writer

    writer.BLOCK_SIZE, _move.STEP, _compact._MIN_STEP = 96, 4096, 2048
    _epochs.MIN_ENTRIES, _epochs.MIN_MOVE, _epochs.MOVE_SPEED, _epochs.SURVEY_BLOCKS = 16, 64, 1, 2
    _staging.MEMORY, _staging._CHUNK, _staging._BATCH = 6000, 400, 3000
    _work.BUFFER_BYTES, _work._DELETE_BATCH = 8000, 16


def begin_upkeep(db, name, survey):
    """Leave a table partway through a survey or a move, if it is large enough."""
    from keystore import _move, _sample, _survey

    if not survey:
        db.table(name).new_epoch()
    with db.transaction(write=True) as txn:
        table = txn.table(name)._table
        if table.moving:
            _move.move(table, 500)
        elif survey:
            _survey.survey(table, _sample.Sample(False), blocks=1)


def upkeep_under_way(db):
    with db.transaction() as txn:
        tables = [txn.table(name)._table for name in ["", *txn.tables()]]
        states = {"mid-move" for table in tables if table.moving}
        return states | {"mid-survey" for table in tables if table.setup.survey_run is not None}
