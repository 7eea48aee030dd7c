cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._blocks.run cimport Run
from keystore._support.buffer cimport Span
from keystore._types.converter cimport Converter
from keystore.codec._keys.kernel cimport KeyKernel


@cython.final
cdef class Home:
    cdef readonly Run run
    cdef KeyKernel kernel
    cdef object decode_value, load_large

    cdef bytes code(self, bytes key)
    cdef object value(self, Cursor cursor, Span stored, int kind, Converter values)


@cython.final
cdef class Route:
    cdef readonly Home new, old
    cdef readonly bytes watermark
    cdef readonly Converter keys, values

    cdef Home home(self, Span key)
