"""Reading a caller's pairs into entries."""

from keystore._blocks.entries cimport DELETED, INLINE, LARGE, Entries, push
from keystore._support.buffer cimport span_of
from keystore._support.interrupts cimport take_turns
from keystore._types.converter cimport Converter

cpdef enum:
    MAX_IN_MEMORY = 4096  # a longer value waits elsewhere while its write is being sorted

cdef enum:
    TURN = 1024  # pairs, after which other threads may run


def name_pair(error, pair):
    """Add to an error's message which of many pairs it is about."""
    if len(error.args) == 1 and isinstance(error.args[0], str):
        is_pair = isinstance(pair, (tuple, list)) and len(pair) == 2
        try:
            shown = repr(pair[0] if is_pair else pair)
        except ValueError:  # an int of too many digits
            return
        shown = shown if len(shown) <= 200 else shown[:200] + "..."
        error.args = (f"{error.args[0]}; in the pair {'of the key ' * is_pair}{shown}",)


def collect(pairs, Entries out not None, Py_ssize_t memory, Converter keys, Converter values, hold):
    """Add pairs to `out` until it takes `memory` bytes. Return whether more may be left.

    Without converters the pairs are bytes already, and a value of None deletes. `hold` takes a
    long value, and gives a short stand-in.
    """
    cdef bytes key, value
    cdef int kind
    for pair in pairs:
        if keys is None:
            key, value = pair
        else:
            try:
                given_key, given_value = pair
                key, value = keys.pack(given_key), values.pack(given_value)
            except (TypeError, ValueError) as error:
                name_pair(error, pair)
                raise
        kind = INLINE
        if value is None:
            kind, value = DELETED, b""
        elif len(value) > MAX_IN_MEMORY:
            kind, value = LARGE, hold(value)
        push(out, span_of(key), span_of(value), kind, len(key))
        if out.count % TURN == 0:
            take_turns()
        if out.arena.size + 80 * out.count >= memory:  # 80 bytes an entry to index and sort it
            return True
    return False
