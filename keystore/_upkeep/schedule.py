"""Decide how much upkeep a write does. Transactions reach the upkeep's jobs only through here.

There is no background thread. A commit does its share of three jobs: it *reviews* the model,
*moves* entries to a new epoch, and *sweeps* the log into the pages.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from keystore._errors import CorruptionError, Error
from keystore._support.report import report_failure
from keystore._tables import layout, lifecycle
from keystore._tables.view import TableView
from keystore._tables.writer import TableWriter
from keystore._upkeep import reclaim, review, sweep
from keystore._upkeep.move import move
from keystore._upkeep.sample import Sample

MOVE_SPEED = 32  # bytes moved for each byte written
LONE_MOVE_SPEED = 8  # the same for a commit of one key, whose caller feels each microsecond
MIN_MOVE = 48 << 10  # the fewest bytes that a step moves, since each step has a fixed cost

_ALL = 1 << 62


def keep_up(table: TableWriter) -> bool:
    """Do the upkeep that a transaction's writes pay for, just before it commits.

    Return whether they owe more than one commit may do. `catch_up` must then follow the commit.
    """
    view, keys, size, earned = table.view, table.unpaid_keys, table.unpaid_bytes, table.earned
    table.unpaid_keys = table.unpaid_bytes = table.earned = 0
    if keys:
        lifecycle.end_survey(table)
    if keys and view.old is None and review.is_due(view):
        step = partial(review.step, table, keys, earned)
        if not _attempt(table, "review the model", step):
            review.put_off(table)
    if keys and view.old is not None:
        _pay_for_move(table, keys, size + 24 * keys)
    for part in table.view.epochs:
        part.owed = sweep.owed(part)
        if part.owed and not _attempt(table, "sweep the log", partial(sweep.step, table, part)):
            part.owed = 0
    return any(part.owed for part in table.view.epochs) or reclaim.is_due(table)


def _attempt(table: TableWriter, job: str, action: Callable[[], object]) -> bool:
    """Do a job whole or not at all, and return which. Its failure is logged, and fails no write."""
    savepoint = table.savepoint()
    try:
        action()
    except (CorruptionError, MemoryError) as error:
        table.go_back(savepoint)
        _report(table, job, error)
        return False
    return True


def _report(table: TableWriter, job: str, error: BaseException) -> None:
    name = layout.describe_table(table.view.schema.name)
    report_failure(f"{table.storage.path}: the upkeep of {name} could not {job}", error)


def catch_up(tables: list[TableWriter]) -> None:
    """Do the upkeep that is still owed, in further commits. The write stands even if they fail."""
    for table in tables:
        try:
            for part in table.view.epochs:
                while part.owed:
                    sweep.step(table, part)
                    table.save()
                    table.storage.commit_and_continue()
                    table.committed()
        except (Error, MemoryError) as error:
            _report(table, "sweep the log", error)
            return
        try:
            reclaim.catch_up(table)
        except (Error, MemoryError) as error:
            _report(table, "reclaim the space of deleted values", error)
            return


def trains_first(view: TableView, puts: int, key_bytes: int, size: int) -> bool:
    """A write of twice the table's size gets its model first, so that it is encoded only once."""
    if puts < review.MIN_ENTRIES or not review.can_afford(view, key_bytes):
        return False
    totals = view.totals
    return size >= 2 * (totals.key_bytes + totals.value_bytes)


@contextmanager
def large_write(
    table: TableWriter, puts: int, key_bytes: int, size: int, sample: Callable[[], Sample]
) -> Iterator[None]:
    """Surrounds a write of so many puts and bytes, of which `sample()` gives a sample."""

    def train() -> None:
        move(table, _ALL)
        both = sample()
        both.complete(puts, table)
        review.review_before(table, both)
        move(table, _ALL)

    may_train = trains_first(table.view, puts, key_bytes, size)
    has_trained = may_train and _attempt(table, "train a model", train)
    yield
    if has_trained:
        table.unpaid_keys = table.unpaid_bytes = 0
        review.expect(table)
    else:
        table.unpaid_bytes = max(table.unpaid_bytes, size)  # which counts long values in full


def _pay_for_move(table: TableWriter, keys: int, written: int) -> None:
    """Move entries in proportion to the bytes written.

    A step moves at least MIN_MOVE bytes. What a small write moves beyond its share is noted in
    `moved_ahead`, and the next writes move nothing until they have used that up.
    """
    view = table.view
    budget = min(MOVE_SPEED, LONE_MOVE_SPEED * keys) * written
    # A commit cannot reuse the pages that it frees, so a large step would grow the file.
    if budget > MIN_MOVE:
        totals = view.totals
        size = totals.encoded_key_bytes + totals.encoded_value_bytes + 24 * totals.entries
        budget = min(budget, max(3 * MIN_MOVE, size // 16, 2 * written))
    if budget > view.moved_ahead:
        amount = max(budget - view.moved_ahead, MIN_MOVE)
        _attempt(table, "move entries to the new epoch", partial(move, table, amount))
        view.moved_ahead += amount
    view.moved_ahead -= budget
