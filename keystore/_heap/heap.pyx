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

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.string cimport memcmp, memcpy

cimport cython

from keystore._storage.cursor cimport Record
from keystore._support.buffer cimport (
    append, bytes_of, load_be64, load_le16, load_le32, load_le64, room, span_of, store_be64,
    store_le32, store_le64,
)
from keystore._support.seal cimport SEAL_SIZE, checksum

from keystore._errors import CorruptionError
from keystore._storage.transaction import PAGE

cdef enum:
    HEAD_SIZE = SEAL_SIZE + 2
    EXTENT_SIZE = 10
    PREFIX_SIZE = 5
    KEY_SIZE = PREFIX_SIZE + 8
    REFERENCE_SIZE = 20
    EARLIER = 2  # records before a thinned one that may be packed with it, if that saves one,
    LATER = 4  # and records after it

cdef extern from *:
    const uint64_t IN_HEAP "0x8000000000000000ULL"

cdef Py_ssize_t RECORD_SIZE = PAGE


def raw_size(bytes reference not None):
    return int.from_bytes(reference[12:16], "little")


def heap_size(bytes reference not None):
    """The bytes that a value takes in the heap's extents, or None if it has a record of its own."""
    in_heap = int.from_bytes(reference[:8], "little") >= IN_HEAP
    return int.from_bytes(reference[8:12], "little") if in_heap else None


@cython.final
cdef class Heap:
    def __cinit__(self, bytes prefix not None, str where not None):
        if len(prefix) != PREFIX_SIZE:
            raise ValueError("not the prefix of a heap")
        self._prefix, self._where = prefix, where

    cdef Span _key_in(self, uint64_t address, uint8_t* out) noexcept:
        memcpy(out, span_of(self._prefix).data, PREFIX_SIZE)
        store_be64(out + PREFIX_SIZE, address)
        return Span(out, KEY_SIZE)

    cdef bytes _key(self, uint64_t address):
        cdef uint8_t key[KEY_SIZE]
        return bytes_of(self._key_in(address, key))

    cdef int _parse(self, Span stored, Reference* out) except -1:
        if stored.size != REFERENCE_SIZE:
            raise CorruptionError(f"{self._where}: a large value's reference is malformed")
        memcpy(out, stored.data, REFERENCE_SIZE)
        return 0

    cdef bint _is_heap_record(self, Span name) noexcept:
        if name.size != KEY_SIZE or memcmp(name.data, span_of(self._prefix).data, PREFIX_SIZE):
            return False
        return load_be64(name.data + PREFIX_SIZE) >= IN_HEAP

    cdef int _count_extents(self, Span name, Span record) except -1:
        """Check a record's head. Its extents' sizes are still to be held against its length."""
        if not self._is_heap_record(name):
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

    cdef list _pieces(self, Span name, Span record):
        """A record's extents, each as its address and bytes."""
        cdef int count = self._count_extents(name, record), i
        cdef Py_ssize_t at = HEAD_SIZE + EXTENT_SIZE * count, size
        cdef const uint8_t* extent
        pieces = []
        for i in range(count):
            extent = record.data + HEAD_SIZE + EXTENT_SIZE * i
            size = load_le16(extent + 8)
            if at + size <= record.size:
                pieces.append((load_le64(extent), bytes_of(Span(record.data + at, size))))
            at += size
        if at != record.size or not count:
            raise CorruptionError(
                f"{self._where}: large value record {bytes_of(name).hex()} is malformed"
            )
        return pieces

    cdef bytes _gather(self, Cursor cursor, uint64_t address, Py_ssize_t size):
        """The bytes at an address, or None if some are missing."""
        if size > 64 * RECORD_SIZE and self._gather(cursor, address + size - 1, 1) is None:
            return None  # before a damaged size takes gigabytes
        cdef bytes out = PyBytes_FromStringAndSize(NULL, size)
        cdef uint8_t after[KEY_SIZE]
        cdef Py_ssize_t done = 0, before, at, length, taken
        cdef uint64_t skipped
        cdef const uint8_t* extent
        cdef Record record
        cdef int count, i
        owner = cursor.seek(self._key_in(address + 1, after), -1, &record)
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

    def load(self, Cursor cursor not None, bytes reference not None):
        """The value that a reference stands for."""
        return self.read(cursor, span_of(reference))

    cdef bytes read(self, Cursor cursor, Span stored):
        cdef Reference r
        cdef uint8_t room_for_key[KEY_SIZE]
        self._parse(stored, &r)
        cdef Span key = self._key_in(r.address, room_for_key)
        cdef bytes value = (
            self._gather(cursor, r.address, r.size) if r.address & IN_HEAP
            else cursor.get(bytes_of(key))
        )
        if value is None:
            raise CorruptionError(f"{self._where}: large value {r.address & ~IN_HEAP} is missing")
        if len(value) != r.size or checksum(key, span_of(value)) != r.checksum:
            raise CorruptionError(
                f"{self._where}: large value {r.address & ~IN_HEAP} fails its checksum"
            )
        return value

    def free(self, StorageTransaction storage not None, list references not None):
        cdef Reference r
        cdef Record record
        cdef bytes reference, after
        gaps = []
        for reference in references:
            self._parse(span_of(reference), &r)
            if r.address >= IN_HEAP:
                gaps.append((r.address, <object>r.address + r.size))
            else:
                storage.delete(self._key(r.address))
        gaps.sort(reverse=True)
        while gaps:
            first = gaps[-1]
            after = self._key(min(first[0], ~<uint64_t>0)) + b"\0"
            if (owner := storage.cursor.seek(span_of(after), -1, &record)) is not None:
                kept = without(self._pieces(record.key, record.value), gaps)
            if gaps and gaps[-1] == first:
                raise CorruptionError(f"{self._where}: a large value is missing")
            if kept:
                self._put_back(storage, bytes_of(record.key), kept)
            else:
                storage.delete(bytes_of(record.key))

    cdef int _put_back(self, StorageTransaction storage, bytes name, list kept) except -1:
        """Store what is left of a record, together with its neighbours if that saves one."""
        cdef Record neighbours[EARLIER + LATER]
        cdef Record* record
        cdef Span at
        cdef Py_ssize_t size = sum([EXTENT_SIZE + len(data) for _, data in kept])
        cdef int direction, i
        cdef list owners = [], names = [name]
        for direction in (-1, 1):
            at = span_of(name)
            for i in range(EARLIER if direction < 0 else LATER):
                record = neighbours + len(owners)
                owner = storage.cursor.seek(at, direction, record)
                if owner is None or not self._is_heap_record(record.key):
                    break
                owners.append(owner)
                at, size = record.key, size + record.value.size
        if size <= (RECORD_SIZE - 2 * EXTENT_SIZE) * len(owners):
            for i in range(len(owners)):
                kept += self._pieces(neighbours[i].key, neighbours[i].value)
                names.append(bytes_of(neighbours[i].key))
        kept.sort()
        first = self._key(kept[0][0])
        for name in names:
            if name != first:  # which is about to be replaced
                storage.delete(name)
        cdef HeapWriter writer = HeapWriter(storage, self, None)
        for address, data in kept:
            writer._add(address, span_of(data))
        writer.close()
        return 0

    def erase(self, storage):
        storage.delete_range(self._prefix, self._prefix + b"\xff" * 9)

    def measure(self, storage):
        """Check the heap's records. Return their number, and the bytes in their extents."""
        count = size = end = 0
        for name, record in storage.between(self._key(IN_HEAP), self._prefix + b"\xff" * 9):
            pieces = self._pieces(span_of(name), span_of(record))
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

    def __cinit__(self, StorageTransaction storage not None, Heap heap not None, size):
        """With the heap's `size`, it goes on at the end, and first fills the last record."""
        self._storage, self._heap = storage, heap
        self._extents, self._data = Buffer(), Buffer()
        if size is None:
            return
        self.size = size
        cdef Record last
        cdef bytes end = heap._key(~<uint64_t>0)
        owner = storage.cursor.seek(span_of(end), -1, &last)
        if owner is not None and heap._is_heap_record(last.key):
            if last.value.size < RECORD_SIZE - 2 * EXTENT_SIZE:
                for address, data in heap._pieces(last.key, last.value):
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
        cdef Reference r = Reference(IN_HEAP | self.size, len(stored), raw_size, 0)
        cdef uint8_t key[KEY_SIZE]
        r.checksum = checksum(self._heap._key_in(r.address, key), span_of(stored))
        self._add(r.address, span_of(stored))
        self.size += len(stored)
        return bytes_of(Span(<const uint8_t*>&r, REFERENCE_SIZE))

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
        self._storage.put(name, record)
