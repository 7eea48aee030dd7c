"""Finding values by their raw keys."""

from keystore._blocks.page cimport Page
from keystore._blocks.run cimport GROUP
from keystore._blocks.values cimport Found
from keystore._log.overlay cimport Overlay
from keystore._support.buffer cimport Buffer, Span, contents, span_of
from keystore._tables.contents cimport Contents
from keystore._tables.version cimport epoch_of
from keystore.codec._keys.kernel cimport LANES

# None while a lookup uses it, since another thread may come meanwhile.
cdef Buffer spare = None


cdef object lookup(Cursor cursor, Version version, bytes key, object default, bint want_value):
    """Without `want_value`, None stands for the value."""
    global spare
    cdef Contents epoch = epoch_of(version, span_of(key))
    cdef Buffer code = spare if spare is not None else Buffer.__new__(Buffer)
    cdef Found found
    spare, code.size = None, 0
    epoch.home.kernel.encode_into(span_of(key), code, epoch.home.fewest_bits)
    owner = epoch.find(cursor, contents(code), &found)
    spare = code
    if not found.exact:
        return default
    if not want_value:
        return None
    value = epoch.home.value(cursor, found.value, found.kind, version.route.values)
    del owner  # `found` pointed into it
    return value


cdef int lookup_many(Cursor cursor, Version version, list keys, list values) except -1:
    """Add the keys' values to `values`, with None for a missing one. Keys are encoded together."""
    cdef Contents epoch = version.new
    cdef Buffer scratch = Buffer.__new__(Buffer)
    cdef Span codes[LANES]
    cdef Py_ssize_t start = 0, count, i
    if version.old is not None:
        values += [lookup(cursor, version, key, None, True) for key in keys]
        return 0
    while start < len(keys):
        count = min(len(keys) - start, <Py_ssize_t>LANES)
        for i in range(count):
            codes[i] = span_of(<bytes>keys[start + i])
        epoch.home.kernel.encode_spans(codes, count, scratch, epoch.home.fewest_bits)
        i = 0
        while i < count:
            lookup_group(cursor, version, codes + i, min(count - i, <Py_ssize_t>GROUP), values)
            i += GROUP
        start += count
    return 0


cdef int lookup_group(
    Cursor cursor, Version version, Span* codes, int count, list values
) except -1:
    """Fetch the blocks of several codes before searching any, so that the waits overlap."""
    cdef Contents epoch = version.new
    cdef Overlay overlay = epoch.log.waiting(cursor)
    cdef Page pages[GROUP]
    cdef Found found
    cdef int i
    owners = epoch.approach(cursor, codes, count, pages)
    for i in range(count):
        if overlay is not None and overlay.get(codes[i]):
            owner = epoch.find(cursor, codes[i], &found)
        else:
            owner = epoch.search_from(cursor, codes[i], pages + i, &found)
        values.append(
            epoch.home.value(cursor, found.value, found.kind, version.route.values)
            if found.exact else None
        )
    del owners
    return 0
