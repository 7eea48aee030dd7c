"""A table's heap of large values. In place of such a value, its entry holds a *reference*:

    address (8 bytes), stored size, raw size, CRC-32C of the address's key and the value (4 each)

Values lie end to end at addresses that are never used twice, and are cut into records that each
fill a page, so no size wastes space. A record's key is that of its first address, and it holds

    seal        4 bytes: CRC-32C of the key, the count and the extents
    count       2 bytes
    extents     each an address (8 bytes) and a size (2), with gaps where values were deleted
    data        the extents' bytes, which the values' own checksums cover

All numbers are little-endian, except an address within a key. Addresses have their top bit set.
Without it, a reference is one of format 1, where the value is the whole record of that key.
"""

import struct

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t
from libc.string cimport memcmp, memcpy

cimport cython

from keystore._storage.cursor cimport Record
from keystore._support.buffer cimport (
    append, bytes_of, load_le32, load_le64, room, span_of, store_be64, store_le32,
    store_le64,
)
from keystore._support.seal cimport SEAL_SIZE, checksum

from keystore._errors import CorruptionError
from keystore._storage.records import PAGE
from keystore._tables import layout

cdef enum:
    HEAD_SIZE = SEAL_SIZE + 2
    EXTENT_SIZE = 10
    PREFIX_SIZE = 5
    KEY_SIZE = PREFIX_SIZE + 8

cdef extern from *:
    const uint64_t IN_HEAP "0x8000000000000000ULL"

cdef Py_ssize_t RECORD_SIZE = PAGE
cdef object REFERENCE = struct.Struct("<QIII")

# How many records before and after a thinned one may be packed with it, if that saves one.
cdef int EARLIER = 2, LATER = 4


cdef inline Py_ssize_t load_le16(const uint8_t* at) noexcept:
    return at[0] | at[1] << 8


def raw_size(bytes reference not None):
    return int.from_bytes(reference[12:16], "little")


def heap_size(bytes reference not None):
    """The bytes that a value takes in the heap's extents, or None if it has a record of its own."""
    address, size, _, _ = REFERENCE.unpack(reference)
    return size if address >= IN_HEAP else None


@cython.final
cdef class Heap:
    def __cinit__(self, table, str where not None):
        self._prefix, self._where = layout.large_values_prefix(table), where

    cdef bytes _key(self, uint64_t address):
        cdef uint8_t key[KEY_SIZE]
        memcpy(key, span_of(self._prefix).data, PREFIX_SIZE)
        store_be64(key + PREFIX_SIZE, address)
        return bytes_of(Span(&key[0], KEY_SIZE))

    cdef tuple _parse_reference(self, bytes reference):
        if len(reference) != REFERENCE.size:
            raise CorruptionError(f"{self._where}: a large value's reference is malformed")
        return REFERENCE.unpack(reference)

    cdef int _count_extents(self, Span name, Span record) except -1:
        """Check a record's head. Its extents' sizes are still to be held against its length."""
        if name.size != KEY_SIZE or memcmp(name.data, span_of(self._prefix).data, PREFIX_SIZE):
            raise CorruptionError(f"{self._where}: a large value is missing")
        cdef int count = load_le16(record.data + SEAL_SIZE) if record.size >= HEAD_SIZE else 0
        cdef Py_ssize_t size = HEAD_SIZE + EXTENT_SIZE * count
        if size > record.size or load_le32(record.data) != checksum(
            name, Span(record.data + SEAL_SIZE, size - SEAL_SIZE)
        ):
            raise CorruptionError(
                f"{self._where}: large value record {bytes_of(name).hex()} fails its checksum"
            )
        return count

    cdef list _pieces(self, bytes name, bytes record):
        """A record's extents, each as its address and bytes."""
        cdef int count = self._count_extents(span_of(name), span_of(record)), i
        cdef Py_ssize_t at = HEAD_SIZE + EXTENT_SIZE * count, size
        cdef const uint8_t* extent
        pieces = []
        for i in range(count):
            extent = span_of(record).data + HEAD_SIZE + EXTENT_SIZE * i
            size = load_le16(extent + 8)
            pieces.append((load_le64(extent), record[at : at + size]))
            at += size
        if at != len(record) or not count:
            raise CorruptionError(f"{self._where}: large value record {name.hex()} is malformed")
        return pieces

    cdef bytes _gather(self, Cursor cursor, uint64_t address, Py_ssize_t size):
        """The bytes at an address, or None if some are missing."""
        if size > 64 * RECORD_SIZE and self._gather(cursor, address + size - 1, 1) is None:
            return None  # before a damaged size takes gigabytes
        cdef bytes out = PyBytes_FromStringAndSize(NULL, size)
        cdef bytes after = self._key(address + 1)
        cdef Py_ssize_t done = 0, before, at, length, taken
        cdef uint64_t skipped
        cdef const uint8_t* extent
        cdef Record record
        cdef int count, i
        owner = cursor.seek(span_of(after), -1, &record)
        while owner is not None:
            count, before = self._count_extents(record.key, record.value), done
            at = HEAD_SIZE + EXTENT_SIZE * count
            for i in range(count):
                extent = record.value.data + HEAD_SIZE + EXTENT_SIZE * i
                skipped, length = address + done - load_le64(extent), load_le16(extent + 8)
                if at + length > record.value.size:
                    return None
                if skipped < <uint64_t>length:
                    taken = min(length - <Py_ssize_t>skipped, size - done)
                    memcpy(PyBytes_AS_STRING(out) + done, record.value.data + at + skipped, taken)
                    done += taken
                at += length
            if done == size:
                return out
            if done == before:
                break
            owner = cursor.seek(record.key, 1, &record)
        return None

    cpdef bytes load(self, Cursor cursor, bytes reference):
        cdef uint64_t address
        cdef Py_ssize_t size
        address, size, _, expected = self._parse_reference(reference)
        cdef bytes key = self._key(address)
        cdef bytes stored = (
            self._gather(cursor, address, size) if address & IN_HEAP else cursor.get(key)
        )
        if stored is None:
            raise CorruptionError(f"{self._where}: large value {address & ~IN_HEAP} is missing")
        if len(stored) != size or checksum(span_of(key), span_of(stored)) != expected:
            raise CorruptionError(
                f"{self._where}: large value {address & ~IN_HEAP} fails its checksum"
            )
        return stored

    def free(self, records, list references not None):
        gaps = []
        for reference in references:
            address, size, _, _ = self._parse_reference(reference)
            if address >= IN_HEAP:
                gaps.append((address, address + size))
            else:
                records.delete(self._key(address))
        gaps.sort(reverse=True)
        while gaps:
            name, record = records.cursor.before(self._key(gaps[-1][0]) + b"\0") or (b"", b"")
            first = gaps[-1]
            kept = without(self._pieces(name, record), gaps)
            if gaps and gaps[-1] == first:
                raise CorruptionError(f"{self._where}: a large value is missing")
            records.delete(name)
            if kept:
                self._put_back(records, name, kept)

    def _put_back(self, records, bytes name, list kept):
        """Store what is left of a record, together with its neighbours if that saves one."""
        cursor = records.cursor
        earlier = self._neighbours(cursor.before, name, EARLIER)[::-1]
        later = self._neighbours(cursor.after, name, LATER)
        size = sum([len(record) for _, record in earlier + later])
        size += sum([EXTENT_SIZE + len(data) for _, data in kept])
        if size <= (RECORD_SIZE - 2 * EXTENT_SIZE) * (len(earlier) + len(later)):
            for name, record in earlier + later:
                kept += self._pieces(name, record)
                records.delete(name)
        cdef HeapWriter writer = HeapWriter(records, self, None)
        for address, data in sorted(kept):
            writer._add(address, span_of(data))
        writer.close()

    def _neighbours(self, move, bytes name, int count):
        found = []
        low, high = self._key(IN_HEAP), self._key(~<uint64_t>0)
        while len(found) < count and (record := move(name)) and low <= record[0] <= high:
            found.append(record)
            name = record[0]
        return found

    def erase(self, records):
        records.delete_range(self._prefix, self._prefix + b"\xff" * 9)

    def measure(self, records):
        """Check the heap's records. Return their number, and the bytes in their extents."""
        count = size = end = 0
        for name, record in records.between(self._key(IN_HEAP), self._prefix + b"\xff" * 9):
            pieces = self._pieces(name, record)
            for address, data in pieces:
                if address < end or name != self._key(pieces[0][0]):
                    raise CorruptionError(f"{self._where}: its large values are out of order")
                size, end = size + len(data), address + len(data)
            count += 1
        return count, size


cdef list without(list pieces, list gaps):
    """Cut gaps out of pieces. `gaps` descends, and loses what was cut."""
    kept = []
    for address, data in pieces:
        end = address + len(data)
        while gaps and address <= gaps[-1][0] < end:
            start, stop = gaps.pop()
            if stop > end:
                gaps.append((end, stop))
            if start > address:
                kept.append((address, data[: start - address]))
            address, data = stop, data[stop - address :]
        if data:
            kept.append((address, data))
    return kept


@cython.final
cdef class HeapWriter:
    """Fills records in address order. Nothing else may use the heap until it is closed."""

    def __cinit__(self, records, Heap heap not None, size):
        """With the heap's `size`, it goes on at the end, and first fills the last record."""
        self._records, self._heap = records, heap
        self._extents, self._data = Buffer(), Buffer()
        if size is None:
            return
        self.size = size
        for name, record in heap._neighbours(records.cursor.before, heap._key(~<uint64_t>0), 1):
            if len(record) < RECORD_SIZE - 2 * EXTENT_SIZE:
                for address, data in heap._pieces(name, record):
                    self._add(address, span_of(data))

    cdef int _add(self, uint64_t address, Span data) except -1:
        cdef Buffer extents = self._extents
        cdef Py_ssize_t spare, size
        cdef uint8_t* last
        cdef bint joins
        while data.size:
            last = room(extents, EXTENT_SIZE) + (-EXTENT_SIZE if extents.size else 0)
            joins = extents.size and load_le64(last) + load_le16(last + 8) == address
            spare = RECORD_SIZE - HEAD_SIZE - extents.size - self._data.size
            spare -= 0 if joins else EXTENT_SIZE
            if spare <= 0:
                self.close()
                continue
            if not joins:
                last = extents.data + extents.size
                store_le64(last, address)
                store_le32(last + 8, 0)
                extents.size += EXTENT_SIZE
            size = min(spare, data.size)
            store_le32(last + 8, load_le16(last + 8) + size)
            append(self._data, Span(data.data, size))
            address, data = address + size, Span(data.data + size, data.size - size)
        return 0

    cpdef bytes store(self, bytes stored, Py_ssize_t raw_size):
        """Add a value, and return its reference."""
        cdef uint64_t address = IN_HEAP | self.size
        cdef bytes key = self._heap._key(address)
        self._add(address, span_of(stored))
        self.size += len(stored)
        crc = checksum(span_of(key), span_of(stored))
        return REFERENCE.pack(address, len(stored), raw_size, crc)

    cpdef close(self):
        """Write the record in the making."""
        if not self._extents.size:
            return
        cdef bytes name = self._heap._key(load_le64(self._extents.data))
        cdef Py_ssize_t head = HEAD_SIZE + self._extents.size
        cdef bytes record = PyBytes_FromStringAndSize(NULL, head + self._data.size)
        cdef uint8_t* out = <uint8_t*>PyBytes_AS_STRING(record)
        store_le32(out + SEAL_SIZE, self._extents.size // EXTENT_SIZE)
        memcpy(out + HEAD_SIZE, self._extents.data, self._extents.size)
        memcpy(out + head, self._data.data, self._data.size)
        store_le32(out, checksum(span_of(name), Span(out + SEAL_SIZE, head - SEAL_SIZE)))
        self._extents.size = self._data.size = 0
        self._records.put(name, record)
