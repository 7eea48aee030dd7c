"""The overlay that replaying a log gives, against a sorted dict."""

import copy
import random
import tracemalloc

import pytest

from keystore import CorruptionError
from keystore._tables.view import TableView
from tests.blocks.rows import rows_of
from tests.store.writing import state

from . import oracle
from .oracle import CANCEL, DELETE, FOLDED, SWEPT

CODES = {
    "random": lambda rng, i: rng.randbytes(rng.randrange(12)),
    "ascending": lambda rng, i: i.to_bytes(3, "big"),
    "descending": lambda rng, i: (2**24 - 1 - i).to_bytes(3, "big"),
    "alike for a word": lambda rng, i: b"same for all" + rng.randbytes(2),
    "padded with zeros": lambda rng, i: bytes(rng.choices(b"\0\0\1\xff", k=rng.randrange(11))),
}


@pytest.fixture
def table(db):
    with db.transaction(write=True) as txn:
        yield state(txn)
        txn.rollback()


def some_code(rng, model):
    code = rng.choice(model.waiting.keys() or [b""])
    return rng.choice([code, code, code + b"\0", code[:-1]])


def add_operations(rng, model, new_code, first, count):
    operations = []
    for i in range(first, first + count):
        code = new_code(rng, i) if rng.random() < 0.8 else some_code(rng, model)
        number = rng.choice([0, 0, 1, 2, 3, DELETE, CANCEL])
        value = rng.randbytes(rng.randrange(5)) if number < DELETE else b""
        if rng.random() < 2 / count:
            number, code = rng.choice([FOLDED, SWEPT]), some_code(rng, model)
            start = model.waiting.bisect(code if number == FOLDED else model.swept)
            later = model.waiting.keys()[start + rng.choice([1, 40, 1100]) :][:1] or [b""]
            code, value = (code, later[0]) if number == FOLDED else (later[0], b"")
        operations.append((number, code, value))
        model.apply(operations[-1:])
    return operations


def check(rng, log, cursor, model):
    assert rows_of(log.between(cursor, b"", None)) == model.between(b"", None)
    assert log.gain_below(cursor, None) == model.gain_below(None)
    assert log.sweep_position(cursor) == model.swept
    for _ in range(5):
        low, high = sorted(some_code(rng, model) for _ in range(2))
        assert rows_of(log.between(cursor, low, high, 50)) == model.between(low, high)[:50]
        assert log.gain_below(cursor, low) == model.gain_below(low)


@pytest.mark.parametrize("codes", CODES)
def test_each_commits_overlay_stays_as_it_was_while_later_ones_build_on_it(table, codes):
    rng, model, cursor = random.Random(0), oracle.Overlay(), table.storage.cursor
    stream, count, kept = b"", 0, []
    for size in [3, 30, 100, 5000, 3, 500, 3, 3, 2000, 30, 3, 3]:
        stream += oracle.encode(add_operations(rng, model, CODES[codes], count, size))
        count += size
        body = oracle.install(table.storage, table.view.schema, stream, count)
        log = TableView(table.view.schema, body).new.log
        check(rng, log, cursor, model)
        check(rng, oracle.read_afresh(table.storage, "", body).new.log, cursor, model)
        kept.append((log, copy.copy(model)))
        model.waiting = model.waiting.copy()
    assert max(len(model.waiting) for _, model in kept) > 32 * 32  # three levels of nodes
    rng.shuffle(kept)
    while kept:
        log, model = kept.pop()
        check(rng, log, cursor, model)


def test_a_lookup_finds_each_waiting_code_and_no_other(table):
    rng, codes = random.Random(0), [b"\x80" + bytes(i) for i in range(20)]
    codes += [make(rng, i) for make in CODES.values() for i in range(600)]
    stored = {code: b"%d" % i for i, code in enumerate(codes) if i % 2}
    stream = oracle.encode((0, *pair) for pair in stored.items())
    body = oracle.install(table.storage, table.view.schema, stream, len(stored))
    epoch = TableView(table.view.schema, body).new
    assert [epoch.raw_value(table.storage.cursor, code) for code in codes] == [
        stored.get(code) for code in codes
    ]


def test_overlays_give_all_their_memory_back(table):
    rng, model = random.Random(0), oracle.Overlay()
    operations = add_operations(rng, model, CODES["random"], 0, 3000)
    body = oracle.install(table.storage, table.view.schema, oracle.encode(operations), 3000)

    def use_one():
        log = oracle.read_afresh(table.storage, "", body).new.log
        for code in sorted(model.waiting)[1::500]:
            log.folded(table.storage.cursor, code[:1], code + b"\0")
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        in_use = [use_one() for _ in range(30)]
    finally:
        tracemalloc.stop()
    assert in_use[-1] - in_use[1] < in_use[0] / 2


@pytest.mark.parametrize(
    ("stream", "count"),
    [
        (b"\x10\x01ab", 1),  # the value is cut short
        (b"\x14a", 1),  # the code is
        (b"\x08", 1),  # the value's size is missing
        (b"\xff" * 5 + b"\0", 1),  # a varint is too long
        (b"\x08\xff\xff\xff\xff\x7fa", 1),
        (b"\x08\0a", 2),  # the table's record counts more operations
        (b"\x08\0a", 0),
    ],
)
def test_a_malformed_log_is_refused_each_time(table, stream, count):
    log = TableView(
        table.view.schema, oracle.install(table.storage, table.view.schema, stream, count)
    ).new.log
    for _ in range(2):
        with pytest.raises(CorruptionError, match="the log"):
            log.between(table.storage.cursor, b"", None)
