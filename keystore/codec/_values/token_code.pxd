from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

cimport cython

from keystore._support.buffer cimport Buffer, Span
from keystore.codec._values.tokens cimport Parser, Step

cdef enum:
    MAX_CODE_BITS = 16
    MAX_CLASSES = 255

cdef extern from "keystore/codec/_values/lanes.h":
    ctypedef struct Node:
        uint8_t string[28]
        uint32_t info


cdef struct Coded:
    Span code  # Decoding replaces it by the value, or by NULL if it is damaged.
    Py_ssize_t size  # of the value, from 1 to MAX_CODED
    bint padded  # zero bytes may follow the code


cdef struct Codeword:
    uint16_t token, code
    uint8_t bits


@cython.final
cdef class TokenCode:
    cdef readonly list strings
    cdef readonly Py_ssize_t memory
    cdef int tokens, tables
    cdef list owned
    cdef uint32_t* starts  # of each table's codewords
    cdef Codeword* codewords
    cdef uint16_t* below  # for each table, the one that its escape leads to

    # For decoding
    cdef Node* nodes
    cdef uint16_t* slots

    # For encoding
    cdef Parser parser
    cdef uint64_t* places
    cdef uint32_t mask

    cdef int _read_strings(self, const uint8_t** at, const uint8_t* end) except -1
    cdef int _read_tables(self, const uint8_t** at, const uint8_t* end) except -1
    cdef int _prepare_decoding(self) except -1
    cdef int prepare_encoding(self) except -1
    cdef uint8_t* _encode_part(self, int table, Step* steps, Step* end, uint8_t* out) noexcept
    cdef int encode(self, Span value, Buffer out) except -1
    cdef int decode(self, Coded* values, int count, Buffer scratch) except -1
