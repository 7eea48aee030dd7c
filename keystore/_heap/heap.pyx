"""A table's heap of large values. In place of such a value, its entry holds a *reference*:

    address (8 bytes), stored size, raw size, CRC-32C of the address's key and the value (4 each)

Values lie end to end at addresses that are never used twice, and are cut into records that each
fill a page, so no size wastes space. A record's key is that of its first address, and it holds

    seal        4 bytes: CRC-32C of the key, the count and the extents
    count       2 bytes
    extents     each an address (8 bytes) and a size (2), with gaps where values were deleted
    data        the extents' bytes, which the values' own checksums cover

The middle of a long value goes into *long* records, which fill four pages, unless its commit is
huge. No other value has bytes in those, so damage to one page costs only the values that touch it.

All numbers are little-endian, except an address within a key. Addresses have their top bit set.
Without it, a reference is one of format 1, where the value is the whole record of that key.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.string cimport memcmp, memcpy

cimport cython

from keystore._support.buffer cimport (
    bytes_of, load_le32, prefetch_span, room, span_of, store_be64, store_le32, store_le64,
)
from keystore._support.seal cimport SEAL_SIZE, checksum, extend_checksum

from keystore._errors import CorruptionError
from keystore._support.report import report_failure

cdef enum:
    REFERENCE_SIZE = 20
    # LMDB needs adjacent free pages for a long record. With more pages, or with several sizes,
    # it often finds none and lengthens the file.
    LONG_DATA = RECORD_SIZE + 3 * 4096 - HEAD_SIZE - EXTENT_SIZE
    CHUNK = 2016  # bytes that are copied, and then checksummed while they are in the cache
    AHEAD = 2 * CHUNK

cdef bytes ZERO = b"\0"


def span_of_value(bytes reference not None):
    """The address and the stored size."""
    return int.from_bytes(reference[:8], "little"), int.from_bytes(reference[8:12], "little")


def raw_size(bytes reference not None):
    return int.from_bytes(reference[12:16], "little")


cdef uint32_t copy_and_sum(uint8_t* out, Span piece, Span following, uint32_t summed) noexcept:
    """Meanwhile, fetch the bytes that come next: the piece's own, and then `following`."""
    cdef Py_ssize_t at = 0, size, own, later = 0
    while at < piece.size:
        size = min(piece.size - at, <Py_ssize_t>CHUNK)
        own = max(0, min(size, piece.size - at - <Py_ssize_t>AHEAD))
        prefetch_span(piece.data + at + AHEAD, own)
        if own < size:
            own = following.size - later if at + size == piece.size else size - own
            prefetch_span(following.data + later, min(own, following.size - later))
            later += own
        memcpy(out + at, piece.data + at, size)
        summed = extend_checksum(summed, Span(out + at, size))
        at += size
    return summed


@cython.final
cdef class Heap:
    def __cinit__(self, bytes prefix not None, str where not None):
        if len(prefix) != PREFIX_SIZE:
            raise ValueError("not the prefix of a heap")
        self.prefix, self.where = prefix, where

    cdef Span key_in(self, uint64_t address, uint8_t* out) noexcept:
        memcpy(out, span_of(self.prefix).data, PREFIX_SIZE)
        store_be64(out + PREFIX_SIZE, address)
        return Span(out, KEY_SIZE)

    cpdef bytes key(self, uint64_t address):
        cdef uint8_t key[KEY_SIZE]
        return bytes_of(self.key_in(address, key))

    cdef int parse(self, Span stored, Reference* out) except -1:
        if stored.size == REFERENCE_SIZE:
            memcpy(out, stored.data, REFERENCE_SIZE)
            if out.size and out.address < NO_ADDRESS - out.size:
                return 0
        raise CorruptionError(f"{self.where}: a large value's reference is malformed")

    cdef object seek(self, Cursor cursor, uint64_t address, int direction, Record* out):
        """As `Cursor.seek`, among the heap's records. Their contents are not checked."""
        cdef uint8_t key[KEY_SIZE]
        owner = cursor.seek(self.key_in(address, key), direction, out)
        return owner if owner is not None and self._holds(out) else None

    cdef object step(self, Cursor cursor, const Record* record, int direction, Record* out):
        owner = cursor.step(record, direction, out)
        return owner if owner is not None and self._holds(out) else None

    cdef bint _holds(self, Record* record) noexcept:
        return (
            record.key.size == KEY_SIZE and address_of(record) >= IN_HEAP
            and not memcmp(record.key.data, span_of(self.prefix).data, PREFIX_SIZE)
        )

    cdef int check(self, Record* record) except -1:
        """Check a record's head, and return the number of its extents."""
        cdef Span value = record.value
        cdef int count = load_le16(value.data + SEAL_SIZE) if value.size >= HEAD_SIZE else 0, i
        cdef Py_ssize_t size = HEAD_SIZE + EXTENT_SIZE * count, length
        cdef uint64_t end = address_of(record), address
        cause = "fails its checksum"
        if size <= value.size and load_le32(value.data) == checksum(
            record.key, Span(value.data + SEAL_SIZE, size - SEAL_SIZE)
        ):
            cause = "is malformed"
            for i in range(count):
                address = load_le64(value.data + HEAD_SIZE + EXTENT_SIZE * i)
                length = load_le16(value.data + HEAD_SIZE + EXTENT_SIZE * i + 8)
                if (address < end if i else address != end) or address + length <= address:
                    break
                end, size = address + length, size + length
            else:
                if count and size == value.size:
                    return count
        name = bytes_of(record.key).hex()
        raise CorruptionError(f"{self.where}: large value record {name} {cause}")

    cdef bytes _gather(
        self, Cursor cursor, uint64_t address, Py_ssize_t size, bint skip, uint32_t* summed
    ):
        """The bytes at an address, or None if some are missing. They are added to a checksum.

        With `skip`, the first byte goes into the checksum alone.
        """
        cdef uint32_t ignored = 0
        if size > 1 << 20 and self._gather(cursor, address + size - 1, 1, 0, &ignored) is None:
            return None  # before a damaged size takes gigabytes
        cdef bytes value = PyBytes_FromStringAndSize(NULL, size - skip)
        cdef uint8_t* out = <uint8_t*>PyBytes_AS_STRING(value)
        cdef uint64_t end = address + size, before
        cdef const uint8_t* data = NULL
        cdef Span piece, ahead = Span(NULL, 0)
        cdef Record record, following
        cdef Py_ssize_t skipped
        cdef Extent extent
        cdef int i
        owner = self.seek(cursor, address + 1, -1, &record)
        if owner is not None:  # Its head, and where the value starts if the record has no gaps.
            prefetch_span(record.value.data, 64)
            skipped = min(address - address_of(&record), <uint64_t>record.value.size)
            ahead.size = min(record.value.size - skipped, size, <Py_ssize_t>AHEAD)
            prefetch_span(record.value.data + skipped, ahead.size)
        while owner is not None:
            before, ahead.size = address, 0
            next_owner = self.step(cursor, &record, 1, &following)
            if next_owner is not None and address_of(&following) < end:
                ahead.data = following.value.data
                ahead.size = min(end - address_of(&following) + 64, <uint64_t>AHEAD)
                prefetch_span(ahead.data, 64)
            for i in range(self.check(&record)):
                extent = extent_at(&record, i, &data)
                skipped = address - extent.address
                if address < end and 0 <= skipped < extent.data.size:
                    piece.data = extent.data.data + skipped
                    piece.size = min(extent.data.size - skipped, <Py_ssize_t>(end - address))
                    address += piece.size
                    if skip:
                        summed[0] = extend_checksum(summed[0], Span(piece.data, 1))
                        piece.data, piece.size, skip = piece.data + 1, piece.size - 1, False
                    summed[0] = copy_and_sum(out, piece, ahead, summed[0])
                    out += piece.size
            if address == end:
                return value
            if address == before:
                break
            owner, record = next_owner, following
        return None

    def load(self, Cursor cursor not None, bytes reference not None):
        """The stored value that a reference stands for."""
        return self.read(cursor, span_of(reference), False)

    cdef bytes read(self, Cursor cursor, Span stored, bint after_zero):
        """With `after_zero`, the stored value starts with a zero byte, which is left out."""
        cdef Reference r
        cdef uint8_t room_for_key[KEY_SIZE]
        self.parse(stored, &r)
        cdef Span key = self.key_in(r.address, room_for_key)
        cdef uint32_t summed = checksum(key, Span(key.data, 0))
        cdef bytes value
        if r.address & IN_HEAP:
            value = self._gather(cursor, r.address, r.size, after_zero, &summed)
        elif (value := cursor.get(bytes_of(key))) is not None:
            summed, value = checksum(key, span_of(value)), value[after_zero:]
        if value is None:
            raise CorruptionError(f"{self.where}: large value {r.address & ~IN_HEAP} is missing")
        if len(value) + after_zero != r.size or summed != r.checksum:
            raise CorruptionError(
                f"{self.where}: large value {r.address & ~IN_HEAP} fails its checksum"
            )
        return value

    def reference(self, uint64_t size, bytes stored not None, Py_ssize_t raw_size):
        """What `HeapWriter.store` will return for a value, when the heap has grown to `size`."""
        cdef Reference r = Reference(IN_HEAP | size, len(stored), raw_size, 0)
        cdef uint8_t key[KEY_SIZE]
        r.checksum = checksum(self.key_in(r.address, key), span_of(stored))
        return bytes_of(Span(<const uint8_t*>&r, REFERENCE_SIZE))

    def erase(self, storage):
        storage.delete_range(self.prefix, self.prefix + b"\xff" * 9)


@cython.final
cdef class HeapWriter:
    """Fills records in address order. Nothing else may use the heap until it is closed."""

    def __cinit__(self, StorageTransaction storage not None, Heap heap not None, size):
        """With the heap's `size`, it goes on at the end, and first fills the last record."""
        self._storage, self._heap, self._used, self._owners = storage, heap, HEAD_SIZE, []
        self._extents, self._pieces = Buffer.__new__(Buffer), Buffer.__new__(Buffer)
        if size is None:
            return
        self.size, self._at_end = size, True
        cdef const uint8_t* data = NULL
        cdef Record last
        cdef Extent extent
        cdef int count = 0, i
        try:
            owner = heap.seek(storage.cursor, NO_ADDRESS, -1, &last)
            if owner is not None and last.value.size < RECORD_SIZE - 2 * EXTENT_SIZE:
                count = heap.check(&last)
                self._owners.append(bytes_of(last.value))  # a copy, as the caller may commit
                last.value = span_of(self._owners[0])
        except CorruptionError as error:
            report_failure("new large values were stored beyond a damaged record", error)
        for i in range(count):
            extent = extent_at(&last, i, &data)
            self.add(extent.address, extent.data)

    cdef int add(self, uint64_t address, Span data) except -1:
        """The data must stay where it is until the writer is closed."""
        cdef Py_ssize_t size
        cdef uint8_t* last
        cdef bint joins = False
        while data.size:
            if self._extents.size:
                last = self._extents.data + self._extents.size - EXTENT_SIZE
                joins = load_le64(last) + load_le16(last + 8) == address
                size = RECORD_SIZE - self._used - (0 if joins else EXTENT_SIZE)
            elif data.size >= LONG_DATA and self._at_end and not self._storage.is_huge():
                joins, size = False, LONG_DATA
            else:
                joins, size = False, RECORD_SIZE - HEAD_SIZE - EXTENT_SIZE
            if size <= 0:
                self._write()
                continue
            size = min(size, data.size)
            self._append(address, Span(data.data, size), joins)
            address, data = address + size, Span(data.data + size, data.size - size)
        return 0

    cdef int _append(self, uint64_t address, Span data, bint joins) except -1:
        cdef uint8_t* last = room(self._extents, EXTENT_SIZE)
        if joins:
            last -= EXTENT_SIZE
        else:
            store_le64(last, address)
            store_le32(last + 8, 0)
            self._extents.size += EXTENT_SIZE
            self._used += EXTENT_SIZE
        store_le32(last + 8, load_le16(last + 8) + data.size)
        (<Span*>room(self._pieces, sizeof(Span)))[0] = data
        self._pieces.size += sizeof(Span)
        self._used += data.size
        return 0

    cpdef bytes store(self, bytes stored, Py_ssize_t raw_size, bint after_zero=False):
        """Add a value, and return its reference. `after_zero` puts a zero byte before it."""
        cdef Reference r = Reference(IN_HEAP | self.size, after_zero + len(stored), raw_size, 0)
        cdef Span zero = Span(span_of(ZERO).data, after_zero)
        cdef uint8_t key[KEY_SIZE]
        r.checksum = checksum(self._heap.key_in(r.address, key), zero)
        r.checksum = extend_checksum(r.checksum, span_of(stored))
        self.add(r.address, zero)
        self.add(r.address + after_zero, span_of(stored))
        self._owners.append(stored)
        self.size += r.size
        return bytes_of(Span(<const uint8_t*>&r, REFERENCE_SIZE))

    cdef int _write(self) except -1:
        cdef bytes name = self._heap.key(load_le64(self._extents.data))
        cdef bytes record = PyBytes_FromStringAndSize(NULL, self._used)
        cdef uint8_t* out = <uint8_t*>PyBytes_AS_STRING(record)
        cdef Py_ssize_t at = HEAD_SIZE + self._extents.size, i
        cdef Span* pieces = <Span*>self._pieces.data
        store_le32(out + SEAL_SIZE, self._extents.size // EXTENT_SIZE)
        memcpy(out + HEAD_SIZE, self._extents.data, self._extents.size)
        store_le32(out, checksum(span_of(name), Span(out + SEAL_SIZE, at - SEAL_SIZE)))
        for i in range(self._pieces.size // <Py_ssize_t>sizeof(Span)):
            memcpy(out + at, pieces[i].data, pieces[i].size)
            at += pieces[i].size
        self._extents.size = self._pieces.size = 0
        self._used = HEAD_SIZE
        del self._owners[:]
        self._storage.put(name, record)
        return 0

    cpdef close(self):
        """Write the record in the making."""
        if self._extents.size:
            self._write()
