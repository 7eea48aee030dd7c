"""The heap of large values, against a dict."""

import random
import struct
import tracemalloc

import pytest

import keystore
from keystore import CorruptionError
from keystore._heap.freeing import Audit, free, has_gaps, keep_only, reclaim
from keystore._heap.heap import Heap, HeapWriter, raw_size
from keystore._storage import transaction
from keystore._storage.transaction import PAGE
from keystore._tables import layout
from tests.keysets import noise
from tests.store.writing import batches

TABLE = 99
PREFIX = layout.heap_prefix(TABLE)


class Model:
    def __init__(self, records):
        self.records, self.heap = records, Heap(layout.heap_prefix(TABLE), "the table")
        self.values, self.size = {}, 0

    def store(self, values):
        writer = HeapWriter(self.records, self.heap, self.size)
        references = [writer.store(value, len(value) + 1) for value in values]
        writer.close()
        self.size = writer.size
        self.values.update(zip(references, values, strict=True))
        return references

    def free(self, references, may_wait=False):
        free(self.heap, self.records, references, may_wait)
        for reference in references:
            del self.values[reference]

    def stored(self):
        return list(self.records.between(PREFIX, PREFIX + b"\xff" * 9))

    def check(self):
        """The records hold the values' bytes at their addresses, and no others."""
        extents, data = [], b""
        for key, record in self.stored():
            end = 6 + 10 * int.from_bytes(record[4:6], "little")
            held = list(struct.iter_unpack("<QH", record[6:end]))
            assert key == PREFIX + held[0][0].to_bytes(8, "big")
            assert len(record) <= PAGE or self.is_within_one_value(*held)
            extents, data = extents + held, data + record[end:]
        expected = sorted((struct.unpack_from("<Q", r)[0], v) for r, v in self.values.items())
        assert data == b"".join(value for _, value in expected)
        assert joined(extents) == joined((address, len(value)) for address, value in expected)
        assert self.audit() == len(self.stored())
        for reference, value in self.values.items():
            assert self.heap.load(self.records.cursor, reference) == value
            assert raw_size(reference) == len(value) + 1

    def spans(self):
        return sorted(struct.unpack_from("<QI", reference) for reference in self.values)

    def is_within_one_value(self, extent):
        return any(start <= extent[0] <= start + size - extent[1] for start, size in self.spans())

    def audit(self):
        audit = Audit(self.heap)
        for reference in self.values:
            audit.add(reference)
        return audit.finish(self.records)

    def zero(self, index):
        """Zero a record, and return the references of the values that touched it."""
        key, record = self.stored()[index]
        self.records.put(key, bytes(len(record)))
        held = list(struct.iter_unpack("<QH", record[6 : 6 + 10 * record[4]]))
        return [
            reference
            for reference in self.values
            for start, size in [struct.unpack_from("<QI", reference)]
            if any(at < start + size and start < at + length for at, length in held)
        ]


def joined(extents):
    """The addresses at which runs of bytes start and end."""
    edges = set()
    for address, size in extents:
        edges ^= {address, address + size}
    return edges


@pytest.fixture
def model(db):
    with db._handle.begin(write=True) as records:
        yield Model(records)


@pytest.mark.parametrize("seed", range(5))
def test_storing_and_freeing_agree_with_a_dict(model, seed):
    rng = random.Random(seed)
    sizes = [[385, 400], [385, 1000, 4064, 4065, 20_000], [2032, 4064, 8128], range(385, 9000)]
    sizes.append([500, 16_352, 20_000, 70_000])
    for turn in range(150 if seed < 4 else 25):
        if rng.random() < (0.7 if turn < 80 else 0.3):
            model.store([rng.randbytes(rng.choice(sizes[seed])) for _ in range(rng.randrange(8))])
        else:
            held = list(model.values)[-rng.choice([1, 10, 1000]) :]
            model.free(rng.sample(held, min(len(held), rng.choice([1, 3, 12]))), turn % 2)
            while has_gaps(model.heap, model.records):
                assert model.audit() == len(model.stored())
                reclaim(model.heap, model.records, rng.choice([1, 5]))
        model.check()
    model.free(list(model.values))
    assert model.stored() == []


@pytest.mark.parametrize("size", range(PAGE - 40, PAGE - 10))
def test_a_last_record_is_resumed_however_little_room_it_has(model, size):
    model.store([bytes(size)])
    model.free(model.store([b"a gap" * 100]))
    model.store([b"after the gap" * 40])
    model.check()


def test_values_that_are_stored_one_by_one_fill_their_records(model):
    for value in noise(200):
        model.store([value * 40])
    assert {len(record) for _, record in model.stored()[:-1]} == {PAGE}


def test_thinned_records_are_merged(model):
    references = model.store([value * 30 for value in noise(2000)])
    random.Random(0).shuffle(references)
    for batch in batches(references[200:], 10):
        model.free(batch)
        assert sum(map(len, model.values.values())) > 0.6 * PAGE * len(model.stored())
    model.check()


def test_a_freed_value_can_be_neither_read_nor_freed_again(model):
    references = model.store([bytes([i]) * 3000 for i in range(3)])
    for reference in (references[1], references[0], references[2]):
        model.free([reference])
        with pytest.raises(CorruptionError, match="missing"):
            model.heap.load(model.records.cursor, reference)
        with pytest.raises(CorruptionError, match="missing"):
            free(model.heap, model.records, [reference])
        model.check()


def test_heaps_of_neighbouring_tables_keep_apart(model):
    others = [Heap(layout.heap_prefix(TABLE + step), "another") for step in (-1, 1)]
    kept = []
    for heap in others:
        writer = HeapWriter(model.records, heap, 0)
        kept.append(writer.store(b"theirs" * 100, 600))
        writer.close()
    model.free(model.store([bytes(500)] * 3)[1:2])
    model.check()
    model.heap.erase(model.records)
    assert model.stored() == []
    for heap, reference in zip(others, kept, strict=True):
        assert heap.load(model.records.cursor, reference) == b"theirs" * 100


def test_a_reference_to_more_than_the_heap_holds_takes_no_memory(model):
    (reference,) = model.store([bytes(9000)])
    tracemalloc.start()
    try:
        with pytest.raises(CorruptionError, match="missing"):
            model.heap.load(model.records.cursor, reference[:8] + b"\xff" * 4 + reference[12:])
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def scattered(model, size=1500):
    rng = random.Random(0)
    references = model.store([rng.randbytes(size) for _ in range(400)])
    return rng.sample(references, 100)


def test_values_that_may_wait_are_only_listed_and_then_reclaimed_in_bounded_steps(model):
    doomed, before = scattered(model), model.stored()
    model.free(doomed, may_wait=True)
    listed, *records = model.stored()
    assert records == before and len(listed[1]) < 0.005 * 1500 * len(doomed)
    while has_gaps(model.heap, model.records):
        before = set(model.stored())
        reclaim(model.heap, model.records, 10)
        assert 0 < len(set(model.stored()) - before) <= 20
    model.check()
    assert 0.85 * PAGE * len(model.stored()) < 300 * 1500


@pytest.mark.parametrize("may_wait", [False, True])
def test_freeing_a_value_that_touches_a_damaged_record_raises(model, may_wait):
    doomed = scattered(model, 9000)
    with pytest.raises(CorruptionError, match="checksum"):
        model.free(list({*doomed, model.zero(100)[0]}), may_wait)


def test_a_damaged_record_stops_no_write_of_other_values(model, caplog):
    scattered(model)
    lost = model.zero(50) + model.zero(-1)
    sound = [reference for reference in model.values if reference not in lost]
    sound += model.store([b"later" * 200])
    random.Random(0).shuffle(sound)
    for reference in sound[20:]:
        model.free([reference])
    for reference in sound[:20]:
        assert model.heap.load(model.records.cursor, reference) == model.values[reference]
    assert {record.name for record in caplog.records} == {"keystore"}


@pytest.mark.parametrize("index", [0, 1])
def test_reclaiming_steps_round_a_damaged_list_or_record(model, index):
    model.free(scattered(model), may_wait=True)
    lost = model.zero(index * 30) if index else []
    if not index:
        model.records.put(model.stored()[0][0], bytes(100))
    reclaim(model.heap, model.records, 10**6)
    assert not has_gaps(model.heap, model.records)
    with pytest.raises(CorruptionError):
        model.audit()
    for reference in lost:
        del model.values[reference]
    keep_only(model.heap, model.records, model.spans())
    model.check()


def test_keep_only_leaves_a_damaged_record_that_a_value_touches_and_rewrites_no_other(model):
    model.free(scattered(model))
    model.zero(40)
    before, changes = model.stored(), model.records.change_count
    keep_only(model.heap, model.records, model.spans())
    assert model.stored() == before and model.records.change_count <= changes + 1


def test_keep_only_treats_values_of_format_1_alike(model):
    for address in range(5):
        model.records.put(PREFIX + address.to_bytes(8, "big"), b"whole")
    keep_only(model.heap, model.records, [(1, 5), (3, 5)])
    assert [key[-1] for key, _ in model.stored()] == [1, 3]


def test_an_audit_notices_a_value_that_is_referred_to_in_place_of_another(model):
    first, _ = model.store([bytes(500)] * 2)
    audit = Audit(model.heap)
    audit.add(first)
    audit.add(first)
    with pytest.raises(CorruptionError, match="wrong large values"):
        audit.finish(model.records)


@pytest.mark.parametrize(("limit", "longest"), [(1 << 20, 4 * 4096 - 16), (300_000, PAGE)])
def test_a_huge_write_gets_only_records_of_one_page(tmp_path, monkeypatch, limit, longest):
    monkeypatch.setattr(transaction, "HUGE_COMMIT", limit)
    values = {b"%d" % i: random.Random(i).randbytes(50_000) for i in range(10)}
    with keystore.open(tmp_path, sync=False) as db:
        db.update(values)
        assert dict(db.items()) == values
        with db._handle.begin() as records:
            assert max(len(value) for _, value in records.between(b"\0", b"\xff")) == longest
