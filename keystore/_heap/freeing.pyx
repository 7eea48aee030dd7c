"""Giving the heap's space back.

Freeing a value cuts its bytes out of their records. What is left of those is packed together with
its neighbours, if that saves a record. The other values keep their addresses, so no reference
changes.

Cutting out many scattered values would rewrite much of the heap in one commit, which could reuse
none of the pages that it frees. So such a commit only lists the *gaps*, the ranges of
addresses that are free, and later commits cut them out a few at a time. A list of gaps is a sealed
record of varints, two for each gap: its distance from the gap before, and its size.
"""

from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t
from libc.stdlib cimport qsort

cimport cython

from keystore._heap.heap cimport (
    EXTENT_SIZE, HEAD_SIZE, IN_HEAP, KEY_SIZE, NO_ADDRESS, RECORD_SIZE, Extent, HeapWriter,
    Reference, address_of, extent_at,
)
from keystore._storage.cursor cimport Record
from keystore._support.buffer cimport (
    Buffer, Span, append_varint, bytes_of, contents, room, span_of, take_varint,
)
from keystore._support.seal cimport SEAL_SIZE, seal

from keystore._errors import CorruptionError
from keystore._support.report import report_failure
from keystore._support.seal import unseal

cdef extern from *:
    # A list's key has its first gap's address, less this. So the lists lie before the records.
    const uint64_t LISTS "0x4000000000000000ULL"
    const uint64_t MAX_LISTED "0x7FFFFFFFFULL"  # the largest varint

cdef enum:
    CAPACITY = RECORD_SIZE - HEAD_SIZE - EXTENT_SIZE
    NEIGHBOURS = 6  # that are packed with a thinned record
    MAX_GROUP = 256  # records that are replaced at once
    FEW_GAPS = 4  # are always cut out at once
    DELETIONS_PER_PAGE = 100  # deleting so many records writes about as much as storing one
    GAP_BATCH = 10_000


cdef struct Gap:
    uint64_t start, stop


cdef int by_address(const void* a, const void* b) noexcept nogil:
    """Orders gaps and extents, which both begin with their address."""
    return ((<uint64_t*>a)[0] > (<uint64_t*>b)[0]) - ((<uint64_t*>a)[0] < (<uint64_t*>b)[0])


@cython.final
cdef class Gaps:
    """Ranges of addresses. Those from `next` up to `end` are still to be dealt with."""

    cdef Buffer memory
    cdef Gap* next
    cdef Gap* end

    def __cinit__(self):
        self.memory = Buffer.__new__(Buffer)

    cdef int add(self, uint64_t start, uint64_t stop) except -1:
        if self.next != self.end and self.end[-1].stop == start:
            self.end[-1].stop = stop
        elif start < stop:
            self.end = <Gap*>room(self.memory, sizeof(Gap)) + 1
            self.next, self.end[-1] = <Gap*>self.memory.data, Gap(start, stop)
            self.memory.size += sizeof(Gap)
        return 0

    cdef Gaps ordered(self):
        """Sorted and joined. None if some overlap."""
        cdef Gaps out = Gaps.__new__(Gaps)
        cdef Py_ssize_t i
        if self.next != self.end:
            qsort(self.next, self.end - self.next, sizeof(Gap), by_address)
        for i in range(self.end - self.next):
            if i and self.next[i].start < self.next[i - 1].stop:
                return None
            out.add(self.next[i].start, self.next[i].stop)
        return out


cdef object missing(Heap heap):
    return CorruptionError(f"{heap.where}: a large value is missing")


@cython.final
cdef class Cutter:
    """Cuts ascending gaps out of the heap, one *group* of adjacent records at a time.

    A strict one raises if a gap's bytes are missing or lie in a damaged record. Any other steps
    round those.
    """

    cdef Heap heap
    cdef StorageTransaction storage
    cdef Gaps gaps
    cdef bint is_strict
    cdef int64_t written, deleted  # pages
    cdef uint64_t first, last  # the addresses of the group's records. `first` is 0 if it has none.
    cdef Record ends[2]  # those two
    cdef Buffer kept  # the group's extents that stay
    cdef Py_ssize_t kept_size  # with their heads
    cdef list owners  # of the records

    def __cinit__(self, Heap heap, StorageTransaction storage, bint is_strict):
        self.heap, self.storage, self.is_strict = heap, storage, is_strict
        self.kept, self.owners = Buffer.__new__(Buffer), []

    cdef inline int64_t cost(self) noexcept:
        """About how many pages the commit must write for what was cut so far."""
        return self.written + self.kept_size // RECORD_SIZE + self.deleted // DELETIONS_PER_PAGE

    cdef int cut(self, Gaps gaps, int64_t budget) except -1:
        """Stop early once the cost reaches the budget."""
        cdef Record record
        cdef int count
        self.gaps = gaps
        while gaps.next != gaps.end and self.cost() < budget:
            if self.first:  # The group goes on if the gap touches the next record too.
                owner = self.heap.step(self.storage.cursor, &self.ends[1], 1, &record)
                if owner is not None and self.address_after(&record) <= gaps.next.start:
                    self.replace_group()
                    continue
            else:
                owner = self.heap.seek(self.storage.cursor, gaps.next.start + 1, -1, &record)
                if owner is None:
                    owner = self.heap.seek(self.storage.cursor, gaps.next.start, 0, &record)
            if owner is None or address_of(&record) >= gaps.next.stop:
                self.skip_to(gaps.next.stop)
                continue
            try:
                count = self.heap.check(&record)
            except CorruptionError as error:
                if self.is_strict:
                    raise
                self.pass_damage(&record, owner, error)
                continue
            if not self.take(&record, count, owner):
                self.skip_to(self.address_after(&record))
                self.replace_group()
            elif len(self.owners) >= MAX_GROUP:
                self.replace_group()
        return self.replace_group()

    cdef int skip_to(self, uint64_t address) except -1:
        """Give up on the gaps' addresses below this one."""
        cdef Gaps gaps = self.gaps
        while gaps.next != gaps.end and gaps.next.start < address:
            if self.is_strict:
                raise missing(self.heap)
            gaps.next.start = min(address, gaps.next.stop)
            gaps.next += gaps.next.start == gaps.next.stop
        return 0

    cdef uint64_t address_after(self, Record* before) except 0:
        """That of the next record, or one above all."""
        cdef Record record
        owner = self.heap.step(self.storage.cursor, before, 1, &record)
        return NO_ADDRESS if owner is None else address_of(&record)

    cdef int pass_damage(self, Record* record, object owner, object error) except -1:
        """Drop a damaged record if the gap covers all that it can hold, and else leave it."""
        cdef uint64_t end = self.address_after(record)
        if self.gaps.next.start <= address_of(record) and end <= self.gaps.next.stop:
            self.join(record, owner)
        else:
            report_failure("the space of some deleted values was not reclaimed", error)
            self.replace_group()
        return self.skip_to(end)

    cdef bint take(self, Record* record, int count, object owner) except -1:
        """Add a record to the group without the gaps' bytes, or return False if it has none."""
        cdef Gaps gaps = self.gaps
        cdef const uint8_t* data = NULL
        cdef uint64_t at, end, stop
        cdef Py_ssize_t before = self.kept.size, size_before = self.kept_size
        cdef bint is_touched = False
        cdef Extent extent
        cdef int i
        for i in range(count):
            extent = extent_at(record, i, &data)
            at, end = extent.address, extent.address + extent.data.size
            self.skip_to(at)
            while at < end:
                if gaps.next == gaps.end or gaps.next.start > at:
                    stop = end if gaps.next == gaps.end else min(end, gaps.next.start)
                    self.keep(at, Span(extent.data.data + (at - extent.address), stop - at))
                else:
                    gaps.next.start = stop = min(end, gaps.next.stop)
                    gaps.next += stop == gaps.next.stop
                    is_touched = True
                at = stop
        if not is_touched:
            self.kept.size, self.kept_size = before, size_before
            return False
        self.join(record, owner)
        self.deleted += (record.value.size + 4095) // 4096
        return True

    cdef int join(self, Record* record, object owner) except -1:
        if not self.first:
            self.first, self.ends[0] = address_of(record), record[0]
        self.last, self.ends[1] = address_of(record), record[0]
        self.owners.append(owner)
        return 0

    cdef int keep(self, uint64_t address, Span data) except -1:
        cdef Extent* extent = <Extent*>room(self.kept, sizeof(Extent))
        extent.address, extent.data = address, data
        self.kept.size += sizeof(Extent)
        self.kept_size += EXTENT_SIZE + data.size
        return 0

    cdef int find_neighbours(
        self, int direction, Py_ssize_t wanted, Record* records, Py_ssize_t* spare
    ) except -1:
        """Find records on one side, and how many bytes the first 0, 1, ... of them have spare."""
        cdef Record* record = self.ends + (direction > 0)
        cdef uint64_t address
        cdef int count = 0
        spare[0] = 0
        while count < NEIGHBOURS and spare[count] < wanted:
            owner = self.heap.step(self.storage.cursor, record, direction, records + count)
            if owner is None or records[count].value.size > RECORD_SIZE:
                break
            record = records + count
            address = address_of(record)
            # A record that a gap touches is left for the next group.
            if direction > 0 and self.gaps.next != self.gaps.end:
                if self.gaps.next.start < address + records[count].value.size:
                    break
            self.owners.append(owner)
            spare[count + 1] = spare[count] + RECORD_SIZE - records[count].value.size
            count += 1
        return count

    cdef int add_neighbours(self) except -1:
        """Extend the group by the fewest records that have room for its last, partly full one."""
        cdef Record records[2][NEIGHBOURS]
        cdef Py_ssize_t spare[2][NEIGHBOURS + 1]
        cdef Py_ssize_t wanted = self.kept_size % CAPACITY + EXTENT_SIZE
        cdef int earlier = self.find_neighbours(-1, wanted, records[0], spare[0])
        cdef int later = self.find_neighbours(1, wanted, records[1], spare[1])
        cdef int total, i, j
        for total in range(1, min(earlier + later, NEIGHBOURS) + 1):
            for i in range(max(0, total - later), min(earlier, total) + 1):
                if spare[0][i] + spare[1][total - i] >= wanted + EXTENT_SIZE * total:
                    for j in range(i):
                        self.first = self.add_whole(&records[0][j])
                    for j in range(total - i):
                        self.last = self.add_whole(&records[1][j])
                    return 0
        return 0

    cdef uint64_t add_whole(self, Record* record) except 0:
        cdef const uint8_t* data = NULL
        cdef Extent extent
        cdef int i
        for i in range(self.heap.check(record)):
            extent = extent_at(record, i, &data)
            self.keep(extent.address, extent.data)
        self.deleted += 1
        return address_of(record)

    cdef int replace_group(self) except -1:
        if not self.first:
            return 0
        cdef HeapWriter writer = HeapWriter.__new__(HeapWriter, self.storage, self.heap, None)
        if self.kept_size:
            try:
                self.add_neighbours()
            except CorruptionError as error:
                report_failure("large values were packed round a damaged record", error)
        self.storage.delete_range(self.heap.key(self.first), self.heap.key(self.last) + b"\0")
        cdef Extent* kept = <Extent*>self.kept.data
        cdef Py_ssize_t count = self.kept.size // sizeof(Extent), i
        if count:
            qsort(kept, count, sizeof(Extent), by_address)
        for i in range(count):
            writer.add(kept[i].address, kept[i].data)
        writer.close()
        self.written += 1 + (self.kept_size + CAPACITY - 1) // CAPACITY  # with a page of the tree
        self.first = self.kept.size = self.kept_size = 0
        del self.owners[:]
        return 0


cpdef free(Heap heap, StorageTransaction storage, list references, bint may_wait=False):
    """Free values. Raises `CorruptionError` if one is missing, or touches a damaged record.

    With `may_wait` their space may be left for `reclaim`, so that this commit writes little.
    """
    cdef Gaps gaps = Gaps.__new__(Gaps)
    cdef Reference r
    for reference in references:
        heap.parse(span_of(<bytes?>reference), &r)
        if r.address >= IN_HEAP:
            gaps.add(r.address, r.address + r.size)
        else:
            storage.delete(heap.key(r.address))
    if (gaps := gaps.ordered()) is None:
        raise missing(heap)
    if may_wait and gaps.end - gaps.next > FEW_GAPS:
        require(heap, storage, gaps)
        store_lists(heap, storage, gaps)
    else:
        (<Cutter>Cutter.__new__(Cutter, heap, storage, True)).cut(gaps, INT64_MAX)


cdef int require(Heap heap, StorageTransaction storage, Gaps gaps) except -1:
    """Raise unless all bytes of the gaps are there, in sound records."""
    cdef const uint8_t* data = NULL
    cdef uint64_t at, before
    cdef Py_ssize_t gap
    cdef Record record
    cdef Extent extent
    cdef int i
    for gap in range(gaps.end - gaps.next):
        at = gaps.next[gap].start
        while at < gaps.next[gap].stop:
            owner, before = heap.seek(storage.cursor, at + 1, -1, &record), at
            for i in range(0 if owner is None else heap.check(&record)):
                extent = extent_at(&record, i, &data)
                if at - extent.address < <uint64_t>extent.data.size:
                    at = extent.address + extent.data.size
            if at == before:
                raise missing(heap)
    return 0


cdef int store_lists(Heap heap, StorageTransaction storage, Gaps gaps) except -1:
    cdef Buffer body = Buffer.__new__(Buffer)
    cdef uint64_t at, size
    while gaps.next != gaps.end:
        at, body.size = gaps.next.start, 0
        name = heap.key(at - LISTS)
        if storage.cursor.get(name) is not None:  # The value was freed before.
            raise missing(heap)
        while gaps.next != gaps.end and SEAL_SIZE + body.size + 10 <= RECORD_SIZE:
            if gaps.next.start - at > MAX_LISTED:
                break
            size = min(gaps.next.stop - gaps.next.start, MAX_LISTED)
            append_varint(body, gaps.next.start - at)
            append_varint(body, size)
            gaps.next.start = at = gaps.next.start + size
            gaps.next += at == gaps.next.stop
        storage.put(name, seal(name, bytes_of(contents(body))))
    return 0


cdef Gaps read_list(Heap heap, bytes name, bytes record):
    what = f"{heap.where}: list {name.hex()} of deleted large values"
    cdef bytes body = unseal(name, record, what)
    cdef const uint8_t* at = span_of(body).data
    cdef const uint8_t* end = at + len(body)
    cdef Gaps gaps = Gaps.__new__(Gaps)
    cdef uint64_t address = LISTS + int.from_bytes(name[-8:], "big") if len(name) == KEY_SIZE else 0
    cdef Py_ssize_t distance, size
    while at < end:
        distance = take_varint(&at, end)
        size = take_varint(&at, end)
        if distance < 0 or size <= 0 or not IN_HEAP <= address < IN_HEAP + LISTS:
            raise CorruptionError(f"{what} is malformed")
        gaps.add(address + distance, address + distance + size)
        address += distance + size
    return gaps


cdef tuple first_list(Heap heap, StorageTransaction storage):
    found = storage.cursor.at_or_after(heap.key(LISTS))
    return found if found is not None and found[0] < heap.key(IN_HEAP) else None


def has_gaps(Heap heap not None, StorageTransaction storage not None):
    """Whether `reclaim` has anything to do."""
    cdef uint8_t key[KEY_SIZE]
    cdef Record record
    owner = storage.cursor.seek(heap.key_in(LISTS, key), 0, &record)
    return owner is not None and bytes_of(record.key) < heap.key(IN_HEAP)


def reclaim(Heap heap not None, StorageTransaction storage not None, int64_t pages):
    """Cut out listed gaps, writing about so many pages. Return how many pages that frees."""
    cdef Cutter cutter = Cutter(heap, storage, False)
    cdef Gaps gaps
    while cutter.cost() < pages and (found := first_list(heap, storage)) is not None:
        storage.delete(found[0])
        try:
            gaps = read_list(heap, found[0], found[1])
        except CorruptionError as error:
            report_failure("the space of some deleted values was not reclaimed", error)
            continue
        cutter.cut(gaps, pages)
        store_lists(heap, storage, gaps)
    return cutter.deleted - cutter.written


def keep_only(Heap heap not None, StorageTransaction storage not None, spans):
    """Free all but these values, given as (address, stored size) in ascending order.

    A damaged record goes if no value can touch it, and otherwise stays as it is.
    """
    cdef Cutter cutter = Cutter(heap, storage, False)
    cdef Gaps gaps = Gaps()
    cdef uint64_t start = IN_HEAP, address
    cdef bytes unused = heap.prefix  # from where on no record of format 1 is known to be needed
    for address, size in spans:
        if address < IN_HEAP:
            storage.delete_range(unused, heap.key(address))
            unused = heap.key(address) + b"\0"
            continue
        gaps.add(start, max(start, address))
        start = max(start, <uint64_t>min(<object>address + size, NO_ADDRESS))
        if gaps.end - gaps.next >= GAP_BATCH:
            cutter.cut(gaps, INT64_MAX)
            gaps = Gaps()
    gaps.add(start, NO_ADDRESS)
    cutter.cut(gaps, INT64_MAX)
    storage.delete_range(unused, heap.key(IN_HEAP))  # with all lists of gaps


@cython.final
cdef class Audit:
    """Checks that each byte of a heap belongs to one value, or to one listed gap."""

    cdef Heap heap
    cdef uint64_t size, mixed  # the bytes that are accounted for, and a sum over their addresses
    cdef Py_ssize_t records

    def __cinit__(self, Heap heap not None):
        self.heap = heap

    cdef void add_range(self, uint64_t start, uint64_t stop) noexcept:
        self.size += stop - start
        self.mixed += stop * stop * stop - start * start * start

    def add(self, bytes reference not None):
        cdef Reference r
        self.heap.parse(span_of(reference), &r)
        if r.address >= IN_HEAP:
            self.add_range(r.address, r.address + r.size)
        else:
            self.records += 1

    def finish(self, StorageTransaction storage not None):
        """Once all references are added, check the heap's records and return their number."""
        cdef Heap heap = self.heap
        cdef Audit held = Audit(heap)
        cdef const uint8_t* data = NULL
        cdef uint64_t end = 0
        cdef Record record
        cdef Extent extent
        cdef Gaps gaps
        cdef Py_ssize_t i
        for name, stored in storage.between(heap.key(LISTS), heap.key(IN_HEAP)):
            gaps = read_list(heap, name, stored)
            for i in range(gaps.end - gaps.next):
                self.add_range(gaps.next[i].start, gaps.next[i].stop)
            self.records += 1
        owner = heap.seek(storage.cursor, IN_HEAP, 0, &record)
        while owner is not None:
            if address_of(&record) < end:
                raise CorruptionError(f"{heap.where}: its large values are out of order")
            for i in range(heap.check(&record)):
                extent = extent_at(&record, i, &data)
                end = extent.address + extent.data.size
                held.add_range(extent.address, end)
            self.records += 1
            owner = heap.step(storage.cursor, &record, 1, &record)
        if held.size != self.size:
            raise CorruptionError(
                f"{heap.where} has {held.size:,} bytes of large values, "
                f"but its entries refer to {self.size:,}"
            )
        if held.mixed != self.mixed:
            raise CorruptionError(f"{heap.where}: its entries refer to the wrong large values")
        return self.records
