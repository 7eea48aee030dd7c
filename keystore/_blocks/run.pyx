"""A run: the pages of one epoch, side by side among the records. This module finds its way there.

A page's *name* is its record's key. With a tag of 5 bytes whose last bit is 0, a run is

    tag                      an empty sealed record, which marks the start
    tag + bound              a page of the codes below `bound`, and not below the bound before
    tag + stem + label       a page whose bound would be over MAX_BOUND bytes long
    tag with last bit 1      the last page, without a bound. It always exists, and may be empty.

Bounds are the shortest that separate two pages. Where one would be too long, the name keeps its
first MAX_BOUND bytes, the *stem*, and a label of 8 bytes orders the pages of that stem. A code
that starts with the stem belongs to the first of them whose last code is not less than it, or else
to the page after them.

A method that fills in a `Page` returns its *owner*, an object that keeps the page's memory alive.
The page's directory has then passed its checksum. If there is no such page the owner is None, and
then, as after an error, the `Page` is unchanged.
"""

from libc.stdint cimport uint8_t
from libc.string cimport memcmp, memcpy

cimport cython

from keystore._blocks.entries cimport Entries
from keystore._blocks.page cimport fetch_block, find, open_page
from keystore._support.buffer cimport (
    Buffer, bytes_of, compare, contents, padded, prefetch_span, span_of,
)

from keystore._errors import CorruptionError
from keystore._support.seal import unseal


cdef inline Span stem_of(Span name) noexcept:
    return Span(name.data + TAG_SIZE, min(name.size - TAG_SIZE, <Py_ssize_t>MAX_BOUND))


cdef inline Span name_for(Run run, Span code, uint8_t* out) noexcept:
    """The name after which a code's page comes, unless pages with labels do."""
    cdef Py_ssize_t size = min(code.size, <Py_ssize_t>MAX_BOUND)
    memcpy(out, span_of(run.tag).data, TAG_SIZE)
    memcpy(out + TAG_SIZE, code.data, size)
    return Span(out, TAG_SIZE + size)


@cython.final
cdef class Run:
    def __cinit__(self, number, str where not None):
        """`where` names the run in errors."""
        self.tag, self.last, self.end = [
            ((0x10 << 32) + 2 * number + i).to_bytes(TAG_SIZE, "big") for i in range(3)
        ]
        self.number, self.where = number, where

    cdef object _open(self, Cursor cursor, Span key, int direction, Page* page):
        """Seek, and expect a page of this run. Only going back may meet the start marker."""
        cdef Record record
        owner = cursor.seek(key, direction, &record)
        if direction < 0 and owner is not None and not compare(record.key, span_of(self.tag)):
            unseal(self.tag, bytes_of(record.value), f"{self.where}: the start marker")
            return None
        self._check(owner, &record, page)
        return owner

    cdef int _check(self, object owner, Record* record, Page* page) except -1:
        cdef Page opened
        if owner is None:
            raise CorruptionError(f"{self.where}: pages are missing")
        open_page(record.key, record.value, self.where, &opened)
        cdef bint bounded = record.key.size >= TAG_SIZE and not memcmp(
            record.key.data, span_of(self.tag).data, TAG_SIZE
        )
        if not bounded and compare(record.key, span_of(self.last)):
            near = bytes_of(record.key)[:24].hex()
            raise CorruptionError(f"{self.where}: pages are missing near {near}")
        opened.is_fixed = record.is_fixed
        page[0] = opened
        return 0

    cdef object _search_labels(self, Cursor cursor, Span code, Page* page):
        cdef Found found
        cdef Page tried
        cdef bytes stem = self.tag + bytes_of(Span(code.data, MAX_BOUND))
        cdef bytes key = stem + b"\xff" * LABEL_SIZE
        best = self._open(cursor, span_of(key), 1, page)
        low, high = 0, 256 ** <object>LABEL_SIZE
        while low < high:
            middle = (low + high) // 2
            key = stem + middle.to_bytes(LABEL_SIZE, "big")
            owner = self._open(cursor, span_of(key), 0, &tried)
            if not compare(tried.name, page.name):
                high = middle
                continue
            find(&tried, code, &found)
            label = int.from_bytes(bytes_of(tried.name)[len(stem):], "big")
            if found.rank < tried.count:
                best, high, page[0] = owner, middle, tried
            elif label >= middle:
                low = label + 1
            else:
                raise CorruptionError(f"{self.where}: pages are out of order")
        return best

    cdef object lookup(self, Cursor cursor, Span code, Page* page, Found* found):
        """Search the page where a code belongs. The code must lie in a Buffer."""
        cdef uint8_t probe[TAG_SIZE + MAX_BOUND + 8]
        cdef Page here, before
        owner = self._open(cursor, name_for(self, code, probe), 1, &here)
        if code.size >= MAX_BOUND and not compare(stem_of(here.name), Span(code.data, MAX_BOUND)):
            owner = self._search_labels(cursor, code, &here)
        find(&here, code, found)
        if not (found.rank or found.exact):
            # Damage that lowered the bound before would lead here too, and hide the key.
            earlier = self.previous_page(cursor, here.name, &before)
            if earlier is not None and compare(stem_of(before.name), code) > 0:
                raise CorruptionError(f"{self.where}: the file's index leads a search astray")
        page[0] = here
        return owner

    cdef list approach(self, Cursor cursor, Span* codes, int count, Page* pages):
        """Open the likely page of each code, in stages whose waits for memory overlap.

        Return the owners. A code that `find_fetched` does not meet there still needs `lookup`.
        """
        cdef uint8_t probe[TAG_SIZE + MAX_BOUND + 8]
        cdef Record records[GROUP]
        cdef list owners = []
        cdef int i
        for i in range(count):
            owner = cursor.seek(name_for(self, codes[i], probe), 1, records + i)
            owners.append(owner)
            if owner is not None:
                prefetch_span(records[i].value.data, 192)
        for i in range(count):
            self._check(owners[i], records + i, pages + i)
            fetch_block(pages + i, codes[i])
        return owners

    cdef object next_page(self, Cursor cursor, Span name, Page* page):
        """The page after `name`. After `tag` comes the first."""
        if not compare(name, span_of(self.last)):
            return None
        return self._open(cursor, name, 1, page)

    cdef object previous_page(self, Cursor cursor, Span name, Page* page):
        """The page before `name`. Before `end` is the last."""
        cdef Page opened
        owner = self._open(cursor, name, -1, &opened)
        if not compare(name, span_of(self.end)):
            if owner is None or compare(opened.name, span_of(self.last)):
                raise CorruptionError(f"{self.where}: the last page is missing")
        if owner is not None:
            page[0] = opened
        return owner

    cdef Py_ssize_t distance(self, Cursor cursor, Span low, Span high, Py_ssize_t pages) except -2:
        """How many codes lie in [low, high), or -1 if they reach over more than so many pages.

        A `high` whose data is NULL is no bound.
        """
        cdef Page page, final
        cdef Found found
        if high.data == NULL:
            kept = self.previous_page(cursor, span_of(self.end), &final)
            found.rank = final.count
        else:
            kept = self.lookup(cursor, high, &final, &found)
        cdef Py_ssize_t total = found.rank
        owner = self.lookup(cursor, low, &page, &found)
        total -= found.rank
        while compare(page.name, final.name) < 0:
            pages -= 1
            if pages <= 0:
                return -1
            total += page.count
            owner = self.next_page(cursor, page.name, &page)
        del kept, owner
        return max(total, 0)

    cpdef PageView locate(self, Cursor cursor, bytes code):
        """The page where a code belongs."""
        cdef Buffer sought = padded(span_of(code))
        cdef Page page
        cdef Found found
        owner = self.lookup(cursor, contents(sought), &page, &found)
        return PageView.of(&page, owner)

    cpdef PageView following(self, Cursor cursor, bytes name):
        cdef Page page
        owner = self.next_page(cursor, span_of(name), &page)
        return None if owner is None else PageView.of(&page, owner)

    cpdef PageView preceding(self, Cursor cursor, bytes name):
        cdef Page page
        owner = self.previous_page(cursor, span_of(name), &page)
        return None if owner is None else PageView.of(&page, owner)

    cpdef bytes bound(self, PageView page):
        """The least code that belongs to a later page, or None for the last."""
        if page.name == self.last:
            return None
        stem = page.name[TAG_SIZE : TAG_SIZE + MAX_BOUND]
        if len(page.name) <= TAG_SIZE + MAX_BOUND or not page.page.count:
            return stem
        return max(stem, page.unpack(Entries()).key(page.page.count - 1) + b"\0")
