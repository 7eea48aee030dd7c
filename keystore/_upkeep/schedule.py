"""What upkeep a write pays for. Transactions call nothing else of the upkeep's jobs.

There is no background thread. A commit does its share of three jobs: it *reviews* the model,
*moves* entries to a new epoch, and *sweeps* the log into the pages.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from keystore._errors import Error
from keystore._tables import lifecycle
from keystore._tables.writer import TableWriter
from keystore._upkeep import review, sweep
from keystore._upkeep.move import move
from keystore._upkeep.sample import Sample
from keystore._upkeep.survey import UNBOUNDED, survey

MOVE_SPEED = 32  # bytes moved for each byte written
MIN_MOVE = 16 << 10


def keep_up(table: TableWriter) -> bool:
    """Do the upkeep that a transaction's writes pay for, just before it commits.

    Return whether they owe more than one commit may do. `catch_up` must then follow the commit.
    """
    keys, size = table.unpaid_keys, table.unpaid_bytes
    table.unpaid_keys = table.unpaid_bytes = 0
    if keys and table.view.old is None:
        review.step_if_due(table, keys)
    if keys and table.view.old is not None:
        move(table, _move_budget(table, size + 24 * keys))
    return sweep.begin_paying(table)


def catch_up(tables: list[TableWriter]) -> None:
    """Sweep what is still owed after a commit, in further commits.

    The commit stands if they fail. A later write then meets what stopped them, and reports it.
    """
    with suppress(Error, MemoryError):
        for table in tables:
            for part in table.view.epochs:
                while part.owed:
                    sweep.step(table, part)
                    table.save()
                    table.storage.commit_and_continue()
                    table.committed()


@contextmanager
def large_write(
    table: TableWriter, puts: int, size: int, sample: Callable[[], Sample]
) -> Iterator[None]:
    """Surrounds a write of so many puts and bytes, of which `sample()` gives a sample.

    One that is twice the size of the table gets its model first, so that it is encoded only once.
    """
    before = table.view.totals
    if puts < review.MIN_ENTRIES or size < 2 * (before.key_bytes + before.value_bytes):
        yield
        table.unpaid_bytes = max(table.unpaid_bytes, size)  # which counts long values in full
        return
    move(table, UNBOUNDED)
    lifecycle.end_survey(table)
    survey(table, both := sample())
    is_first = not before.entries and not table.view.key_baseline
    review.review(table, both, before.entries + puts, force=is_first)
    move(table, UNBOUNDED)
    yield
    table.unpaid_keys = table.unpaid_bytes = 0
    review.expect(table)


def _move_budget(table: TableWriter, written: int) -> int:
    """Fast enough to be done before the next review, in steps small enough to reuse pages."""
    totals = table.view.totals
    size = totals.encoded_key_bytes + totals.encoded_value_bytes + 24 * totals.entries
    return max(MIN_MOVE, min(MOVE_SPEED * written, max(8 * MIN_MOVE, size // 16, 2 * written)))
