"""One table within one transaction: its record, and the changes to its set of epochs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from keystore._blocks.run import Run
from keystore._blocks.writer import RunWriter
from keystore._storage.transaction import StorageTransaction
from keystore._tables import catalog, layout, record, snapshots
from keystore._tables.contents import Contents
from keystore._tables.layout import Epoch, Setup, Totals
from keystore._tables.loaded import Loaded
from keystore._tables.snapshots import Snapshots
from keystore._tables.version import Version


class TableState:
    __slots__ = ("storage", "version")

    def __init__(self, storage: StorageTransaction, version: Version) -> None:
        self.storage, self.version = storage, version

    @staticmethod
    def all(storage: StorageTransaction) -> list[TableState]:
        found = (record.find(storage, name) for name in catalog.names(storage))
        return [TableState(storage, version) for version in found if version is not None]

    @staticmethod
    def create(
        storage: StorageTransaction, name: str, options: dict[str, Any], pair: Snapshots
    ) -> TableState:
        table = catalog.new_number(storage)
        setup = Setup(table, epochs=(_new_epoch(storage, name, pair, 0),), **options)
        state = TableState(storage, Version(Loaded(storage.cursor, name, setup.pack(), None), None))
        state.save()
        return state

    @property
    def loaded(self) -> Loaded:
        return self.version.loaded

    @property
    def name(self) -> str:
        return self.version.loaded.name

    @property
    def setup(self) -> Setup:
        return self.version.loaded.setup

    @property
    def totals(self) -> Totals:
        new, old = self.version.new, self.version.old
        return new.totals if old is None else new.totals.plus(old.totals)

    def save(self) -> None:
        record.save(self.storage, self.version)

    def change_setup(self, **changes: Any) -> None:
        packed = replace(self.setup, **changes).pack()
        loaded = Loaded(self.storage.cursor, self.name, packed, self.loaded)
        kept = {epoch.home: epoch for epoch in self.version.epochs}
        new, old = loaded.route.new, loaded.route.old
        self.version.set_epochs(
            loaded, kept.get(new) or Contents(new), None if old is None else kept[old]
        )

    def begin_epoch(self, pair: Snapshots, number: int) -> None:
        """Make the only epoch the old one, with all entries still in it."""
        assert self.version.old is None
        self.end_survey()
        epoch = _new_epoch(self.storage, self.name, pair, number)
        self.change_setup(epochs=(epoch, self.setup.epochs[0]), watermark=b"")
        if not self.version.entries:
            self.end_old_epoch()

    def end_old_epoch(self) -> None:
        self._erase_epoch(1)
        self.change_setup(epochs=self.setup.epochs[:1], watermark=b"")

    def survey_run(self) -> Run | None:
        if self.setup.survey_run is None:
            return None
        return Run(self.setup.survey_run, f"{layout.describe_table(self.name)}, its sample")

    def end_survey(self) -> None:
        if run := self.survey_run():
            RunWriter(self.storage, run).erase()
            self.change_setup(survey_run=None, surveyed=b"")

    def clear(self, pair: Snapshots) -> None:
        """Delete all entries, and with them the snapshots, which hold fragments of them."""
        self._erase()
        epoch = _new_epoch(self.storage, self.name, pair, self.setup.epochs[0].number + 1)
        self.change_setup(epochs=(epoch,), watermark=b"")
        version = self.version
        version.heap_size = version.changed = version.credit = 0
        version.key_baseline = version.value_baseline = 0
        version.unpaid_keys = version.unpaid_bytes = 0

    def drop(self) -> None:
        catalog.upgrade(self.storage)
        self._erase()
        self.storage.delete(self.loaded.key)
        self.storage.cache.discard(self.name)

    def _erase(self) -> None:
        self.end_survey()
        self.loaded.heap.erase(self.storage)
        for i in range(len(self.setup.epochs)):
            self._erase_epoch(i)

    def _erase_epoch(self, i: int) -> None:
        contents = self.version.epochs[i]
        contents.writer(self.storage).erase()
        contents.home.log.stream.erase(self.storage)
        snapshots.erase(self.storage, self.setup.epochs[i])


def _new_epoch(storage: StorageTransaction, table: str, pair: Snapshots, number: int) -> Epoch:
    epoch = snapshots.save(storage, pair, number, catalog.new_number(storage))
    RunWriter(storage, Run(epoch.run, layout.describe_table(table))).create()
    return epoch
