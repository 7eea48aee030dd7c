"""Merge sorted changes into a run's pages: which to rewrite, where to cut them, and their names.

Neighbouring pages that all change are a *streak*, and are cut anew so that all but the last are
full. A short streak would leave too much empty that way: one more entry would make two pages of
one. So it takes in a few pages after it, and spreads its entries evenly over them.

Ascending keys and queues change only the ends of a run. There the blocks that no change touches
are copied, and not packed again. Descending keys need their room in the first page, so they leave
all but that one full.
"""

cimport cython

from keystore._blocks.entries cimport DELETED, entry, key_at
from keystore._blocks.journal cimport note, open_slot
from keystore._blocks.page cimport (
    Page, digest_of, draft, named, open_page, unpack_between, unpack_slice,
)
from keystore._blocks.run cimport MAX_BOUND
from keystore._support.buffer cimport Span, compare, span_of
from keystore._support.interrupts cimport take_turns

from keystore._blocks.labels import new_name
from keystore._errors import CorruptionError
from keystore._storage.transaction import PAGE
from keystore._support.report import report_failure
from keystore._support.seal import seal

PAGE_SIZE = PAGE
BLOCK_SIZE = 512  # larger blocks save little space, and a lookup checks and searches a whole one
_WINDOW = 1 << 18  # bytes of unpacked entries, beyond which a streak's first pages are written

cdef double GOOD_FILL = 0.85
cdef double THIN = 0.8  # a page that is less full joins a streak that starts just after it
cdef Span OPEN_END = Span(NULL, 0)

cdef enum:
    NEIGHBOURS = 6  # the most unchanged pages that a streak takes in
    APART = 3  # the most streaks of one write that each get their own slot in the journal
    ANY_SIZE = 1 << 20


cdef class Account:
    """What a table's record keeps of a run's pages."""

    cdef void begin_rewrite(self) noexcept:
        """Count a rewrite, which has a slot of its own in the journal."""
        self.rewrites += 1
        self.is_committed = False
        open_slot(&self.journal, self.rewrites)


@cython.final
cdef class RunWriter:
    """Writes one run within one transaction."""

    def __cinit__(
        self, StorageTransaction storage not None, Run run not None, Account account=None
    ):
        self.storage, self.run, self._account = storage, run, account
        self._page_size, self._block_size = PAGE_SIZE, BLOCK_SIZE
        if account is not None:
            account.begin_rewrite()

    def create(self):
        self.storage.put(self.run.tag, seal(self.run.tag, b""))
        self.replace(self.run.last, Entries())

    def erase(self):
        self.storage.delete_range(self.run.tag, self.run.end)

    cpdef apply(self, Entries changes, Entries displaced=None):
        """Apply changes, whose keys are codes. `displaced` gets the entries replaced or deleted."""
        cdef Py_ssize_t done = 0
        while done < len(changes):
            done = new_streak(self, changes, done, displaced).rewrite()

    cpdef Entries apply_round_damage(self, Entries changes, Entries displaced=None):
        """As `apply`, but leave out and return the changes whose pages cannot be read."""
        cdef Entries left_out = Entries.__new__(Entries)
        cdef Py_ssize_t done = 0
        cdef Streak streak
        while done < len(changes):
            try:
                streak = new_streak(self, changes, done, displaced)
            except CorruptionError as error:
                report_failure(f"{self.storage.path}: writes stay in the log", error)
                left_out.extend(changes, done, done + 1)
                done += 1
            else:
                done = streak.rewrite()
        return left_out

    def take_first(self, Entries out not None):
        """Move the first page's entries to `out`. Return its bound, or None if it was the last."""
        cdef PageView page = self.run.locate(self.storage.cursor, b"")
        page.unpack(out)
        bound = self.run.bound(page)
        self.count(page, -1)
        self.replace(page.name, Entries())
        return bound

    def replace(self, bytes name not None, Entries entries not None):
        """Rewrite a page with only some of its entries.

        This does not take the old page out of the page sum: see `count`.
        """
        if entries.count or name == self.run.last:
            self._put(name, self._draft(entries, 0, ANY_SIZE)[0])
        else:
            self._delete(name)

    cpdef count(self, PageView page, int sign):
        if self._account is not None:
            self._account.page_sum += <uint32_t>sign * digest_of(&page.page)

    cdef tuple _draft(self, Entries entries, Py_ssize_t low, Py_ssize_t size):
        """A page without its name, and the index at which its entries end."""
        cdef uint32_t stamp = 0 if self._account is None else <uint32_t>self._account.rewrites
        return draft(entries, low, size, self._block_size, self.run.number, stamp)

    cdef list _cut(self, Entries entries, Py_ssize_t spread, bint room_first=False):
        """Pack entries into full pages, or evenly if their packed size is given as `spread`.

        With `room_first`, the first page gets the room that is left over, and the rest are full.
        """
        cdef list drafts = []
        cdef Py_ssize_t low = 0, size, left = pages_for(spread, self._page_size) if spread else 0
        while low < entries.count or not drafts:
            if drafts:
                take_turns()
            size = self._page_size
            if room_first:
                size = size if drafts else min(size, spread - (left - 1) * usual_size(size))
            elif spread > 0 and left > 1:
                size = max(min(size, spread // left + size // 64), size // 2)
            page, low = drafted = self._draft(entries, low, size)
            drafts.append(drafted)
            spread, left = spread - len(page), left - 1
        return drafts

    cdef int _put(self, bytes name, bytes drafted) except -1:
        cdef bytes record = named(name, drafted)
        cdef Page page
        self.storage.put(name, record)
        if self._account is not None:
            open_page(span_of(name), span_of(record), self.run.where, &page)
            self._account.page_sum += digest_of(&page)
            note(&self._account.journal, self._account.rewrites, span_of(name))
        return 0

    cdef int _delete(self, bytes name) except -1:
        self.storage.delete(name)
        if self._account is not None:
            note(&self._account.journal, self._account.rewrites, span_of(name))
        return 0

    cdef void _begin_streak(self) noexcept:
        """Give each of the first few streaks its own slot in the journal.

        A queue changes its two ends, and one slot for both would cover all the pages between them.
        """
        self._streaks += 1
        if self._account is not None and 1 < self._streaks <= APART:
            self._account.begin_rewrite()


cdef Streak new_streak(RunWriter writer, Entries changes, Py_ssize_t done, Entries displaced):
    cdef Streak streak = Streak.__new__(Streak)
    streak.writer, streak.storage, streak.run = writer, writer.storage, writer.run
    streak.changes, streak.done, streak.displaced = changes, done, displaced
    streak.entries = Entries.__new__(Entries)
    streak.read_first()
    return streak


@cython.final
@cython.no_gc
cdef class Streak:
    """Neighbouring pages that are rewritten together.

    Of the pages taken so far, only the last still has its record, under `name`. A damaged page is
    never taken, so a streak ends before one.
    """

    cdef RunWriter writer
    cdef StorageTransaction storage
    cdef Run run
    cdef Entries changes, displaced, entries
    cdef Py_ssize_t done  # changes
    cdef Py_ssize_t taken, written  # pages
    cdef bytes name
    cdef bint prepends  # to the run, as descending keys do
    cdef PageView first, earlier  # the page of the first change, and any thin one before it
    cdef Py_ssize_t first_start, first_end  # where `first` starts in `entries`, and its changes end

    cdef int read_first(self) except -1:
        """Read the page of changes[done], and the one before if it is thin. Change nothing yet."""
        cdef Span low = OPEN_END, high = OPEN_END
        cdef PageView earlier
        self.first = self.run.locate(self.storage.cursor, self.changes.key(self.done))
        self.first_end = max(self.end_of(self.first), self.done + 1)
        try:
            earlier = self.run.preceding(self.storage.cursor, self.first.name)
            if earlier is not None and earlier.page.record.size < THIN * self.writer._page_size:
                self.unpack(earlier, OPEN_END, OPEN_END)
                self.earlier = earlier
            elif self.first.name == self.run.last:
                low = key_at(self.changes, self.done)
            self.prepends = earlier is None and self.all_come_first()
            if earlier is None and self.only_deletions_remain():
                high = key_at(self.changes, self.first_end - 1)
        except CorruptionError:
            pass
        self.first_start = self.entries.count
        return self.unpack(self.first, low, high)

    cdef bint all_come_first(self) except -1:
        """Whether all further changes lie below the entries of the first page."""
        cdef Entries lowest = Entries.__new__(Entries)
        if self.first_end < self.changes.count or not self.first.page.count:
            return False
        unpack_slice(&self.first.page, 0, 1, lowest)
        return compare(key_at(self.changes, self.first_end - 1), key_at(lowest, 0)) < 0

    cdef bint only_deletions_remain(self) noexcept:
        """Whether all further changes are deletions in the first page."""
        cdef Py_ssize_t i
        for i in range(self.done, self.first_end):
            if entry(self.changes, i).kind != DELETED:
                return False
        return self.first_end == self.changes.count

    cdef int unpack(self, PageView page, Span low, Span high) except -1:
        """Add a page's entries, or raise if damage would stop the streak from replacing it."""
        self.storage.require_deletable(page.name)
        return unpack_between(&page.page, low, high, self.entries)

    cdef Py_ssize_t rewrite(self) except -1:
        """Return the index of the first change that lies beyond the streak."""
        if self.done:
            take_turns()
        self.writer._begin_streak()
        if self.earlier is not None:
            self.take(self.earlier, 0, self.done)
        self.take(self.first, self.first_start, self.first_end)
        while self.done < self.changes.count:
            take_turns()
            if self.entries.memory > _WINDOW:
                self.write_all_but_last()
            following = self.following(self.name)
            if following is None or not self.take_if_sound(following, True):
                break
        self.finish()
        return self.done

    cdef PageView following(self, bytes name):
        try:
            return self.run.following(self.storage.cursor, name)
        except CorruptionError:
            return None

    cdef bint take_if_sound(self, PageView page, bint only_if_changed) except -1:
        cdef Py_ssize_t start = self.entries.count, end
        try:
            end = self.end_of(page)
            if only_if_changed and end == self.done:
                return False
            self.unpack(page, OPEN_END, OPEN_END)
        except CorruptionError:
            return False
        self.take(page, start, end)
        return True

    cdef Py_ssize_t end_of(self, PageView page) except -1:
        """Where the changes to a page end."""
        cdef bytes bound = self.run.bound(page)
        if bound is None:
            return self.changes.count
        return self.changes.lower_bound(span_of(bound), self.done, self.changes.count)

    cdef int take(self, PageView page, Py_ssize_t start, Py_ssize_t end) except -1:
        """Take a page that was unpacked to `start`, and apply the changes up to `end`."""
        self.entries.merge(start, self.changes, self.done, end, self.displaced)
        self.writer.count(page, -1)
        if self.name is not None:
            self.writer._delete(self.name)
        self.name, self.done = page.name, end
        self.taken += 1
        return 0

    cdef int write_all_but_last(self) except -1:
        cdef list drafts = self.writer._cut(self.entries, 0)[:-1]
        if drafts:
            self.write_before(drafts)
            self.entries = Entries().extend(self.entries, drafts[-1][1], self.entries.count)
        return 0

    cdef int finish(self) except -1:
        if not self.entries.count and self.name != self.run.last:
            return self.writer._delete(self.name)
        cdef list drafts = self.writer._cut(self.entries, 0)
        cdef Py_ssize_t size = 0
        cdef PageView page
        for drafted, _ in drafts:
            size += len(<bytes>drafted)
        if self.prepends and len(drafts) > 1:
            turned = self.writer._cut(self.entries, size, True)
            self.prepends = len(turned) <= len(drafts)
            drafts = turned if self.prepends else drafts
        neighbours = None if self.prepends else self.neighbours(size, len(drafts))
        if neighbours is not None:
            for page in neighbours:
                if not self.take_if_sound(page, False):
                    break
                size += page.page.record.size
            drafts = self.writer._cut(self.entries, 0 if self.name == self.run.last else size)
        last = drafts.pop()[0]
        self.write_before(drafts)
        return self.writer._put(self.name, last)

    cdef list neighbours(self, Py_ssize_t size, Py_ssize_t pages):
        """The pages to spread the streak over, or None if it is to stay as it was cut."""
        cdef double well_filled = GOOD_FILL * self.writer._page_size
        if self.written or size >= well_filled * pages or self.name == self.run.last:
            return None
        cdef bint has_grown = pages > self.taken
        cdef list found = []
        cdef bytes name = self.name
        cdef Py_ssize_t needed
        cdef PageView page
        while len(found) < NEIGHBOURS and (page := self.following(name)) is not None:
            found.append(page)
            name, size = page.name, size + page.page.record.size
            needed = pages_for(size, self.writer._page_size)
            if needed < pages + len(found):
                return found
            if has_grown and size >= well_filled * needed:
                break
        return found if has_grown else None

    cdef int write_before(self, list drafts) except -1:
        cdef bytes bound, name
        for page, high in drafts:
            bound = self.entries.separator(high)
            name = self.run.tag + bound[:MAX_BOUND]
            if len(bound) > MAX_BOUND:
                name, self.name = new_name(self.storage, self.run, name, self.name)
            self.writer._put(name, page)
        self.written += len(drafts)
        return 0


cdef inline Py_ssize_t pages_for(Py_ssize_t size, Py_ssize_t page_size) noexcept:
    return size // usual_size(page_size) + 1


cdef inline Py_ssize_t usual_size(Py_ssize_t page_size) noexcept:
    return page_size - page_size // 32  # pages are seldom full to the last byte
