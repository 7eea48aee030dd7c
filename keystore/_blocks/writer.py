"""Merge sorted changes into a run's pages: which to rewrite, where to cut them, and their names.

Neighbouring pages that all change are a *streak*, and are cut anew so that all but the last are
full. A short streak would leave too much empty that way: one more entry would make two pages of
one. So it takes in a few pages after it, and spreads its entries evenly over them.
"""

from __future__ import annotations

from keystore._blocks.entries import Entries
from keystore._blocks.labels import new_name
from keystore._blocks.page import PageView, draft, named
from keystore._blocks.run import MAX_BOUND, Run
from keystore._storage.transaction import PAGE, StorageTransaction
from keystore._support.seal import seal

PAGE_SIZE = PAGE
BLOCK_SIZE = 512  # larger blocks save little space, and a lookup checks and searches a whole one

_GOOD_FILL = 0.85
_THIN = 0.8  # a page that is less full than this joins a streak that starts just after it
_NEIGHBOURS = 6  # the most unchanged pages that a streak takes in
_WINDOW = 1 << 18  # bytes of unpacked entries, beyond which a streak's first pages are written

Draft = tuple[bytes, int]  # a page without its name, and the index at which its entries end


class RunWriter:
    """Writes one run within one transaction."""

    def __init__(self, storage: StorageTransaction, run: Run) -> None:
        self._storage = storage
        self._run = run

    def create(self) -> None:
        run = self._run
        self._storage.put(run.tag, seal(run.tag, b""))
        self._empty_last()

    def _empty_last(self) -> None:
        self._storage.put(self._run.last, named(self._run.last, _cut(Entries())[0][0]))

    def erase(self) -> None:
        self._storage.delete_range(self._run.tag, self._run.end)

    def apply(self, changes: Entries, displaced: Entries | None = None) -> None:
        """Apply changes, whose keys are codes. `displaced` gets the entries replaced or deleted."""
        done = 0
        while done < len(changes):
            done = _Streak(self._storage, self._run, changes, done, displaced).rewrite()

    def take_first(self, out: Entries) -> bytes | None:
        """Move the first page's entries to `out`. Return its bound, or None if it was the last."""
        page = self._run.locate(self._storage.cursor, b"")
        page.unpack(out)
        bound = self._run.bound(page)
        if bound is None:
            self._empty_last()
        else:
            self._storage.delete(page.name)
        return bound


class _Streak:
    """Of the pages taken so far only the last still has its record, under `_name`."""

    def __init__(
        self,
        storage: StorageTransaction,
        run: Run,
        changes: Entries,
        done: int,
        displaced: Entries | None,
    ) -> None:
        self._storage, self._run = storage, run
        self._changes, self._done, self._displaced = changes, done, displaced
        self._entries = Entries()
        self._name = b""
        self._taken = self._written = 0  # pages

    def rewrite(self) -> int:
        """Return the index of the first change that lies beyond the streak."""
        run, cursor, changes = self._run, self._storage.cursor, self._changes
        page = run.locate(cursor, changes.key(self._done))
        earlier = run.preceding(cursor, page.name)
        if earlier is not None and earlier.size < _THIN * PAGE_SIZE:
            self._take(earlier, self._done)
        self._take(page, max(self._end_of(page), self._done + 1))
        while self._done < len(changes):
            if self._entries.memory > _WINDOW:
                self._write_all_but_last()
            following = run.following(cursor, self._name)
            if following is None or (end := self._end_of(following)) == self._done:
                break
            self._take(following, end)
        self._finish()
        return self._done

    def _end_of(self, page: PageView) -> int:
        bound = self._run.bound(page)
        return len(self._changes) if bound is None else max(self._changes.bisect(bound), self._done)

    def _take(self, page: PageView, end: int) -> None:
        """Add a page's entries, with the changes up to `end`."""
        start = len(self._entries)
        page.unpack(self._entries).merge(start, self._changes, self._done, end, self._displaced)
        if self._name:
            self._storage.delete(self._name)
        self._name, self._done = page.name, end
        self._taken += 1

    def _write_all_but_last(self) -> None:
        drafts = _cut(self._entries)[:-1]
        if drafts:
            self._write_before(drafts)
            self._entries = Entries().extend(self._entries, drafts[-1][1], len(self._entries))

    def _finish(self) -> None:
        if not self._entries and self._name != self._run.last:
            self._storage.delete(self._name)
            return
        drafts = _cut(self._entries)
        size = sum(len(page) for page, _ in drafts)
        neighbours = self._neighbours(size, len(drafts))
        if neighbours is not None:
            for page in neighbours:
                self._take(page, self._end_of(page))
                size += page.size
            drafts = _cut(self._entries, None if self._name == self._run.last else size)
        self._write_before(drafts[:-1])
        self._storage.put(self._name, named(self._name, drafts[-1][0]))

    def _neighbours(self, size: int, pages: int) -> list[PageView] | None:
        """The pages to spread the streak over, or None if it is to stay as it was cut."""
        if self._written or size >= _GOOD_FILL * PAGE_SIZE * pages or self._name == self._run.last:
            return None
        has_grown = pages > self._taken
        found: list[PageView] = []
        name = self._name
        while len(found) < _NEIGHBOURS and (
            page := self._run.following(self._storage.cursor, name)
        ):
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
            self._storage.put(name, named(name, page))
        self._written += len(drafts)


def _pages_for(size: int) -> int:
    return size // (PAGE_SIZE - PAGE_SIZE // 32) + 1  # pages are seldom full to the last byte


def _cut(entries: Entries, spread: int | None = None) -> list[Draft]:
    """Pack entries into full pages, or evenly if their packed size is given as `spread`."""
    drafts: list[Draft] = []
    low, left = 0, _pages_for(spread) if spread else 0
    while low < len(entries) or not drafts:
        size = PAGE_SIZE
        if spread and left > 1:
            size = max(min(size, spread // left + size // 64), size // 2)
        page, low = draft(entries, low, size, BLOCK_SIZE)
        drafts.append((page, low))
        if spread:
            spread, left = spread - len(page), left - 1
    return drafts
