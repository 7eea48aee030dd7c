from libc.stdint cimport uint64_t

cimport cython

from keystore._blocks.index cimport PageIndex
from keystore._blocks.run cimport Run
from keystore._heap.heap cimport Heap
from keystore._log.log cimport SharedLog
from keystore._storage.cursor cimport Cursor
from keystore._support.buffer cimport Buffer, Span
from keystore._types.converter cimport Converter
from keystore.codec._keys.kernel cimport KeyKernel
from keystore.codec._values.stored cimport ValueSnapshot


@cython.final
cdef class Epoch:
    cdef readonly dict fields  # as the table's record has them
    cdef readonly object number, snapshots
    cdef readonly Run run
    cdef readonly SharedLog log
    cdef readonly Heap heap
    cdef readonly KeyKernel kernel
    cdef readonly bint fewest_bits  # how its codes end
    cdef readonly ValueSnapshot coder  # or None
    cdef readonly Py_ssize_t verbatim  # values of up to so many bytes are not coded
    cdef public object review  # that this process has under way, or None
    cdef PageIndex page_index  # the newest that was made of committed pages
    cdef uint64_t searched_rewrites  # the state of the pages that lookups last went to without one,
    cdef Py_ssize_t searches  # and how many did

    cdef Buffer encode(self, bytes key)
    cdef object value(self, Cursor cursor, Span stored, int kind, Converter values)
    cdef bytes unpacked(self, Cursor cursor, Span stored, int kind)
    cpdef bytes raw_value(self, Cursor cursor, bytes stored, int kind)
