"""A log's bytes in the store: one stream, cut into sealed records that each fill a page.

Record i holds the bytes from offset i * BODY. Only the last can be shorter, and it grows by being
written again. Keys count down, so the last record lies near the tables' records: a small commit
changes both, and often finds them in one page of the file.
"""

cimport cython

from keystore._storage.cursor cimport Record
from keystore._support.buffer cimport (
    append, bytes_of, compare, contents, room, span_of, store_be64, store_le32,
)
from keystore._support.seal cimport SEAL_SIZE, checksum, is_sealed

from keystore._errors import CorruptionError


@cython.final
cdef class Stream:
    def __cinit__(self, bytes prefix not None, str where not None):
        self._prefix, self.what = prefix, f"{where}: the log"

    cdef bytes _key(self, uint64_t index):
        cdef unsigned char digits[8]
        store_be64(digits, ~index)
        return self._prefix + bytes_of(Span(&digits[0], 8))

    cdef int _add_body(self, Cursor cursor, uint64_t index, Py_ssize_t size, Buffer out) except -1:
        cdef bytes key = self._key(index)
        cdef Record record
        owner = cursor.seek(span_of(key), 0, &record)
        if owner is None or compare(record.key, span_of(key)):
            raise CorruptionError(f"{self.what} is missing a record")
        if not is_sealed(record.key, record.value):
            raise CorruptionError(f"{self.what} fails its checksum")
        if record.value.size != SEAL_SIZE + size:
            raise CorruptionError(f"{self.what} has a record of the wrong length")
        return append(out, Span(record.value.data + SEAL_SIZE, size))

    cdef Span read(self, Cursor cursor, uint64_t start, uint64_t end, Buffer out) except *:
        """The bytes from an offset up to `end`, where the stream must end. They lie in `out`."""
        cdef uint64_t index
        room(out, min(end - start + BODY, <uint64_t>1 << 24))  # a damaged record could ask for more
        for index in range(start // BODY, (end - 1) // BODY + 1):
            self._add_body(cursor, index, min(end - index * BODY, <uint64_t>BODY), out)
        return Span(out.data + out.size - (end - start), end - start)

    cdef int append(
        self, StorageTransaction storage, uint64_t offset, Span data, uint64_t start
    ) except -1:
        """Add bytes at the stream's end, leaving out the records that lie wholly before `start`."""
        cdef Buffer record = Buffer.__new__(Buffer)
        cdef uint64_t index = offset // BODY
        cdef Py_ssize_t held = offset % BODY, size
        cdef Span body
        room(record, SEAL_SIZE + min(held + data.size, <Py_ssize_t>BODY))
        while data.size:
            size = min(data.size, BODY - held)
            if index >= start // BODY:
                record.size = SEAL_SIZE
                if held:
                    self._add_body(storage.cursor, index, held, record)
                append(record, Span(data.data, size))
                key, body = self._key(index), Span(record.data + SEAL_SIZE, held + size)
                store_le32(record.data, checksum(span_of(key), body))
                storage.put(key, bytes_of(contents(record)))
            index, held, data = index + 1, 0, Span(data.data + size, data.size - size)
        return 0

    cdef int drop_before(self, StorageTransaction storage, uint64_t start) except -1:
        """Delete the records that lie wholly before an offset."""
        storage.delete_range(self._key(start // BODY) + b"\0", self._key(0) + b"\0")
        return 0

    def erase(self, StorageTransaction storage not None):
        storage.delete_range(self._prefix, self._key(0) + b"\0")
