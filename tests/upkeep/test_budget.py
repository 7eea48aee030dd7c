"""Reviews and moves cost a bounded share of the writes. Work is counted here, never timed."""

import random

import pytest

from keystore._support.steps import STEP
from keystore._upkeep import contest, move, review, schedule
from tests.keysets import urls, uuids, words
from tests.store.writing import batches, pairs, state, write


class Work:
    """What the upkeep has really done, whatever it was charged."""

    def __init__(self):
        self.trained = 0  # bytes of samples
        self.moved = 0  # entries
        self.steps = []  # the work of each commit's share of a review


@pytest.fixture
def work(monkeypatch):
    work, fitting, take, advance = Work(), contest.fitting, move._take, review.Review.advance

    def counted_fitting(keys, *rest):
        work.trained += sum(map(len, keys))
        return fitting(keys, *rest)

    def counted_take(*arguments):
        result = take(*arguments)
        work.moved += len(result[0])
        return result

    def counted_advance(self, *arguments):
        before, result = self.work, advance(self, *arguments)
        work.steps.append(self.work - before)
        return result

    monkeypatch.setattr(contest, "fitting", counted_fitting)
    monkeypatch.setattr(move, "_take", counted_take)
    monkeypatch.setattr(review.Review, "advance", counted_advance)
    return work


SHAPES = {
    "timestamps": lambda i: b"event/%019d" % (1_700_000_000_000_000_000 + i * 1_000_003),
    "counters": lambda i: i.to_bytes(8, "big"),
    "UUIDv7": lambda i: (1_735_689_600_000 + i).to_bytes(6, "big") + random.Random(i).randbytes(10),
}


def ascending(db, keys):
    write(db, keys)


def ascending_by_tens(db, keys):
    write(db, keys, 10)


def descending(db, keys):
    write(db, keys[::-1])


def beside_a_counter(db, keys):
    for batch in batches(keys):
        db.update(pairs([b"", *batch]))


def window(db, keys):
    for start in range(0, len(keys), 100):
        write(db, keys[start : start + 100])
        db.range(stop=keys[max(start - len(keys) // 10, 0)]).delete()


def drained_queue(db, keys):
    for batch in batches(keys):
        write(db, batch)
        assert db.range().delete() == len(batch)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "workload", [ascending, ascending_by_tens, descending, beside_a_counter, window, drained_queue]
)
def test_keys_in_order_pay_for_a_few_bytes_of_training_and_moves_each(db, work, shape, workload):
    keys = list(map(SHAPES[shape], range(50_000)))
    workload(db, keys)
    assert 0 < work.trained < 5 * len(keys)
    # Each commit earns for its fixed cost too, so ten times as many can pay for more moves.
    assert work.moved < (4 if workload is ascending_by_tens else 2) * len(keys)
    assert db.stats().epoch <= 8


def test_a_queue_of_single_writes_seldom_trains(db, work):
    keys = list(map(SHAPES["timestamps"], range(5200)))
    db.update(pairs(keys[:200]))
    for old, new in zip(keys, keys[200:], strict=False):
        db[new] = b""
        del db[old]
    assert db.stats().epoch <= 6 and work.trained < 10 * len(keys)


@pytest.mark.parametrize("rounds", [8, 32])
def test_keys_that_never_stop_changing_cost_no_more_than_they_earn(db, work, spy, rounds):
    rng, held, commits = random.Random(0), [], spy(review, "step")
    earned = 0
    keep_up = schedule.keep_up

    def counted(table):
        nonlocal earned
        earned += table.earned
        return keep_up(table)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "keep_up", counted)
        for _ in range(rounds):
            alphabet = rng.sample(range(256), 4)
            held.append([bytes(rng.choices(alphabet, k=30)) for _ in range(1000)])
            write(db, held[-1])
            with db.transaction(write=True) as txn:
                for key in held.pop(0) if len(held) > 3 else ():
                    del txn[key]
    assert commits and db.stats().epoch > rounds // 2
    assert sum(work.steps) + 100 * work.moved < earned + 100 * STEP  # which is one review here
    assert work.moved < 8 * 1000 * rounds and work.trained < 15 * 30 * 1000 * rounds


def test_a_long_review_of_changing_keys_is_not_thrown_away_for_gaining_little(db, work):
    r = random.Random(0)
    names = [bytes(r.choices(range(97, 123), k=r.randint(4, 9))) for _ in range(2000)]
    db.update(pairs([b"/".join(r.choices(names, k=4)) for _ in range(80_000)]))
    write(db, list(map(SHAPES["timestamps"], range(9000))))
    assert sum(work.steps) > 100 * STEP and db.stats().epoch == 2


def test_no_review_begins_without_credit(db, work):
    db.update(pairs(words(2000)))
    with db.transaction(write=True) as txn:
        state(txn).view.credit, state(txn).dirty = -(10**12), True
    write(db, uuids(3000))
    assert not work.steps and db.stats().epoch == 1


@pytest.mark.parametrize("size", [10_000, 60_000])
def test_no_commit_takes_more_than_a_few_steps_of_a_review(db, work, size):
    db.update(pairs(words(size)))
    write(db, urls(size // 3), 20)
    assert db.stats().epoch > 1
    assert len(work.steps) > 5 and max(work.steps) < 8 * STEP


def test_a_review_that_processes_keep_leaving_unfinished_is_hurried(open_store):
    with open_store() as db:
        db.update(pairs(words(30_000)))
    starts = []
    for batch in batches(pairs(uuids(3000)), 40):
        with open_store() as db:
            db.update(batch)
            with db.transaction() as txn:
                starts.append(state(txn).view.review_starts)
    assert review.FREE_STARTS <= max(starts) < review.FREE_STARTS + 5
    assert open_store().stats().epoch > 1
