"""One table within one transaction: its record, and the changes that keep it true."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from keystore._blocks.entries import INLINE, LARGE, MAX_INLINE, Entries
from keystore._blocks.run import Run
from keystore._blocks.writer import RunWriter
from keystore._storage.records import Records
from keystore._support.seal import seal
from keystore._tables import catalog, layout
from keystore._tables import snapshots as _snapshots
from keystore._tables.catalog import Loaded
from keystore._tables.layout import Counters, Epoch, Setup, Totals
from keystore._tables.lookup import Lookup
from keystore._tables.snapshots import Snapshots

NEW, OLD = 0, 1  # a table's epochs, as indexes

Fetch = Callable[[bytes, int], bytes]  # an entry's value and kind -> its raw value


class TableState:
    def __init__(self, records: Records, name: str, loaded: Loaded, counters: Counters) -> None:
        self.records, self.name, self.loaded, self.counters = records, name, loaded, counters
        self.lookup = Lookup(records.cursor, loaded.route)
        self.dirty = False

    @staticmethod
    def find(records: Records, name: str) -> TableState | None:
        found = catalog.find(records, name)
        return found and TableState(records, name, found[0], Counters.unpack(found[1]))

    @staticmethod
    def all(records: Records) -> list[TableState]:
        found = (TableState.find(records, name) for name in catalog.names(records))
        return [table for table in found if table is not None]

    @staticmethod
    def create(
        records: Records, name: str, options: dict[str, Any], snapshots: Snapshots
    ) -> TableState:
        table = catalog.new_number(records)
        setup = Setup(table, epochs=(_new_epoch(records, name, snapshots, 0),), **options)
        loaded = Loaded(records.cursor, name, setup, setup.pack())
        state = TableState(records, name, loaded, Counters())
        state.dirty = True
        state.save()
        return state

    @property
    def setup(self) -> Setup:
        return self.loaded.setup

    @property
    def moving(self) -> bool:
        return len(self.loaded.runs) > 1

    @property
    def totals(self) -> Totals:
        new, old = self.counters.totals
        return new.plus(old) if old.entries else new

    def save(self) -> None:
        if self.dirty:
            key = layout.table_key(self.name)
            self.records.put(key, seal(key, self.counters.pack() + self.loaded.packed))
            catalog.remember(self.records, self.name, self.loaded)
            self.dirty = False

    def change_setup(self, **changes: Any) -> None:
        setup = replace(self.setup, **changes)
        self.loaded = Loaded(self.records.cursor, self.name, setup, setup.pack())
        self.lookup.route = self.loaded.route
        self.dirty = True

    def writer(self, side: int) -> RunWriter:
        return RunWriter(self.records, self.loaded.runs[side])

    def write(
        self, side: int, raw: Entries, low: int, high: int, fetch: Fetch | None, inline_too: bool
    ) -> int:
        """Encode and store raw[low:high] in one epoch, and return how many replaced an entry.

        Large values, and inline ones too if so asked, go through `fetch` and the epoch's coder.
        Without `fetch`, all are in their stored form already.
        """
        snapshots = self.loaded.snapshots[side]
        changes = raw.encoded(snapshots.keys._kernel, low, high)
        coder = snapshots.values

        def store(value: bytes, kind: int) -> tuple[bytes, int]:
            assert fetch is not None
            value = fetch(value, kind)
            stored = coder.encode(value) if coder else value
            if len(stored) <= MAX_INLINE:
                return stored, INLINE
            self.counters.next_large += 1
            number = self.counters.next_large - 1
            return self.loaded.large.store(self.records, number, stored, len(value)), LARGE

        if fetch is not None:
            changes = changes.converted(store, inline_too)
        displaced = self.writer(side).apply(changes)
        self.count(side, changes, 1)
        if displaced:
            self.count(side, displaced, -1)
            self.free_large_values(displaced)
        return len(displaced)

    def count(self, side: int, entries: Entries, sign: int) -> None:
        tally = entries.tally(self.loaded.snapshots[side].values is not None)
        self.counters.totals[side] = self.counters.totals[side].plus(tally, sign)
        self.dirty = True

    def free_large_values(self, entries: Entries) -> None:
        for reference in entries.large_values():
            self.loaded.large.delete(self.records, reference)

    def begin_epoch(self, snapshots: Snapshots, number: int) -> None:
        """Make the only epoch the old one, with all entries still in it."""
        assert not self.moving
        self.end_survey()
        epoch = _new_epoch(self.records, self.name, snapshots, number)
        self.counters.totals = [Totals(), self.counters.totals[NEW]]
        self.change_setup(epochs=(epoch, self.setup.epochs[NEW]), watermark=b"")
        if not self.totals.entries:
            self.end_old_epoch()

    def end_old_epoch(self) -> None:
        self._erase_epoch(OLD)
        self.change_setup(epochs=self.setup.epochs[:OLD], watermark=b"")

    def survey_run(self) -> Run | None:
        if self.setup.survey_run is None:
            return None
        return Run(self.setup.survey_run, f"{layout.describe_table(self.name)}, its sample")

    def end_survey(self) -> None:
        if run := self.survey_run():
            RunWriter(self.records, run).erase()
            self.change_setup(survey_run=None, surveyed=b"")

    def clear(self, snapshots: Snapshots) -> None:
        """Delete all entries, and with them the snapshots, which hold fragments of them."""
        self.lookup.take_pending()
        self.loaded.large.erase(self.records)
        if self.moving:
            self.end_old_epoch()
        self.counters = Counters()
        self.begin_epoch(snapshots, self.setup.epochs[NEW].number + 1)

    def drop(self) -> None:
        self.lookup.take_pending()
        self.end_survey()
        self.loaded.large.erase(self.records)
        for side in range(len(self.setup.epochs)):
            self._erase_epoch(side)
        self.records.delete(layout.table_key(self.name))
        self.records.cache.discard(self.name)
        self.lookup.route = None

    def _erase_epoch(self, side: int) -> None:
        self.writer(side).erase()
        _snapshots.erase(self.records, self.setup.epochs[side])


def _new_epoch(records: Records, table: str, snapshots: Snapshots, number: int) -> Epoch:
    epoch = _snapshots.save(records, snapshots, number, catalog.new_number(records))
    RunWriter(records, Run(epoch.run, layout.describe_table(table))).create()
    return epoch
