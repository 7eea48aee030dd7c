"""Finding a table's record, and turning it into the objects that read the table."""

from __future__ import annotations

import struct
from typing import Any, cast

from keystore._blocks.run import Run
from keystore._errors import CorruptionError, Error
from keystore._storage import header
from keystore._storage.cursor import Cursor
from keystore._storage.records import Records
from keystore._support.seal import unseal
from keystore._tables import layout, snapshots
from keystore._tables.large import LargeValues
from keystore._tables.layout import Setup
from keystore._tables.route import Home, Route
from keystore._types.options import DEFAULTS, KEY_TYPES, VALUE_TYPES, Options
from keystore.codec._values import snapshot

_OVERHEAD = 8192  # bytes of a loaded table, apart from its snapshots


class Loaded:
    """A table's setup with its snapshots loaded. Transactions share it while the setup lasts."""

    def __init__(self, cursor: Cursor, name: str, setup: Setup, packed: bytes) -> None:
        self.setup, self.packed = setup, packed
        where = layout.describe_table(name)
        self.large = LargeValues(setup.id, where)
        self.runs = [Run(epoch.run, f"{where}, epoch {epoch.number}") for epoch in setup.epochs]
        self.snapshots = [
            snapshots.load(cursor, epoch, run.where)
            for epoch, run in zip(setup.epochs, self.runs, strict=True)
        ]
        new, *old = (
            Home(
                run, pair.keys._kernel, pair.values.decode if pair.values else None, self.large.load
            )
            for run, pair in zip(self.runs, self.snapshots, strict=True)
        )
        self.memory = sum(pair.keys._kernel.memory + 2 * pair.size for pair in self.snapshots)
        self.memory += _OVERHEAD
        homes = new, old[0] if old else None, setup.watermark
        self.route = Route(*homes, KEY_TYPES[setup.keys], VALUE_TYPES[setup.values])
        self.raw_route = Route(*homes, KEY_TYPES["bytes"], VALUE_TYPES["bytes"])

    def options(self) -> Options:
        options: dict[str, Any] = {name: getattr(self.setup, name) for name in DEFAULTS}
        return cast(Options, options | {"value_codec": snapshot.resolve(self.setup.value_codec)})

    def require(self, name: str, options: dict[str, str]) -> None:
        for option, value in options.items():
            if value != (recorded := getattr(self.setup, option)):
                hint = "; compact(value_codec=...) changes it" if option == "value_codec" else ""
                table = layout.describe_table(name)
                raise Error(f"{table} has {option}={recorded!r}, not {value!r}{hint}")


def find(records: Records, name: str) -> tuple[Loaded, bytes] | None:
    """A table as this transaction's snapshot has it, and the body of its record."""
    memo = records.cursor.memo
    if memo is None or type(name) is not str:
        return _read(records, name)
    found: tuple[Loaded, bytes] | None = memo.get(name)
    if found is None and (found := _read(records, name)):
        memo[name] = found
    return found


def _read(records: Records, name: str) -> tuple[Loaded, bytes] | None:
    cursor, key = records.cursor, layout.table_key(name)
    record = cursor.at_or_after(key)
    if record is None or record[0] != key:
        # If damage changed the record's key, the record is one of its neighbours.
        for neighbour in (record, cursor.before(key)):
            if neighbour is not None:
                unseal(*neighbour, f"the record next to that of {layout.describe_table(name)}")
        return None
    body = unseal(key, record[1], f"the record of {layout.describe_table(name)}")
    packed = body[layout.COUNTERS_SIZE :]
    loaded: Loaded | None = records.cache.get(name)
    if loaded is None or loaded.packed != packed:
        try:
            loaded = Loaded(cursor, name, Setup.unpack(packed), packed)
        except Error:
            raise
        except (ValueError, TypeError, LookupError, OverflowError, struct.error) as error:
            table = layout.describe_table(name)
            raise CorruptionError(f"the record of {table} is malformed: {error!r}") from None
        remember(records, name, loaded)
    return loaded, body


def remember(records: Records, name: str, loaded: Loaded) -> None:
    """Keep a table's snapshots loaded for later transactions, in place of others if need be."""
    for dropped in records.cache.put(name, loaded, loaded.memory):
        if (memo := records.cursor.memo) is not None:
            memo.pop(dropped, None)


def names(records: Records) -> list[str]:
    """Of all tables, the default one first."""
    header.read(records.cursor.get(header.KEY), records.path)
    found, record = [], records.cursor.after(header.KEY)
    # Up to the first snapshot, so that a damaged key neither ends the list nor drops out of it.
    while record is not None and not layout.is_snapshot_key(record[0]):
        unseal(*record, f"the record of table {record[0][1:]!r}")
        if not record[0].startswith(layout.TABLES):
            raise CorruptionError("the tables' snapshots are missing")
        found.append(layout.table_name(record[0]))
        record = records.cursor.after(record[0])
    if record is not None and not found:
        raise CorruptionError("the tables' records are missing")
    return found


def new_number(records: Records) -> int:
    """A number for a table or a run. A new run sorts last, where LMDB fills its pages."""
    number = header.read(records.cursor.get(header.KEY), records.path).next_number
    records.put(header.KEY, header.pack(number + 1))
    return number
