"""A run: the blocks of one epoch, side by side in LMDB. This module finds its way among them.

A block's *name* is its LMDB key. With a tag of 5 bytes whose last bit is 0, a run is

    tag                      an empty sealed record, which marks the start
    tag + bound              a block of the codes below `bound`, and not below the bound before
    tag + stem + label       a block whose bound would be over MAX_BOUND bytes long
    tag with last bit 1      the last block, without a bound. It always exists, and may be empty.

Bounds are the shortest that separate two blocks. Where one would be too long, the name keeps its
first MAX_BOUND bytes, the *stem*, and a label of 8 bytes orders the blocks of that stem. A code
that starts with the stem belongs to the first of them whose last code is not less than it, or else
to the block after them.

Every block that leaves this module has passed its checksum.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.string cimport memcmp, memcpy

cimport cython

from keystore._blocks.block cimport count_entries, find
from keystore._support.seal cimport is_sealed
from keystore._support.buffer cimport bytes_of, span_of

from keystore._errors import CorruptionError


@cython.final
cdef class Run:
    def __cinit__(self, number, str where not None):
        """`where` names the run in errors."""
        self.tag, self.last, self.end = [
            ((0x10 << 32) + 2 * number + i).to_bytes(TAG_SIZE, "big") for i in range(3)
        ]
        self.where = where

    cdef tuple _checked(self, tuple record):
        if record is None:
            raise CorruptionError(f"{self.where}: blocks are missing")
        cdef bytes name = record[0]
        if not is_sealed(name, record[1]):
            raise CorruptionError(f"{self.where}: block {name[:24].hex()} fails its checksum")
        cdef bint bounded = len(name) >= TAG_SIZE and not memcmp(
            span_of(name).data, span_of(self.tag).data, TAG_SIZE
        )
        if not bounded and name != self.last:
            raise CorruptionError(f"{self.where}: blocks are missing near {name[:24].hex()}")
        return record

    cdef tuple _locate(self, Cursor cursor, Span code):
        cdef Py_ssize_t size = min(code.size, <Py_ssize_t>MAX_BOUND)
        cdef bytes probe = PyBytes_FromStringAndSize(NULL, TAG_SIZE + size + 1)
        cdef char* out = PyBytes_AS_STRING(probe)
        memcpy(out, span_of(self.tag).data, TAG_SIZE)
        memcpy(out + TAG_SIZE, code.data, size)
        out[TAG_SIZE + size] = 0  # the least name above a bound equal to the code
        record = self._checked(cursor.at_or_after(probe))
        if size == MAX_BOUND and (<bytes>record[0]).startswith(probe[:-1]):
            return self._search_labels(cursor, probe[:-1], bytes_of(code))
        return record

    cdef tuple _search_labels(self, Cursor cursor, bytes stem, bytes code):
        cdef Found found
        low, high = 0, 256 ** <object>LABEL_SIZE
        best = self._checked(cursor.after(stem + b"\xff" * LABEL_SIZE))
        while low < high:
            middle = (low + high) // 2
            record = cursor.at_or_after(stem + middle.to_bytes(LABEL_SIZE, "big"))
            if record is not None and record[0] == best[0]:
                high = middle
                continue
            name, block = self._checked(record)
            find(span_of(block), span_of(code), &found)
            label = int.from_bytes(name[len(stem):], "big")
            if found.rank < count_entries(span_of(block)):
                best, high = record, middle
            elif label >= middle:
                low = label + 1
            else:
                raise CorruptionError(f"{self.where}: blocks are out of order")
        return best

    cdef tuple lookup(self, Cursor cursor, Span code, Found* found):
        """Search the block where a code belongs. Return (name, block), which `found` points into."""
        record = self._locate(cursor, code)
        find(span_of(record[1]), code, found)
        if not (found.rank or found.exact):
            # Damage that lowered the bound before would lead here too, and hide the key.
            before = self.preceding(cursor, record[0])
            if before is not None and before[0][TAG_SIZE : TAG_SIZE + MAX_BOUND] > bytes_of(code):
                raise CorruptionError(f"{self.where}: LMDB's pages lead a search astray")
        return record

    def locate(self, Cursor cursor not None, bytes code not None):
        """The name and block where a code belongs."""
        cdef Found found
        return self.lookup(cursor, span_of(code), &found)

    cpdef tuple following(self, Cursor cursor, bytes name):
        """The name and block after `name`, or None after the last. After `tag` comes the first."""
        if name == self.last:
            return None
        return self._checked(cursor.after(name))

    cdef tuple step(self, Cursor cursor, bytes name):
        """As `following`, with the number of entries in place of the block."""
        record = self.following(cursor, name)
        return record and (record[0], count_entries(span_of(record[1])))

    cpdef tuple preceding(self, Cursor cursor, bytes name):
        """The name and block before `name`, or None before the first. Before `end` is the last."""
        record = self._checked(cursor.before(name))
        if name == self.end and record[0] != self.last:
            raise CorruptionError(f"{self.where}: the last block is missing")
        return None if record[0] == self.tag else record
