"""Which states a table is in, told from its stored bytes, so that looking loads no log or index."""

import struct
from pathlib import Path
from typing import NamedTuple

from keystore._blocks.run import MAX_BOUND, TAG_SIZE
from keystore._storage.transaction import PAGE
from keystore._tables import layout
from tests.store.writing import state

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1" / "store"  # to copy, never to open
EPOCHS_AT = 121  # in the body of a table's record
EPOCH_SIZE = 80


class Position(NamedTuple):
    offset: int
    count: int
    checksum: int


class LogExtent(NamedTuple):
    start: Position
    mark: Position
    end: Position

    @property
    def size(self):
        return self.end.offset - self.start.offset

    @property
    def operations(self):
        return self.end.count - self.start.count


def logs(txn):
    """Of the table's epochs as the last commit left them, the newest first. None in format 1."""
    table = state(txn)
    body = table.storage.cursor.get(table.view.schema.key)[4:]
    starts = [EPOCHS_AT + EPOCH_SIZE * i + 8 for i in range(len(table.view.schema.epochs))]
    return [
        LogExtent(*(Position(*struct.unpack_from("<3Q", body, at + i)) for i in (0, 24, 48)))
        for at in (starts if body[EPOCHS_AT - 1] in (2, 3) else [])
    ]


def log_of(table):
    with table.transaction() as txn:
        return logs(txn)[0]


def pages(txn):
    """The names and records of the table's pages."""
    runs = [epoch.epoch.run for epoch in state(txn).view.epochs]
    return [page for run in runs for page in txn._state.storage.between(run.tag + b"\0", run.end)]


def large_values(txn):
    """The keys and records of the table's heap, and those of its large values of format 1."""
    prefix, between = layout.heap_prefix(state(txn).view.schema.id), txn._state.storage.between
    middle = prefix + b"\x80"
    return list(between(middle, prefix + b"\xff" * 9)), list(between(prefix, middle))


def states(txn):
    """The names of those that a reader finds its table in."""
    found, held, (heap, own_records) = logs(txn), pages(txn), large_values(txn)
    formats = {2 if record[5] in (0x40, 0x41) else 1 for _, record in held}
    waiting = sum(log.size > 0 for log in found)
    return {
        name
        for name, holds in {
            "writes waiting": waiting,
            "mid-sweep": any(log.mark.offset > log.start.offset for log in found),
            "truncated log": any(log.size and log.start.checksum for log in found),
            "reset log": any(log.end.offset and not log.size for log in found),
            "mid-move": len(found) == 2,
            "writes waiting in both epochs": waiting == 2,
            "mid-review": state(txn).view.review_starts,
            "kept survey": state(txn).view.schema.survey_run is not None,
            "labelled pages": any(len(name) > TAG_SIZE + MAX_BOUND for name, _ in held),
            "full pages": sum(0.9 * PAGE < len(record) <= PAGE for _, record in held) > 1,
            "gaps in the heap": any(record[4] > 1 for _, record in heap),
            "format 1": not found,
            "pages of both formats": len(formats) == 2,
            "writes waiting over format 1": waiting and 1 in formats,
            "large values of both formats": heap and own_records,
        }.items()
        if holds
    }


def states_of(table):
    with table.transaction() as txn:
        return states(txn)


def page_sizes(table):
    with table.transaction() as txn:
        return [len(record) for _, record in pages(txn)]


def commit_number(db):
    with db._handle.begin() as records:
        return records.version()
