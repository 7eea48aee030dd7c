"""The heap of large values, against a dict."""

import random
import struct
import tracemalloc

import pytest

from keystore import CorruptionError
from keystore._heap.heap import Heap, HeapWriter, heap_size, raw_size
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

    def free(self, references):
        self.heap.free(self.records, references)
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
            assert key == PREFIX + held[0][0].to_bytes(8, "big") and len(record) <= PAGE
            extents, data = extents + held, data + record[end:]
        expected = sorted((struct.unpack_from("<Q", r)[0], v) for r, v in self.values.items())
        assert data == b"".join(value for _, value in expected)
        assert joined(extents) == joined((address, len(value)) for address, value in expected)
        assert self.heap.measure(self.records) == (len(self.stored()), len(data))
        for reference, value in self.values.items():
            assert self.heap.load(self.records.cursor, reference) == value
            assert (heap_size(reference), raw_size(reference)) == (len(value), len(value) + 1)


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


@pytest.mark.parametrize("seed", range(4))
def test_storing_and_freeing_agree_with_a_dict(model, seed):
    rng = random.Random(seed)
    sizes = [[385, 400], [385, 1000, 4064, 4065, 20_000], [2032, 4064, 8128], range(385, 9000)]
    for turn in range(150):
        if rng.random() < (0.7 if turn < 80 else 0.3):
            model.store([rng.randbytes(rng.choice(sizes[seed])) for _ in range(rng.randrange(8))])
        else:
            held = list(model.values)[-rng.choice([1, 10, 1000]) :]
            model.free(rng.sample(held, min(len(held), rng.choice([1, 3, 12]))))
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
            model.heap.free(model.records, [reference])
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
