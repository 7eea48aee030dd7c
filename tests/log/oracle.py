"""Logs as their modules describe them: written, parsed and replayed in plain Python."""

import struct

from sortedcontainers import SortedDict

from keystore._blocks.entries import DELETED
from keystore._support.seal import crc32c, seal
from keystore._tables import layout
from keystore._tables.schema import TableSchema
from keystore._tables.view import TableView, schema_of
from tests.blocks.oracle import varint
from tests.store.states import EPOCHS_AT

BODY = 4076
LARGE, IN_PAGES, DELETE, CANCEL, FOLDED, SWEPT = 1, 2, 4, 5, 6, 7


def has_value(number):
    return number < DELETE or number == FOLDED


def encode(operations):
    """Each is a number, a code and a value."""
    return b"".join(
        varint(8 * len(code) + number) + varint(len(value)) * has_value(number) + code + value
        for number, code, value in operations
    )


def parse(stream):
    """The operations, or None if the stream is malformed."""
    operations, at = [], 0

    def take_varint():
        nonlocal at
        number = 0
        for shift in range(0, 35, 7):
            number, at = number | (stream[at] & 127) << shift, at + 1
            if stream[at - 1] < 128:
                return number
        raise IndexError

    while at < len(stream):
        try:
            size, number = divmod(take_varint(), 8)
            value_size = take_varint() if has_value(number) else 0
        except IndexError:
            return None
        middle, end = at + size, at + size + value_size
        operations.append((number, stream[at:middle], stream[middle:end]))
        at = end
    return operations if at == len(stream) else None


class Overlay:
    """For each waiting code its value, its kind, and what it adds to the number of entries."""

    def __init__(self):
        self.waiting, self.swept = SortedDict(), b""

    def apply(self, operations):
        for number, code, value in operations:
            if number < DELETE:
                self.waiting[code] = value, number & LARGE, int(not number & IN_PAGES)
            elif number == DELETE:
                self.waiting[code] = b"", DELETED, -1
            elif number == CANCEL:
                self.waiting.pop(code, None)
            elif number == FOLDED:
                self._remove(code, value)
            else:
                self._remove(self.swept, code)
                self.swept = code
        return self

    def _remove(self, low, high):
        for code in list(self.waiting.irange(low, high or None, (True, False))):
            del self.waiting[code]

    def between(self, low, high):
        codes = self.waiting.irange(low, high, (True, False))
        return [(code, *self.waiting[code][:2]) for code in codes]

    def gain_below(self, high):
        return sum(self.waiting[code][2] for code in self.waiting.irange(b"", high, (True, False)))


def record_key(run, index):
    return layout.log_prefix(run) + (2**64 - 1 - index).to_bytes(8, "big")


def install(records, schema, stream, count):
    """Make a stream the whole log of a table's newest epoch. Return the table record's new body."""
    run = schema.epochs[0].run.number
    records.delete_range(layout.log_prefix(run), record_key(run, 0) + b"\0")
    for at in range(0, len(stream), BODY):
        key = record_key(run, at // BODY)
        records.put(key, seal(key, stream[at : at + BODY]))
    body = bytearray(records.cursor.get(schema.key)[4:])
    struct.pack_into("<9Q", body, EPOCHS_AT + 8, *[0] * 6, len(stream), count, crc32c(b"", stream))
    records.put(schema.key, seal(schema.key, bytes(body)))
    return bytes(body)


def read_afresh(records, name, body):
    """A view of a table that shares nothing with what this process has read."""
    return TableView(TableSchema(records.cursor, name, schema_of(body)), body)
