"""Writing the entries that were found to a new store, and saying what is lost."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial
from typing import Any

from keystore._admin.salvage import logs, tables
from keystore._admin.salvage.finds import Finds
from keystore._admin.salvage.losses import Losses
from keystore._admin.salvage.report import Report, TableReport
from keystore._admin.salvage.tables import FoundTable
from keystore._blocks.entries import DELETED, INLINE, Entries
from keystore._errors import CorruptionError, Error
from keystore._heap.heap import raw_size
from keystore._storage import copies, remains
from keystore._storage.handle import Handle
from keystore._storage.transaction import StorageTransaction
from keystore._support.progress import Callback, Progress
from keystore._tables import damage, layout, lifecycle, schema
from keystore._tables.damage import Hole
from keystore._tables.epoch import Epoch
from keystore._tables.epoch_view import EpochView
from keystore._tables.schema import TableSchema
from keystore._tables.view import TableView
from keystore._txn.state import TransactionState
from keystore._types.options import DEFAULTS, KEY_TYPES
from keystore._upkeep import review

_BATCH = 4 << 20  # bytes of entries that are written at once
_COMMIT = 32 << 20  # and that are held in memory until a commit


def salvage(path: str, new_path: str, callback: Callback | None) -> Report:
    report: Report = {"tables": [], "tables_may_be_missing": False}
    with remains.opened(path) as left:
        write = partial(_write, left, path, report, Progress(callback, 0))
        copies.new_store(new_path, left.descriptors, write)
    return report


def _write(
    left: remains.Remains, path: str, report: Report, progress: Progress, draft: str
) -> None:
    with (
        closing(Handle(draft, readonly=False, sync=False, create=True)) as new,
        closing(Handle(os.path.join(draft, "finds"), False, False, True)) as aside,
        aside.begin(write=True) as scratch,
        new.begin(write=True) as target,
    ):
        finds = Finds(left, scratch, path)
        found = tables.find(finds)
        if not found:
            raise Error(f"{path}: no table was found. It is no store, or too little of it is left")
        report["tables_may_be_missing"] = tables.may_lack_some(finds, found)
        if found[0].name:
            untrained = review.untrained(DEFAULTS["key_codec"], DEFAULTS["value_codec"])
            lifecycle.create(target, "", DEFAULTS, untrained)
        for table in found:
            if layout.is_index(table.name):
                continue  # it is made anew, to agree with the entries that were saved
            if saved := _TableRescue(finds, table, target, progress).run():
                report["tables"].append(saved)
        target.commit()
        for table in found:
            if "ttl" in table.fields:
                _index_deadlines(new, table.name)
    progress.finish()


def _index_deadlines(new: Handle, name: str) -> None:
    from keystore._expiry import whole

    with new.begin(write=True) as storage, TransactionState(storage) as state:
        if table := state.writer(name):
            whole.rebuild_index(state, table)


class _TableRescue:
    """Rescues one table. Entries are written oldest first, so each key keeps its latest value."""

    def __init__(
        self, finds: Finds, found: FoundTable, target: StorageTransaction, progress: Progress
    ) -> None:
        self._finds, self._found, self._progress = finds, found, progress
        self._cursor = finds.scratch.cursor
        self._epochs = [epoch for fields in found.fields["epochs"] for epoch in self._load(fields)]
        self._view = self._recorded_view()
        options = {k: v for k, v in found.fields.items() if k not in schema.STRUCTURE}
        untrained = partial(review.untrained, options["key_codec"], options["value_codec"])
        model = self._epochs[0].snapshots if self._epochs else untrained()
        self._table = lifecycle.create(target, found.name, options, model)
        self._batch, self._uncommitted = Entries(), 0
        self._losses = Losses()
        self._is_current = self._view is not None and finds.is_newest

    def _load(self, epoch: dict[str, Any]) -> Iterator[Epoch]:
        """Yield the epoch with these fields, or nothing if its model is lost."""
        with suppress(CorruptionError):
            packed = schema.pack(self._found.fields | {"epochs": [epoch]})
            yield TableSchema(self._cursor, self._found.name, packed).epochs[0]

    def _recorded_view(self) -> TableView | None:
        found = self._found
        with suppress(CorruptionError):
            if found.body is not None:
                packed = schema.pack(found.fields)
                return TableView(TableSchema(self._cursor, found.name, packed), found.body)
        return None

    def run(self) -> TableReport | None:
        """None for a table that may have been dropped: only a stale record tells of it."""
        table, view, found = self._table, self._view, self._found
        self._progress.total += view.entries if view else 0
        parts = {part.epoch.run.number: part for part in view.epochs} if view else {}
        for epoch in reversed(self._epochs):
            self._add_epoch(epoch, parts.get(epoch.run.number))
        saved = table.view.entries
        if found.body is None and found.name and not saved:
            lifecycle.drop(table)
            return None
        review.expect(table)
        table.save()
        if len(self._epochs) < len(found.runs) or (
            view and saved < view.entries and self._is_current and not self._losses
        ):
            self._losses.add(None, None)
        is_whole = view is not None and saved == view.entries and self._is_current
        unpack = KEY_TYPES[found.fields["keys"]].unpack
        return {
            "table": found.name,
            "saved": saved,
            "recorded": view.entries if view else None,
            "lost": [] if is_whole else self._losses.ranges(unpack),
            "out_of_date": not self._is_current,
        }

    def _add_epoch(self, epoch: Epoch, part: EpochView | None) -> None:
        run, finds = epoch.run, self._finds
        start, end = self._found.logs.get(run.number, (None, None))
        waiting, is_whole = logs.waiting(finds.scratch, epoch, start, end if part else None)
        holes, count, page_sum = self._survey(epoch)
        for name, record in finds.loose_pages(run.number, current=True):
            if page := damage.read_page(run, name, record, b"").page:
                count, page_sum = count + page.count, page_sum + page.digest
        has_all = False
        if part is not None and is_whole:
            with suppress(CorruptionError):
                has_all = count + part.log.gain_below(self._cursor, None) == part.entries
            # With every entry there, another sum means that some page is from another commit.
            self._is_current &= page_sum % 2**32 == part.page_sum if has_all else bool(holes)
        self._is_current &= is_whole
        if not has_all and self._add_loose_pages(epoch, holes, current=False):
            self._is_current = False
        self._add_loose_pages(epoch, holes, current=True)
        self._add_pages(epoch, has_all)
        self._add(epoch, waiting, directly=False)
        self._flush(directly=False)

    def _pages(self, epoch: Epoch) -> Iterator[tuple[Hole | None, damage.PageRemains | None]]:
        """The pages that the tree led to, each after the gap before it, and then the last gap."""
        run, finds = epoch.run, self._finds
        earlier, low = run.tag, b""
        for name, record in finds.scratch.between(run.tag + b"\0", run.end):
            page, gap = damage.read_page(run, name, record, low), None
            if finds.has_gap(earlier + b"\0", name):
                gap = Hole(low, page.entries.key(0) if page.entries else page.bound)
            yield gap, page
            earlier, low = name, page.bound or b""
        if earlier != run.last and finds.has_gap(earlier + b"\0", run.end):
            yield Hole(low, None), None

    def _survey(self, epoch: Epoch) -> tuple[list[Hole], int, int]:
        """The gaps between the pages, and the entries and the sum of those that are there."""
        gaps, count, page_sum = [], 0, 0
        for gap, left in self._pages(epoch):
            gaps += [gap] if gap else []
            if left and left.page:
                count, page_sum = count + left.page.count, page_sum + left.page.digest
        return gaps, count, page_sum

    def _add_loose_pages(self, epoch: Epoch, gaps: list[Hole], current: bool) -> bool:
        """Add their entries that lie in the gaps, and return whether there were any."""
        added = False
        for name, record in self._finds.loose_pages(epoch.run.number, current):
            entries = damage.read_page(epoch.run, name, record, b"").entries
            # A commit that failed leaves pages whose run's number goes to another model later.
            if not (entries.is_ascending() and logs.are_codes(epoch, entries)):
                continue
            for low, high in gaps:
                stop = len(entries) if high is None else entries.bisect(high)
                if inside := Entries().extend(entries, entries.bisect(low), stop):
                    self._losses.restart()
                    self._add(epoch, inside)
                    added = True
        return added

    def _add_pages(self, epoch: Epoch, gaps_are_filled: bool) -> None:
        self._losses.restart()
        for gap, page in self._pages(epoch):
            if gap and not gaps_are_filled:
                self._losses.begin()
            if page is not None:
                entries = page.entries
                if page.hole:
                    before = entries.bisect(page.hole.low)
                    after = entries.bisect(page.hole.high) if page.hole.high else len(entries)
                    self._add(epoch, Entries().extend(entries, 0, before))
                    self._losses.begin()
                    self._add(epoch, Entries().extend(entries, before, after), is_next=False)
                    entries = Entries().extend(entries, after, len(entries))
                self._add(epoch, entries)
        self._losses.restart()
        self._flush()

    def _add(
        self, epoch: Epoch, entries: Entries, directly: bool = True, is_next: bool = True
    ) -> None:
        """Decode sorted entries into the batch. One whose value is lost becomes a deletion."""
        try:
            raw = entries.decoded(epoch.kernel)
        except CorruptionError:
            self._losses.begin()
            return
        if raw and is_next:
            self._losses.pass_over(raw.key(0), raw.key(len(raw) - 1))
        if (whole := self._with_values(epoch, raw)) is not None:
            self._batch.extend(whole, 0, len(whole))
        else:
            for i in range(len(raw)):
                self._add_value(epoch, raw.key(i), *raw.value(i))
                if self._batch.memory > _BATCH:
                    self._flush(directly)
        if self._batch.memory > _BATCH:
            self._flush(directly)

    def _with_values(self, epoch: Epoch, raw: Entries) -> Entries | None:
        """The entries with their raw values, unless one is lost or they could fill the memory."""
        if epoch.coder is None and sum(map(raw_size, raw.large_values())) <= _BATCH:
            with suppress(CorruptionError):
                read = partial(epoch.raw_value, self._cursor)
                return raw.converted(lambda *stored: (read(*stored), INLINE), False)
        return None

    def _add_value(self, epoch: Epoch, key: bytes, stored: bytes, kind: int) -> None:
        try:
            if kind != DELETED:
                stored, kind = epoch.raw_value(self._cursor, stored, kind), INLINE
        except CorruptionError:
            self._losses.add(key, key)
            stored, kind = b"", DELETED
        self._batch.add(key, stored, kind)

    def _flush(self, directly: bool = True) -> None:
        table, batch, self._batch = self._table, self._batch, Entries()
        batch.sort()
        before = table.view.entries
        table.write(batch, 0, len(batch), None, directly)
        self._progress.advance(max(table.view.entries - before, 0))
        self._uncommitted += batch.memory
        if self._uncommitted > _COMMIT:
            table.save()
            table.storage.commit_and_continue()
            table.committed()
            self._uncommitted = 0
