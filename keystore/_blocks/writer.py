"""Merge sorted changes into a run's blocks: where to cut them, and what to name them."""

from __future__ import annotations

from keystore._blocks.block import fit, pack, unpack
from keystore._blocks.entries import Entries
from keystore._blocks.labels import new_name
from keystore._blocks.run import MAX_BOUND, TAG_SIZE, Run
from keystore._storage.records import Records
from keystore._support.seal import seal

# Bytes of LMDB page that a block takes, its name included: four fill a page of 4 KiB. Larger
# blocks save little more space, and a lookup checksums and searches a whole one.
BLOCK_SIZE = 1020

_BLOCKS_PER_PAGE = 4
_RECORD_OVERHEAD = 11  # LMDB's node header, its pointer and alignment
_USUAL_NAME = TAG_SIZE + 4


class RunWriter:
    """Writes one run within one transaction."""

    def __init__(self, records: Records, run: Run) -> None:
        self._records = records
        self._cursor = records.cursor
        self._run = run

    def create(self) -> None:
        run = self._run
        self._records.put(run.tag, seal(run.tag, b""))
        self._records.put(run.last, pack(Entries(), 0, 0, run.last))

    def erase(self) -> None:
        self._records.delete_range(self._run.tag, self._run.end)

    def apply(self, changes: Entries) -> Entries:
        """Apply changes, whose keys are codes. Return the entries replaced or deleted."""
        displaced = Entries()
        done = 0
        while done < len(changes):
            name, block = self._run.locate(self._cursor, changes.key(done))
            before = unpack(block, Entries())
            bound = self._bound(name, before)
            end = len(changes) if bound is None else max(changes.bisect(bound), done + 1)
            lost = len(displaced)
            after = before.merged(changes, done, end, displaced)
            done = end
            if len(displaced) > lost and fit(after, 0, BLOCK_SIZE // 3) == len(after):
                self._write(*self._join_next(name, after))
            elif len(displaced) > lost and _fits_in_place(after, block):
                self._records.put(name, pack(after, 0, len(after), name))
            else:
                self._write(name, after)
        return displaced

    def take_first(self, out: Entries) -> bool:
        """Move the first block's entries to `out`. False if that was the last block."""
        name, block = self._run.locate(self._cursor, b"")
        unpack(block, out)
        if name == self._run.last:
            self._write(name, Entries())
            return False
        self._records.delete(name)
        return True

    def _bound(self, name: bytes, entries: Entries) -> bytes | None:
        """The least code that belongs to a later block than this."""
        if name == self._run.last:
            return None
        stem = name[TAG_SIZE : TAG_SIZE + MAX_BOUND]
        if len(name) <= TAG_SIZE + MAX_BOUND or not entries:
            return stem
        return max(stem, entries.key(len(entries) - 1) + b"\0")

    def _join_next(self, name: bytes, thin: Entries) -> tuple[bytes, Entries]:
        following = self._run.following(self._cursor, name)
        if following is None:
            return name, thin
        self._records.delete(name)
        return following[0], unpack(following[1], thin)

    def _write(self, name: bytes, entries: Entries) -> None:
        """Replace the block `name` by as many blocks as `entries` need."""
        count = len(entries)
        if name == self._run.last and self._cut(entries, 0, 2 * BLOCK_SIZE) < count:
            self._fill_pages(entries)
            return
        low = 0
        while (high := self._cut(entries, low, BLOCK_SIZE)) < count:
            if name != self._run.last:  # the last block fills from its end, others anywhere
                high = min(high, (low + count) // 2)
            name = self._put_before(name, entries, low, high)
            low = high
        self._records.put(name, pack(entries, low, count, name))

    def _fill_pages(self, entries: Entries) -> None:
        """Replace the last block by many, sized so that they fill whole pages.

        LMDB fills a page only by appending, so the last block is out of the way meanwhile. The
        first page may be in use already: then blocks shift until they meet the page boundaries.
        """
        last, count, page = self._run.last, len(entries), _BLOCKS_PER_PAGE * BLOCK_SIZE
        self._records.delete(last)
        low, left = 0, page
        while True:
            size = left if left < BLOCK_SIZE * 3 // 2 else BLOCK_SIZE
            high = fit(entries, low, size - _RECORD_OVERHEAD - _USUAL_NAME)
            if high == low:
                left = page if size == left else left
                high = self._cut(entries, low, BLOCK_SIZE)
            if high == count:
                break
            name = self._name(last, entries, high)[0]
            block = pack(entries, low, high, name)
            if _RECORD_OVERHEAD + len(name) + len(block) > left and high > low + 1:
                high -= 1  # the name is longer than usual
                name = self._name(last, entries, high)[0]
                block = pack(entries, low, high, name)
            self._records.put(name, block)
            taken = _RECORD_OVERHEAD + len(name) + len(block)
            left = left - taken if taken <= left else page - min(taken, page // 2)
            low = high
            if left < BLOCK_SIZE // 8:
                left = page
        self._records.put(last, pack(entries, low, count, last))

    def _cut(self, entries: Entries, low: int, size: int) -> int:
        """Where a block from `low` ends. It takes one entry at least."""
        if low == len(entries):
            return low
        limit = size - _RECORD_OVERHEAD - _USUAL_NAME
        high = fit(entries, low, limit)
        if high - low < 8 and (first := len(entries.key(low))) > size // 2:
            high = fit(entries, low, limit + first)  # its neighbours may add only a few bytes each
        return max(high, low + 1)

    def _put_before(self, later: bytes, entries: Entries, low: int, high: int) -> bytes:
        """Store entries[low:high] just before the block `later`, and return that block's name."""
        name, later = self._name(later, entries, high)
        self._records.put(name, pack(entries, low, high, name))
        return later

    def _name(self, later: bytes, entries: Entries, high: int) -> tuple[bytes, bytes]:
        """Name a block that ends at `high`, just before `later`, whose name may have to change."""
        bound = entries.separator(high)
        if len(bound) <= MAX_BOUND:
            return self._run.tag + bound, later
        return new_name(self._records, self._run.tag + bound[:MAX_BOUND], later)


def _fits_in_place(entries: Entries, block: bytes) -> bool:
    """A block that was sized to fill its page may be over BLOCK_SIZE. Only growth splits it."""
    return fit(entries, 0, min(len(block), 2 * BLOCK_SIZE)) == len(entries)
