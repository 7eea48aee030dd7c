"""An epoch at one commit: its pages, with its log laid over them.

Everything here is in codes and stored values. A write waits in the log, unless it is crowded: see
crowds.pyx.
"""

cimport cython

from keystore._blocks.entries cimport DELETED, entry, key_at, push, value_at
from keystore._blocks.page cimport PageView, fetch_block, find, find_fetched
from keystore._blocks.run cimport GROUP, Run
from keystore._log.overlay cimport Item, Overlay, Walk, item_code, item_value, step
from keystore._support.buffer cimport GOLDEN, Buffer, bytes_of, contents, padded, span_of
from keystore._tables.crowds cimport CROWD, are_crowded, crowds_in

from keystore._errors import CorruptionError
from keystore._tables.layout import Totals

cdef enum:
    # The log is checked for crowded writes once in this many operations, on average. The interval
    # varies, since a fixed one could always miss one of two places that a writer alternates
    # between.
    LOOK_EVERY = 16
    BATCH_LOOK_EVERY = 64  # the same in a batch of CROWD or more
    MAX_OPENED = 64 << 20  # bytes of pages up to which lookups use a page index
    # The page index saves each lookup about the time that indexing this many bytes of pages takes.
    LOOKUP_BYTES = 2048

# Bounds on memory within one transaction. A log that passes one is folded whole.
MAX_WAITING = 1 << 21
MAX_LOG_BYTES = 64 << 20
FOLD_BATCH = 1 << 16


@cython.final
cdef class EpochView(Account):
    def __cinit__(self, Epoch epoch not None):
        self.epoch, self.log = epoch, Log.__new__(Log, epoch.log)

    @property
    def totals(self):
        return Totals._make(self.sums)

    @totals.setter
    def totals(self, totals):
        self.sums = totals

    @property
    def entries(self):
        return self.sums[ENTRIES]

    @property
    def size(self):
        return self.packed_size()

    cdef int64_t packed_size(self) noexcept:
        """A guess at the bytes of its pages. Front coding saves about half of the codes."""
        cdef int64_t values = min(self.sums[STORED_VALUE_BYTES], 256 * self.sums[ENTRIES])
        return self.sums[ENTRIES] + self.sums[CODE_BYTES] // 2 + values

    cpdef count(self, Entries entries, int sign):
        """Add entries to the totals, or take them away. They must know their keys' raw sizes."""
        cdef int i
        entries.add_up(self.epoch.verbatim, sign, self.sums)
        for i in range(5):
            if self.sums[i] < 0:
                raise CorruptionError(f"{self.epoch.run.where}: holds more than its record says")

    cdef int64_t index_memory(self) noexcept:
        """About what a page index takes."""
        return min(self.packed_size(), <int64_t>MAX_OPENED) // 16

    cdef PageIndex known_index(self):
        """The page index, or None if the pages have changed since one was made."""
        if self.page_index is not None and self.page_index.rewrites == self.rewrites:
            return self.page_index
        cdef PageIndex index = self.epoch.page_index
        if self.is_committed and index is not None and index.rewrites == self.rewrites:
            return index
        return None

    cdef PageIndex index(self, Cursor cursor):
        cdef PageIndex index = self.known_index()
        if index is None:
            opened = self.packed_size() < MAX_OPENED
            index = self.epoch.page_index if self.page_index is None else self.page_index
            index = PageIndex.make(
                cursor, self.epoch.run, self.rewrites, opened, index, &self.journal
            )
            if not cursor.is_sound():
                return index
            self.page_index = index
            if self.is_committed:
                self.epoch.page_index = index
        return index

    def pages_indexed(self, Cursor cursor not None):
        """How many pages were read to make the page index."""
        return self.index(cursor).pages_read

    cdef PageIndex index_if_worthwhile(self, Cursor cursor, Py_ssize_t lookups):
        """The page index, or None if it does not pay yet.

        It is built once the lookups since the pages last changed would have saved its cost.
        """
        cdef PageIndex index = self.known_index()
        cdef Epoch epoch = self.epoch
        if index is not None or not self.is_committed:
            return index
        if epoch.searched_rewrites != self.rewrites:
            epoch.searched_rewrites, epoch.searches = self.rewrites, 0
        epoch.searches += lookups
        if self.packed_size() >= min((epoch.searches - 64) * LOOKUP_BYTES, <int64_t>MAX_OPENED):
            return None
        epoch.searches = 0
        try:
            return self.index(cursor)
        except CorruptionError:
            return None  # the damaged page is no reason to fail a lookup in another

    cdef object search_pages(self, Cursor cursor, Span code, Page* page, Found* found):
        """As `Run.lookup`."""
        cdef PageIndex index = self.index_if_worthwhile(cursor, 1)
        if index is None or not index.open(code, page):
            return self.epoch.run.lookup(cursor, code, page, found)
        find(page, code, found)
        return index

    cdef list approach(self, Cursor cursor, Span* codes, int count, Page* pages):
        """As `Run.approach`. Each code is then to be sought by `search_from`."""
        cdef PageIndex index = self.index_if_worthwhile(cursor, count)
        cdef Found found
        cdef int i
        if index is None or not index.is_opened:
            return self.epoch.run.approach(cursor, codes, count, pages)
        owners = [index]
        index.open_many(codes, count, pages)
        for i in range(count):
            if pages[i].where == NULL:
                owners.append(self.epoch.run.lookup(cursor, codes[i], pages + i, &found))
            fetch_block(pages + i, codes[i])
        return owners

    cdef object search_from(self, Cursor cursor, Span code, Page* likely, Found* found):
        """Search the pages, the likely one first. If another was needed, return its owner."""
        cdef Page page
        find_fetched(likely, code, found)
        if found.exact or 0 < found.rank < likely.count:
            return None
        return self.search_pages(cursor, code, &page, found)

    cdef object find(self, Cursor cursor, Span code, Found* found):
        """Look a code up. `found` points into the object that comes back, and has no rank."""
        cdef Overlay overlay = self.log.overlay
        cdef Page page
        if not self.log.is_read():
            overlay = self.log.waiting_for(cursor, code)
        cdef Item* item = NULL if overlay is None else overlay.get(code)
        if item == NULL:
            return self.search_pages(cursor, code, &page, found)
        found.exact, found.kind, found.value = item.kind != DELETED, item.kind, item_value(item)
        return overlay

    def raw_value(self, Cursor cursor not None, bytes code not None):
        """The value of a code, or None."""
        cdef Buffer sought = padded(span_of(code))
        cdef Found found
        owner = self.find(cursor, contents(sought), &found)
        if not found.exact:
            return None
        return self.epoch.raw_value(cursor, bytes_of(found.value), found.kind)

    cpdef RunWriter run_writer(self, StorageTransaction storage):
        """For changing the pages. Nothing may wait in the log for the codes that it changes."""
        return RunWriter.__new__(RunWriter, storage, self.epoch.run, self)

    cpdef Entries write(self, StorageTransaction storage, Entries changes, bint directly):
        """Apply and count sorted changes. Return the entries that they replaced or deleted."""
        cdef Entries displaced = Entries.__new__(Entries)
        cdef Py_ssize_t done = 0, low, high
        if directly:
            self._rewrite(storage, changes, displaced)
        elif changes.count < CROWD:
            self._log(storage, changes, displaced)
        else:
            for low, high in crowds_in(changes, self.epoch.run, storage.cursor):
                if done < low:
                    self._log(storage, stretch(changes, done, low), displaced)
                self._rewrite(storage, stretch(changes, low, high), displaced)
                done = high
            if done < changes.count:
                self._log(storage, stretch(changes, done, changes.count), displaced)
        self.count(changes, 1)
        self.count(displaced, -1)
        return displaced

    cdef int _rewrite(
        self, StorageTransaction storage, Entries changes, Entries displaced
    ) except -1:
        """Put changes into the pages. Those that damage keeps out go to the log."""
        if self.fold(storage, changes.key(0), changes.key(changes.count - 1) + b"\0"):
            changes = self.run_writer(storage).apply_round_damage(changes, displaced)
        return self._log(storage, changes, displaced)

    cdef int _log(self, StorageTransaction storage, Entries changes, Entries displaced) except -1:
        cdef list looks = self._add_to_log(storage.cursor, changes, displaced)
        cdef Py_ssize_t i
        if looks is None:
            return 0
        for i in looks:
            self._fold_if_crowded(storage, key_at(changes, i))
        cdef Overlay overlay = self.log.overlay
        if overlay is not None and (overlay.size > MAX_WAITING or self.log.size > MAX_LOG_BYTES):
            self.fold(storage, b"", None)
        return 0

    cdef list _add_to_log(self, Cursor cursor, Entries changes, Entries displaced):
        """Return the indexes of the changes around which to look for a crowd, or None."""
        cdef list looks = None
        cdef Span codes[GROUP]
        cdef Page pages[GROUP]
        cdef Py_ssize_t start = 0, count, i
        cdef uint64_t every = LOOK_EVERY if changes.count < CROWD else BATCH_LOOK_EVERY
        while start < changes.count:
            count = min(changes.count - start, <Py_ssize_t>GROUP)
            for i in range(count):
                codes[i] = key_at(changes, start + i)
            owners = self.approach(cursor, codes, count, pages)
            for i in range(count):
                if self._add_one(cursor, changes, start + i, pages + i, displaced):
                    if (self.log.extent.end.count * GOLDEN >> 32) * every >> 32 == 0:
                        looks = looks or []
                        looks.append(start + i)
            start += count
        return looks

    cdef bint _add_one(
        self, Cursor cursor, Entries changes, Py_ssize_t i, Page* likely, Entries displaced
    ) except -1:
        """Log change i, unless it deletes a code that is not there, and say whether it was."""
        cdef Span code = key_at(changes, i)
        cdef Overlay overlay = self.log.waiting(cursor)
        cdef Item* item = NULL if overlay is None else overlay.get(code)
        cdef Found found
        cdef bint in_pages
        if item == NULL:
            owner = self.search_from(cursor, code, likely, &found)
            in_pages = found.exact
        else:
            found.exact, in_pages = item.kind != DELETED, item.gain <= 0
            found.kind, found.value = item.kind, item_value(item)
        if found.exact:
            push(displaced, code, found.value, found.kind, entry(changes, i).raw_key_size)
        elif entry(changes, i).kind == DELETED:
            return False
        self.log.write(cursor, code, value_at(changes, i), entry(changes, i).kind, in_pages)
        self.left_waiting += 1
        return True

    cdef int _fold_if_crowded(self, StorageTransaction storage, Span code) except -1:
        """If the waiting writes up to a code, or those from it, are crowded, fold their pages."""
        cdef Cursor cursor = storage.cursor
        cdef Overlay overlay = self.log.overlay
        cdef Run run = self.epoch.run
        cdef Walk walk
        cdef Span first, last
        cdef int direction, i
        if overlay is None or overlay.get(code) == NULL:
            return 0
        cdef Py_ssize_t waiting = overlay.size
        for direction in (-1, 1):
            overlay.seek(code, 1, &walk)
            for i in range(CROWD - 1):
                if walk.item:
                    step(&walk, direction)
            if walk.item == NULL:
                continue
            first, last = code, item_code(walk.item)
            if direction < 0:
                first, last = last, first
            if are_crowded(first, last, run, cursor):
                low, high = bytes_of(first), bytes_of(last)
                try:
                    earlier = run.preceding(cursor, run.locate(cursor, low).name)
                    low = b"" if earlier is None else min(run.bound(earlier), low)
                    bound = run.bound(run.locate(cursor, high))
                except CorruptionError:
                    break  # the sweep folds what it can here, and reports the damage
                self.fold(storage, low, bound and max(bound, high + b"\0"))
                overlay = self.log.overlay
                self.left_waiting -= waiting - (0 if overlay is None else overlay.size)
                break
        return 0

    cpdef bint fold(self, StorageTransaction storage, bytes low, bytes high) except -1:
        """Move the waiting writes in [low, high) into the pages. `high` is None for no bound.

        Those of a damaged page go on waiting. Return whether there were none such.
        """
        cdef Cursor cursor = storage.cursor
        cdef bint is_whole = True
        while changes := self.log.between(cursor, low, high, FOLD_BATCH):
            kept = self.run_writer(storage).apply_round_damage(changes)
            end = changes.key(len(changes) - 1) + b"\0"
            self.log.folded(cursor, low, end, kept)
            low, is_whole = end, is_whole and not kept
        return is_whole

    def sweep(self, storage, Py_ssize_t count):
        """Fold the next `count` waiting writes, in key order. Return whether the sweep ended."""
        cdef Cursor cursor = storage.cursor
        position = self.log.sweep_position(cursor)
        if position is None:
            return True
        cdef Entries changes = self.log.between(cursor, position, None, max(count, 1) + 1)
        end = None
        if changes.count > max(count, 1):
            end = changes.key(changes.count - 1)
            changes.count -= 1
        self.log.swept(cursor, end, self.run_writer(storage).apply_round_damage(changes))
        return end is None

    def batches(self, Cursor cursor not None, Py_ssize_t memory):
        """All entries, in batches of about `memory` bytes."""
        cdef Run run = self.epoch.run
        low = b""
        cdef PageView page = run.locate(cursor, low)
        while page is not None:
            entries = page.unpack(Entries())
            while page.name != run.last and entries.memory < memory:
                page = run.following(cursor, page.name)
                page.unpack(entries)
            high = run.bound(page)
            changes = self.log.between(cursor, low, high)
            entries.merge(0, changes, 0, len(changes), None)
            yield entries
            page, low = run.following(cursor, page.name), high


cdef Entries stretch(Entries changes, Py_ssize_t low, Py_ssize_t high):
    return changes if high - low == changes.count else Entries().extend(changes, low, high)
