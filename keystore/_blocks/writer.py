"""Merge sorted changes into a run's pages: which to rewrite, where to cut them, and their names.

Neighbouring pages that all change are a *streak*, and are cut anew so that all but the last are
full. A short streak would leave too much empty that way: one more entry would make two pages of
one. So it takes in a few pages after it, and spreads its entries evenly over them.
"""

from __future__ import annotations

from typing import Protocol

from keystore._blocks.entries import Entries
from keystore._blocks.labels import new_name
from keystore._blocks.page import PageView, draft, named
from keystore._blocks.run import MAX_BOUND, Run
from keystore._errors import CorruptionError
from keystore._storage.transaction import PAGE, StorageTransaction
from keystore._support.report import report_failure
from keystore._support.seal import seal

PAGE_SIZE = PAGE
BLOCK_SIZE = 512  # larger blocks save little space, and a lookup checks and searches a whole one

_GOOD_FILL = 0.85
_THIN = 0.8  # a page that is less full than this joins a streak that starts just after it
_NEIGHBOURS = 6  # the most unchanged pages that a streak takes in
_APART = 3  # the most streaks of one write that each get their own slot in the journal
_ANY_SIZE = 1 << 20
_WINDOW = 1 << 18  # bytes of unpacked entries, beyond which a streak's first pages are written

Draft = tuple[bytes, int]  # a page without its name, and the index at which its entries end


class Account(Protocol):
    """What a table's record keeps of a run's pages."""

    rewrites: int  # how often they have changed
    page_sum: int  # of their digests, modulo 2**32

    def begin_rewrite(self) -> None:
        """Count a rewrite, which has a slot of its own in the journal."""

    def note_change(self, name: bytes) -> None:
        """Note in the journal that a page was written or deleted."""


class RunWriter:
    """Writes one run within one transaction."""

    def __init__(
        self, storage: StorageTransaction, run: Run, account: Account | None = None
    ) -> None:
        self.storage, self.run, self._account = storage, run, account
        self._streaks = 0

    def create(self) -> None:
        self.storage.put(self.run.tag, seal(self.run.tag, b""))
        self.replace(self.run.last, Entries())

    def erase(self) -> None:
        self.storage.delete_range(self.run.tag, self.run.end)

    def apply(self, changes: Entries, displaced: Entries | None = None) -> None:
        """Apply changes, whose keys are codes. `displaced` gets the entries replaced or deleted."""
        done = 0
        while done < len(changes):
            done = _Streak(self, changes, done, displaced).rewrite()

    def apply_round_damage(self, changes: Entries, displaced: Entries | None = None) -> Entries:
        """As `apply`, but leave out and return the changes whose pages cannot be read."""
        done, left_out = 0, Entries()
        while done < len(changes):
            try:
                streak = _Streak(self, changes, done, displaced)
            except CorruptionError as error:
                report_failure(f"{self.storage.path}: writes stay in the log", error)
                left_out.extend(changes, done, done + 1)
                done += 1
            else:
                done = streak.rewrite()
        return left_out

    def take_first(self, out: Entries) -> bytes | None:
        """Move the first page's entries to `out`. Return its bound, or None if it was the last."""
        page = self.run.locate(self.storage.cursor, b"")
        page.unpack(out)
        bound = self.run.bound(page)
        self.count(page, -1)
        self.replace(page.name, Entries())
        return bound

    def replace(self, name: bytes, entries: Entries) -> None:
        """Rewrite a page with only some of its entries.

        This does not take the old page out of the page sum: see `count`.
        """
        if entries or name == self.run.last:
            self.put(name, self.draft(entries, 0, _ANY_SIZE)[0])
        else:
            self.delete(name)

    def draft(self, entries: Entries, low: int, size: int) -> Draft:
        stamp = self._account.rewrites % 2**32 if self._account else 0
        return draft(entries, low, size, BLOCK_SIZE, self.run.number, stamp)

    def put(self, name: bytes, drafted: bytes) -> None:
        record = named(name, drafted)
        self.count(PageView(name, record, self.run.where), 1)
        self.storage.put(name, record)
        if self._account:
            self._account.note_change(name)

    def delete(self, name: bytes) -> None:
        self.storage.delete(name)
        if self._account:
            self._account.note_change(name)

    def begin_streak(self) -> None:
        """Give each of the first few streaks its own slot in the journal.

        A queue changes its two ends, and one slot for both would cover all the pages between them.
        """
        self._streaks += 1
        if self._account and 1 < self._streaks <= _APART:
            self._account.begin_rewrite()

    def count(self, page: PageView, sign: int) -> None:
        if self._account:
            self._account.page_sum = (self._account.page_sum + sign * page.digest) % 2**32


class _Streak:
    """Neighbouring pages that are rewritten together.

    Of the pages taken so far, only the last still has its record, under `_name`. A damaged page is
    never taken, so a streak ends before one.
    """

    def __init__(
        self, writer: RunWriter, changes: Entries, done: int, displaced: Entries | None
    ) -> None:
        """Read the page of changes[done], and the one before if it is thin. Change nothing yet."""
        self._writer, self._storage, self._run = writer, writer.storage, writer.run
        self._changes, self._done, self._displaced = changes, done, displaced
        self._entries = Entries()
        self._name = b""
        self._taken = self._written = 0  # pages
        cursor = self._storage.cursor
        page = self._run.locate(cursor, changes.key(done))
        end = max(self._end_of(page), done + 1)
        try:
            earlier = self._run.preceding(cursor, page.name)
            if earlier is not None and earlier.size < _THIN * PAGE_SIZE:
                self._unpack(earlier)
            else:
                earlier = None
        except CorruptionError:
            earlier = None
        self._first = earlier, page, len(self._entries), end
        self._unpack(page)

    def _unpack(self, page: PageView) -> None:
        """Add a page's entries, or raise if damage would stop the streak from replacing it."""
        self._storage.require_deletable(page.name)
        page.unpack(self._entries)

    def rewrite(self) -> int:
        """Return the index of the first change that lies beyond the streak."""
        earlier, page, start, end = self._first
        self._writer.begin_streak()
        if earlier is not None:
            self._take(earlier, 0, self._done)
        self._take(page, start, end)
        while self._done < len(self._changes):
            if self._entries.memory > _WINDOW:
                self._write_all_but_last()
            following = self._following(self._name)
            if following is None or not self._take_if_sound(following, only_if_changed=True):
                break
        self._finish()
        return self._done

    def _following(self, name: bytes) -> PageView | None:
        try:
            return self._run.following(self._storage.cursor, name)
        except CorruptionError:
            return None

    def _take_if_sound(self, page: PageView, only_if_changed: bool) -> bool:
        try:
            end = self._end_of(page)
            if only_if_changed and end == self._done:
                return False
            start = len(self._entries)
            self._unpack(page)
        except CorruptionError:
            return False
        self._take(page, start, end)
        return True

    def _end_of(self, page: PageView) -> int:
        bound = self._run.bound(page)
        return len(self._changes) if bound is None else max(self._changes.bisect(bound), self._done)

    def _take(self, page: PageView, start: int, end: int) -> None:
        """Take a page that was unpacked to `start`, and apply the changes up to `end`."""
        self._entries.merge(start, self._changes, self._done, end, self._displaced)
        self._writer.count(page, -1)
        if self._name:
            self._writer.delete(self._name)
        self._name, self._done = page.name, end
        self._taken += 1

    def _write_all_but_last(self) -> None:
        drafts = _cut(self._writer, self._entries)[:-1]
        if drafts:
            self._write_before(drafts)
            self._entries = Entries().extend(self._entries, drafts[-1][1], len(self._entries))

    def _finish(self) -> None:
        if not self._entries and self._name != self._run.last:
            self._writer.delete(self._name)
            return
        drafts = _cut(self._writer, self._entries)
        size = sum(len(page) for page, _ in drafts)
        neighbours = self._neighbours(size, len(drafts))
        if neighbours is not None:
            for page in neighbours:
                if not self._take_if_sound(page, only_if_changed=False):
                    break
                size += page.size
            drafts = _cut(
                self._writer, self._entries, None if self._name == self._run.last else size
            )
        self._write_before(drafts[:-1])
        self._writer.put(self._name, drafts[-1][0])

    def _neighbours(self, size: int, pages: int) -> list[PageView] | None:
        """The pages to spread the streak over, or None if it is to stay as it was cut."""
        if self._written or size >= _GOOD_FILL * PAGE_SIZE * pages or self._name == self._run.last:
            return None
        has_grown = pages > self._taken
        found: list[PageView] = []
        name = self._name
        while len(found) < _NEIGHBOURS and (page := self._following(name)):
            found.append(page)
            name, size = page.name, size + page.size
            needed = _pages_for(size)
            if needed < pages + len(found):
                return found
            if has_grown and size >= _GOOD_FILL * PAGE_SIZE * needed:
                break
        return found if has_grown else None

    def _write_before(self, drafts: list[Draft]) -> None:
        for page, high in drafts:
            bound = self._entries.separator(high)
            name = self._run.tag + bound[:MAX_BOUND]
            if len(bound) > MAX_BOUND:
                name, self._name = new_name(self._storage, self._run, name, self._name)
            self._writer.put(name, page)
        self._written += len(drafts)


def _pages_for(size: int) -> int:
    return size // (PAGE_SIZE - PAGE_SIZE // 32) + 1  # pages are seldom full to the last byte


def _cut(writer: RunWriter, entries: Entries, spread: int | None = None) -> list[Draft]:
    """Pack entries into full pages, or evenly if their packed size is given as `spread`."""
    drafts: list[Draft] = []
    low, left = 0, _pages_for(spread) if spread else 0
    while low < len(entries) or not drafts:
        size = PAGE_SIZE
        if spread and left > 1:
            size = max(min(size, spread // left + size // 64), size // 2)
        page, low = writer.draft(entries, low, size)
        drafts.append((page, low))
        if spread:
            spread, left = spread - len(page), left - 1
    return drafts
