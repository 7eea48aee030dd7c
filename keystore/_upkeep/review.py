"""When a table gets a new model, and what that may cost.

A *review* holds a contest between the table's snapshots and fresh ones, and starts an epoch if
those would save enough. One is due when half of the table is new, or sooner if what was written
compresses worse than the last review expected.

Reviews and moves are paid for. Each write that adds to the table earns *credit*, in step with its
own work (see `_tables/credit.pyx`). A review begins only when there is credit, and is charged for
its work and for that of the move that it starts. So whatever the keys do, all reviews and moves
together cost no more than the writes have earned, plus one review and half a move. A review that
saves little is charged several times over, which puts off the next.

A review runs in steps, a few in each commit. Its progress is in the memory of the process, but all
else is in the table's record, so the writes of short-lived processes count too.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

from keystore._support.steps import STEP, Steps, finish
from keystore._tables import lifecycle
from keystore._tables.credit import BYTE_CREDIT
from keystore._tables.snapshots import Snapshots, renew_parity
from keystore._tables.view import TableView
from keystore._tables.writer import TableWriter
from keystore._upkeep.contest import MIN_GAIN, Contest, Score, contests, pair_of, trainer
from keystore._upkeep.sample import Sample, Source, Stored
from keystore._upkeep.survey import KEYS, VALUES

if TYPE_CHECKING:
    from keystore._tables.layout import Totals

MIN_ENTRIES = 64  # fewer are not worth a model
MIN_PAGE_GAIN = 0.01  # the least saving, as a share of the pages' bytes, which a move rewrites
# A table has drifted, and is reviewed early, if it is this share larger than was expected.
DRIFT = 0.04
# Once a table has grown this many times, a larger sample is likely to give a better model.
GROWTH = 1.5
STEADY = 1.03  # A table that is at most this many times as large as it was is not growing.
NEW_KIND = 1.5  # Writes that a fresh model codes so many times shorter are of a new kind.
# A commit spends SPEED times the credit that it has earned on a review. It takes at least one step,
# and does at most MAX_WORK, plus MAX_KEY_WORK for each of its keys.
SPEED = 8
MAX_WORK, MAX_KEY_WORK = 4 * STEP, 20_000
SUNK = 4  # A review that has taken this many times the work of a move was a long one.
FREE_STARTS = 6  # processes that may begin one review before it is hurried

SMALL_SAVING = 4096  # bytes. A table that is not growing keeps its model for any lesser saving.
# A table that is not growing and would save less than this is taken for a queue. Its review is
# charged MAX_SURCHARGE, which puts off the next.
QUEUE_SAVING = 32 << 10
# A review that starts no epoch is charged this many times its work again, to put off the next. That
# charge is at most MAX_SURCHARGE, so that keys of a new kind never wait long.
VAIN_FACTOR = 8
GROWN_VAIN_FACTOR = 2  # A table that has grown may soon be large enough to repay a model.
MAX_SURCHARGE = 50 * STEP

_OVERHEAD = STEP // 2  # the work of a review that its steps do not count
_ONE = 1 << 16  # a baseline of no compression


class Review:
    """One review, from its first step to its verdict. It refers to no transaction between steps."""

    def __init__(self, view: TableView, source: Source, is_forced: bool = False) -> None:
        """One that `is_forced` trains on the largest sample, whatever that is likely to gain."""
        fields = view.schema.fields
        self.source, self.work, self._is_forced = source, _OVERHEAD, is_forced
        self._has_grown = source.entries >= GROWTH * view.reviewed_entries
        self._has_drifted = _has_drifted(view)
        self._least_saving = MIN_PAGE_GAIN * view.new.size
        self.steps = _hold_contests(
            contests(source, fields["key_codec"], fields["value_codec"]),
            view.new.epoch.snapshots,
            (view.key_baseline / _ONE, view.value_baseline / _ONE),
            is_likely=self._has_grown or self._has_drifted,
            is_whole=is_forced or isinstance(source, Sample),
            is_forced=is_forced,
            spare=(view.credit - move_work(view.totals)) // 2,
        )

    def advance(self, table: TableWriter, budget: float) -> bool | None:
        """Do about so much work. If that ends the review, return whether an epoch has begun."""
        done = 0
        try:
            while done < budget:
                done += next(self.steps)
        except StopIteration as end:
            self.work += done
            table.view.credit -= done + _OVERHEAD
            return self._conclude(table, *end.value)
        self.work += done
        table.view.credit -= done
        return None

    def _conclude(self, table: TableWriter, present: list[Score], best: list[Score]) -> bool:
        view, before = table.view, sum(score.size for score in present)
        saving = before - sum(score.size for score in best)
        entries, has_coder = self.source.entries, view.new.epoch.coder is not None
        is_steady = entries <= STEADY * view.reviewed_entries and not self._is_forced
        # A table that has grown, and has credit to spare, moves for half the usual gain.
        is_rich = self._has_grown and view.credit > 2 * move_work(view.totals, has_coder)
        gain = MIN_GAIN / 2 if is_rich else MIN_GAIN
        pays = saving >= max(gain * before, self._least_saving, SMALL_SAVING * is_steady)
        # Long training has left a debt, so the next review is far off. If the keys are changing,
        # even a slightly better model is worth a move that costs much less, as its lead will grow.
        pays |= self._has_drifted and saving > 0 and self.work > SUNK * move_work(view.totals)
        # The keys of a short queue are soon gone, and with them what a new model has saved.
        is_queue = is_steady and not has_coder and saving < QUEUE_SAVING
        if is_queue:
            view.credit -= MAX_SURCHARGE
        elif not pays and not (has_coder and self._has_grown):  # Values soon repay a model.
            factor = GROWN_VAIN_FACTOR if self._has_grown else VAIN_FACTOR
            view.credit -= min(factor * self.work, MAX_SURCHARGE)
        if pays or self._has_grown or entries < view.reviewed_entries:
            view.reviewed_entries = entries
        if not pays:
            expect(table)
            return False
        pair = pair_of([score.snapshot for score in best])
        view.credit -= move_work(view.totals, pair.values != view.new.epoch.coder)
        lifecycle.begin_epoch(table, pair, view.new.epoch.number + 1)
        expect(table, (best[0].ratio, best[-1].ratio))
        pairs = zip(present, best, strict=True)
        if not is_queue and any(old.latest > NEW_KIND * new.latest for old, new in pairs):
            # The model has seen only the first writes of that kind, so look again sooner.
            view.changed, view.reviewed_entries = 3 * entries // 8, 0
        return True


def _hold_contests(
    held: list[Contest],
    snapshots: Snapshots,
    baselines: tuple[float, float],
    is_likely: bool,
    is_whole: bool,
    is_forced: bool,
    spare: int,
) -> Steps[tuple[list[Score], list[Score]]]:
    """The scores of the present snapshots, and of the best ones."""
    present, best = list[Score](), list[Score]()
    for contest, snapshot, baseline in zip(
        held, (snapshots.keys, snapshots.values), baselines, strict=False
    ):
        yield from contest.choose_judges()
        score = yield from contest.score(snapshot)
        has_changed = score.ratio > (1 + 4 * DRIFT) * baseline
        if is_forced or (is_whole and (is_likely or has_changed)):
            fresh = yield from contest.score((yield from contest.train()))
        else:
            fresh = yield from contest.challenge(score, is_likely or has_changed, spare)
        present.append(score)
        best.append(fresh if fresh.size < score.size else score)
    return present, best


def move_work(totals: Totals, recodes_values: bool = False) -> int:
    """The work of moving a table to a new epoch."""
    work = 100 * totals.entries + 3 * totals.key_bytes + 5 * totals.encoded_key_bytes
    if recodes_values:
        return work + 200 * totals.entries + 15 * totals.value_bytes
    return work + min(totals.encoded_value_bytes, 256 * totals.entries)


def is_due(view: TableView) -> bool:
    """Whether a review is under way, or should begin. The table has one epoch."""
    if view.review_starts:
        return True
    entries = view.entries
    if view.changed < max(MIN_ENTRIES, entries // 16) or entries < MIN_ENTRIES or view.credit < 0:
        return False
    totals = view.totals  # Values that do not shrink earn little, and are unlikely to be recoded.
    if 2 * view.credit < move_work(totals, totals.encoded_value_bytes < totals.value_bytes):
        return False
    return view.changed >= entries // 2 or _has_drifted(view)


def _has_drifted(view: TableView) -> bool:
    totals = view.totals
    actual, expected = totals.encoded_key_bytes, totals.key_bytes * view.key_baseline
    if view.new.epoch.coder is not None:
        actual += totals.encoded_value_bytes
        expected += totals.value_bytes * view.value_baseline
    return expected / _ONE < (1 - DRIFT) * actual


def step(table: TableWriter, keys: int, earned: int) -> None:
    """Take a review that is due further, in a commit of so many keys and so much credit."""
    view, epoch = table.view, table.view.new.epoch
    budget = max(STEP, min(SPEED * earned, MAX_WORK + MAX_KEY_WORK * keys))
    # The epoch has no review while one runs, so neither an error nor a fork leaves a broken one.
    review, epoch.review = epoch.review, None
    if review is None or not view.review_starts:
        review = Review(view, Stored(table))
        view.review_starts += 1
        # Processes that end before their review does would otherwise begin it for ever.
        budget <<= 2 * min(max(view.review_starts - FREE_STARTS, 0), 16)
    review.source.table = table
    try:
        is_over = review.advance(table, budget) is not None
    finally:
        review.source.table = None
    epoch.review = None if is_over else review


def put_off(table: TableWriter) -> None:
    """Give up a review that failed, until further writes have paid for another."""
    table.view.credit = min(table.view.credit, 0) - MAX_SURCHARGE
    expect(table)


def expect(table: TableWriter, ratios: tuple[float, float] | None = None) -> None:
    """End any review, and note how well keys and values should compress: by default, as they do."""
    view, totals = table.view, table.view.totals
    keys, values = ratios or (
        totals.encoded_key_bytes / max(totals.key_bytes, 1),
        totals.encoded_value_bytes / max(totals.value_bytes, 1),
    )
    view.key_baseline, view.value_baseline = max(round(keys * _ONE), 1), round(values * _ONE)
    view.changed = view.review_starts = 0
    view.new.epoch.review = None
    table.dirty = True


def can_afford(view: TableView, key_bytes: int) -> bool:
    """Whether a write with so many bytes of keys may train first, on what it can earn."""
    return view.credit + BYTE_CREDIT * key_bytes >= 0


def review_before(table: TableWriter, sample: Sample) -> None:
    """Review a table that has one epoch, together with a large write. Its first model is free."""
    if table.view.entries or table.view.key_baseline:
        Review(table.view, sample).advance(table, float("inf"))
    else:
        _begin_epoch(table, sample)


def review_now(table: TableWriter, force: bool, value_codec: str | None = None) -> bool:
    """Review a table that has one epoch, free of charge. Return whether an epoch has begun.

    With `force` one begins whether or not it pays, and so it does for a new `value_codec`.
    """
    view, credit = table.view, table.view.credit
    if value_codec not in (None, view.schema.fields["value_codec"]):
        table.change_schema(value_codec=value_codec)
        renew_parity(table.storage, view.schema.name, view.schema.fields)
        force = True
    if force:
        _begin_epoch(table, Stored(table))
    elif view.entries >= MIN_ENTRIES:
        force = bool(Review(view, Stored(table), is_forced=True).advance(table, float("inf")))
        view.credit = credit
    return force


def _begin_epoch(table: TableWriter, source: Source) -> None:
    """Train on the largest sample, and start an epoch without a contest."""
    fields, scores = table.view.schema.fields, []
    for contest in contests(source, fields["key_codec"], fields["value_codec"]):
        snapshot = finish(contest.train())
        finish(contest.choose_judges())
        scores.append(finish(contest.score(snapshot)))
    pair = pair_of([score.snapshot for score in scores])
    lifecycle.begin_epoch(table, pair, table.view.new.epoch.number + 1)
    table.view.reviewed_entries = source.entries
    expect(table, (scores[0].ratio, scores[-1].ratio))


@lru_cache(maxsize=16)
def untrained(key_codec: str, value_codec: str) -> Snapshots:
    """The snapshots of an empty table."""
    codecs = [(KEYS, key_codec)] + [(VALUES, value_codec)] * (value_codec != "none")
    return pair_of([finish(trainer(*codec)([], 1.0)) for codec in codecs])
