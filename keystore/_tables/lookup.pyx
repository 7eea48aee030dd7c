"""Finding values by their raw keys."""

from keystore._blocks.page cimport Page
from keystore._blocks.run cimport GROUP
from keystore._blocks.values cimport Found
from keystore._log.overlay cimport Overlay
from keystore._support.interrupts cimport take_turns
from keystore._support.buffer cimport Buffer, Span, contents, span_of
from keystore._tables.epoch_view cimport EpochView
from keystore._tables.view cimport epoch_of
from keystore.codec._keys.kernel cimport LANES

# A buffer that lookups reuse. It is None while in use, so that another thread makes its own.
cdef Buffer spare = None


cdef object lookup(Cursor cursor, TableView view, bytes key, object default, bint want_value):
    """The value of a raw key, or `default`. Without `want_value`, a key that exists gives None."""
    global spare
    cdef EpochView part = epoch_of(view, span_of(key))
    cdef Buffer code = spare if spare is not None else Buffer.__new__(Buffer)
    cdef Found found
    spare, code.size = None, 0
    part.epoch.kernel.encode_into(span_of(key), code, part.epoch.fewest_bits)
    owner = part.find(cursor, contents(code), &found)
    spare = code
    if not found.exact:
        return default
    if not want_value:
        return None
    value = part.epoch.value(cursor, found.value, found.kind, view.schema.values)
    del owner  # `found` pointed into it
    return value


cdef int lookup_many(Cursor cursor, TableView view, list keys, list values) except -1:
    """Add the keys' values to `values`, with None for a missing one. Keys are encoded together."""
    cdef EpochView part = view.new
    cdef Buffer scratch = Buffer.__new__(Buffer)
    cdef Span codes[LANES]
    cdef Py_ssize_t start = 0, count, i
    take_turns()
    if view.old is not None:
        values += [lookup(cursor, view, key, None, True) for key in keys]
        return 0
    while start < len(keys):
        count = min(len(keys) - start, <Py_ssize_t>LANES)
        for i in range(count):
            codes[i] = span_of(<bytes>keys[start + i])
        part.epoch.kernel.encode_spans(codes, count, scratch, part.epoch.fewest_bits)
        i = 0
        while i < count:
            lookup_group(cursor, view, codes + i, min(count - i, <Py_ssize_t>GROUP), values)
            i += GROUP
        start += count
    return 0


cdef int lookup_group(
    Cursor cursor, TableView view, Span* codes, int count, list values
) except -1:
    """Fetch the blocks of several codes before searching any, so that the waits overlap."""
    cdef EpochView part = view.new
    cdef Overlay overlay = part.log.waiting(cursor)
    cdef Page pages[GROUP]
    cdef Found found
    cdef int i
    owners = part.approach(cursor, codes, count, pages)
    for i in range(count):
        if overlay is not None and overlay.get(codes[i]):
            owner = part.find(cursor, codes[i], &found)
        else:
            owner = part.search_from(cursor, codes[i], pages + i, &found)
        values.append(
            part.epoch.value(cursor, found.value, found.kind, view.schema.values)
            if found.exact else None
        )
    del owners
    return 0
