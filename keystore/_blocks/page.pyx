"""A page: a few blocks and their directory, in a record that fills one page of the file.

Small records would leave the file's pages half empty as those split. One of this size gets a page
to itself, so we decide how full it is. A lookup checks and reads only the directory and one block.

    seal        4 bytes: CRC-32C of the directory, and then of the page's name
    directory:
      blocks    1 byte
      marker    the byte 0x41, which a block of format 1 never has in this place
      origin    the number of the run, and a stamp that is higher in later versions of a page, in
                4 bytes each. Only salvage reads them. Format 2 has none, and the marker 0x40.
      prefix    varint size, then the bytes that all blocks' first codes start with
      rows      a block: three numbers of 2 bytes, little-endian. Where it starts, after the
                directory; the entries up to its end; and where its part of `firsts` ends
      firsts    each block's first code, without the prefix
    blocks      each a seal of 4 bytes, and then what block.pyx describes
    padding     8 zero bytes, so that a word can be read from any byte of a block

A block's seal goes on from the directory's checksum, with the block's number as a byte and then its
contents. The last block's seal covers the padding too. A page without blocks ends after `prefix`.
"""

from libc.stdint cimport uint64_t
from libc.string cimport memset

cimport cython

from keystore._blocks cimport block, legacy
from keystore._blocks.block cimport MAX_COUNT, Block
from keystore._blocks.entries cimport PACKED, entry, finish_entry, key_at, value_at
from keystore._blocks.values cimport malformed, varint_size
from keystore._support.buffer cimport (
    Buffer, append, append_varint, bytes_of, compare, contents, first_word, load_le16, load_le32,
    padded, prefetch_span, room, shared_prefix, span_of, store_le32, take_varint,
)
from keystore._support.seal cimport SEAL_SIZE, checksum, extend_checksum

from keystore._errors import CorruptionError
from keystore._support.seal import seal

cdef extern from *:
    bint unlikely(bint) noexcept

cdef enum:
    OLD_MARKER = 0x40
    MARKER = 0x41
    ORIGIN_SIZE = 8
    HEAD_SIZE = SEAL_SIZE + 2
    ROW_SIZE = 6
    START = 0  # the columns of a row
    ENTRIES = 2
    FIRST_END = 4
    PADDING = 8
    MAX_BLOCKS = 255
    MAX_OFFSET = 65535
    MAX_UNPACKED = 1 << 18  # bytes of codes: long ones that differ only at the end pack very well
    SHORT_CODE = 64  # bytes. A block that starts with one cannot unpack to very much.
    FEW = 4  # entries that a page may hold whatever they unpack to


# Reading

cdef inline Py_ssize_t column(Page* page, int i, int which) noexcept:
    """A number in row i, or 0 before the first row."""
    return 0 if i < 0 else load_le16(page.rows + ROW_SIZE * i + which)


cdef int damaged(Page* page) except -1:
    name = bytes_of(page.name)[:24].hex()
    raise CorruptionError(f"{<str>page.where}: page {name} fails its checksum")


cdef int open_page(Span name, Span record, str where, Page* page) except -1:
    """Check a page's directory. `page` serves for as long as the arguments live."""
    cdef const uint8_t* end = record.data + record.size
    cdef const uint8_t* at = record.data + HEAD_SIZE
    page.name, page.record, page.where = name, record, <PyObject*>where
    if record.size < HEAD_SIZE:
        damaged(page)
    prefetch_span(record.data + 64, 128)
    cdef uint32_t sealed = load_le32(record.data)
    if record.data[SEAL_SIZE + 1] == MARKER and record.size >= HEAD_SIZE + ORIGIN_SIZE:
        at += ORIGIN_SIZE
    elif record.data[SEAL_SIZE + 1] != OLD_MARKER:
        page.blocks, page.count = -1, record.data[SEAL_SIZE]
        if sealed != checksum(name, Span(record.data + SEAL_SIZE, record.size - SEAL_SIZE)):
            damaged(page)
        return 0
    page.blocks = record.data[SEAL_SIZE]
    page.prefix.size = take_varint(&at, end)
    if page.prefix.size < 0 or page.prefix.size + ROW_SIZE * page.blocks > end - at:
        damaged(page)
    page.prefix.data, page.rows = at, at + page.prefix.size
    at = page.rows + ROW_SIZE * page.blocks
    page.firsts = Span(at, column(page, page.blocks - 1, FIRST_END))
    if page.firsts.size + (PADDING if page.blocks else 0) > end - at:
        damaged(page)
    at += page.firsts.size
    page.body = Span(at, end - at)
    page.count = column(page, page.blocks - 1, ENTRIES)
    page.seed = extend_checksum(0, Span(record.data + SEAL_SIZE, at - record.data - SEAL_SIZE))
    if sealed != extend_checksum(page.seed, name) or (not page.blocks and at != end):
        damaged(page)
    return 0


cdef inline int first_code(Page* page, int i, Span* rest) except -1:
    cdef Py_ssize_t start = column(page, i - 1, FIRST_END), end = column(page, i, FIRST_END)
    if not start <= end <= page.firsts.size:
        malformed()
    rest[0] = Span(page.firsts.data + start, end - start)
    return 0


cdef inline uint32_t block_seal(uint32_t seed, uint8_t number, Span data) noexcept:
    return extend_checksum(extend_checksum(seed, Span(&number, 1)), data)


cdef inline int open_block(Page* page, int i, Block* out) except -1:
    cdef bint last = i == page.blocks - 1
    cdef Py_ssize_t start = column(page, i, START) + SEAL_SIZE
    cdef Py_ssize_t end = page.body.size - PADDING if last else column(page, i + 1, START)
    if not start <= end <= page.body.size - PADDING:
        damaged(page)
    out.data, out.prefix = Span(page.body.data + start, end - start), page.prefix
    out.count = column(page, i, ENTRIES) - column(page, i - 1, ENTRIES)
    first_code(page, i, &out.rest)
    cdef Span covered = Span(out.data.data, out.data.size + PADDING * last)
    if load_le32(out.data.data - SEAL_SIZE) != block_seal(page.seed, i, covered):
        damaged(page)
    return 0


cdef inline int blocks_up_to(Page* page, Span code) except -1:
    """How many blocks have a first code that is not above `code`."""
    cdef Py_ssize_t shared = shared_prefix(code, page.prefix)
    cdef Span rest = Span(code.data + shared, code.size - shared), first
    if shared < page.prefix.size:
        return page.blocks if rest.size and rest.data[0] > page.prefix.data[shared] else 0
    cdef uint64_t word = first_word(rest), other
    cdef int low = 0, left = page.blocks + 1, half
    cdef bint reached
    while left > 1:  # mostly without a branch on the codes, as none could be predicted
        half = left >> 1
        first_code(page, low + half - 1, &first)
        other = first_word(first)
        reached = compare(first, rest) <= 0 if unlikely(other == word) else other < word
        low += half & -<int>reached
        left -= half
    return low


cdef int fetch_block(Page* page, Span code) except -1:
    """Start to bring a code's block into the processor's cache. The code must lie in a Buffer."""
    page.fetched = blocks_up_to(page, code) if page.blocks > 0 else 0
    if page.fetched:
        prefetch_span(page.body.data + column(page, page.fetched - 1, START), 576)
    return 0


cdef int find_fetched(Page* page, Span code, Found* found) except -1:
    """Search for the code that `fetch_block` was last given."""
    if page.blocks < 0:
        return legacy.find(page.record, code, found)
    cdef Block chosen
    found.rank, found.exact = 0, False
    if page.fetched:
        open_block(page, page.fetched - 1, &chosen)
        block.find(&chosen, code, found)
        found.rank = min(found.rank + column(page, page.fetched - 2, ENTRIES), page.count)
    return 0


cdef int find(Page* page, Span code, Found* found) except -1:
    """Search for a code, which must lie in a Buffer. Its rank counts from the page's start."""
    fetch_block(page, code)
    return find_fetched(page, code, found)


cdef int unpack_slice(Page* page, int low, int high, Entries out) except -1:
    """Add entries [low:high], which the page must have, to `out`. If this raises, none is added."""
    if page.blocks < 0:
        return legacy.unpack_slice(page.record, low, high, out)
    cdef Py_ssize_t count = out.count, size = out.arena.size, before = 0, after
    cdef Block chosen
    cdef int i
    try:
        for i in range(page.blocks):
            if before >= high:
                break
            after = column(page, i, ENTRIES)
            if after > low:
                open_block(page, i, &chosen)
                block.unpack_slice(&chosen, max(low - before, 0), high - before, out)
            before = after
        if out.count - count != high - low:
            malformed()
    except BaseException:
        out.count, out.arena.size = count, size
        raise
    return 0


cdef int unpack_between(Page* page, Span low, Span high, Entries out) except -1:
    """Add the whole page to `out`, but unpack only the blocks of the codes from `low` to `high`.

    The other blocks are checked, and may be added as PACKED entries. The two codes must lie in a
    Buffer, or have NULL for an open end. If this raises, nothing is added.
    """
    if page.blocks <= 0:
        return unpack_slice(page, 0, page.count, out)
    cdef int first = 0 if low.data == NULL else blocks_up_to(page, low) - 1, i
    cdef int last = page.blocks if high.data == NULL else blocks_up_to(page, high) - 1
    cdef Py_ssize_t count = out.count, size = out.arena.size, code_size
    cdef Block chosen
    try:
        for i in range(page.blocks):
            open_block(page, i, &chosen)
            code_size = chosen.prefix.size + chosen.rest.size
            if first <= i <= last or code_size > SHORT_CODE or not 0 < chosen.count <= MAX_COUNT:
                block.unpack_slice(&chosen, 0, chosen.count, out)
            else:
                append(out.arena, chosen.prefix)
                append(out.arena, chosen.rest)
                finish_entry(out, code_size, chosen.data, PACKED, chosen.count)
    except BaseException:
        out.count, out.arena.size = count, size
        raise
    return 0


cdef uint32_t digest_of(Page* page) noexcept:
    """What a page adds to its epoch's page sum: its blocks' seals, or 0 before format 3."""
    cdef uint32_t total = 0
    cdef Py_ssize_t start
    cdef int i
    if page.blocks > 0 and page.record.data[SEAL_SIZE + 1] == MARKER:
        for i in range(page.blocks):
            start = column(page, i, START)
            if start + SEAL_SIZE <= page.body.size:
                total += load_le32(page.body.data + start)
    return total


@cython.final
cdef class PageView:
    """A page for Python. It serves until its transaction ends."""

    def __init__(self, bytes name not None, bytes record not None, str where not None):
        open_page(span_of(name), span_of(record), where, &self.page)
        self.name, self.owner, self.where = name, record, where

    @staticmethod
    cdef PageView of(Page* page, object owner):
        cdef PageView view = PageView.__new__(PageView)
        view.page, view.owner, view.where = page[0], owner, <str>page.where
        view.name = bytes_of(page.name)
        return view

    @property
    def count(self):
        return self.page.count

    @property
    def size(self):
        return self.page.record.size

    def unpack(self, Entries out not None):
        """Add the entries to `out`, and return that."""
        unpack_slice(&self.page, 0, self.page.count, out)
        return out

    def blocks(self):
        """Each block's first code, and its entries or None if it is damaged."""
        cdef Span rest
        cdef int i
        if self.page.blocks < 0:  # a single block, which has passed its checksum
            entries = self.unpack(Entries())
            return [(entries.key(0), entries)] if entries else []
        found = []
        for i in range(self.page.blocks):
            first_code(&self.page, i, &rest)
            entries = Entries()
            try:
                low, high = column(&self.page, i - 1, ENTRIES), column(&self.page, i, ENTRIES)
                unpack_slice(&self.page, low, high, entries)
            except CorruptionError:
                entries = None
            found.append((bytes_of(self.page.prefix) + bytes_of(rest), entries))
        return found

    @property
    def digest(self):
        return digest_of(&self.page)

    def search(self, bytes code not None):
        """The rank of `code`, and its value and kind if it is there."""
        cdef Buffer sought = padded(span_of(code))
        cdef Found found
        find(&self.page, contents(sought), &found)
        return found.rank, (bytes_of(found.value), found.kind) if found.exact else None

    def renamed(self, bytes name not None):
        """The record, sealed for another name."""
        body = bytes_of(self.page.record)[SEAL_SIZE:]
        if self.page.blocks < 0:
            return seal(name, body)
        return named(name, self.page.seed.to_bytes(SEAL_SIZE, "little") + body)


# Writing

cdef struct Row:  # of a block that was packed
    Py_ssize_t start  # in the page's body
    Py_ssize_t before  # the entries of the blocks before it
    Span first


cpdef tuple draft(
    Entries entries, Py_ssize_t low, Py_ssize_t size, Py_ssize_t block_size, uint32_t run=0,
    uint32_t stamp=0,
):
    """Pack a page of at most `size` bytes from entries[low:]. Return it, and where it ends.

    It takes one entry at least, and is larger if its first code is long. `named` finishes it.
    """
    if not 0 <= low <= len(entries):
        raise IndexError(low)
    cdef Buffer body = Buffer.__new__(Buffer)
    cdef Row rows[MAX_BLOCKS + 1]
    cdef Py_ssize_t high = low, stop = low, unpacked = 0, first_bytes = 0, prefix = 0, shared, spare
    cdef int blocks = 0, count = 0, taken
    cdef Span first
    if low < entries.count and key_at(entries, low).size > size // 2:
        size += key_at(entries, low).size  # its neighbours may add only a few bytes each
    room(body, size)
    while high < entries.count and blocks < MAX_BLOCKS:
        stop = max(stop, high)
        while stop < min(entries.count, high + MAX_COUNT) and entry(entries, stop).kind != PACKED:
            if unpacked + entry(entries, stop).key_size > MAX_UNPACKED and stop - low >= FEW:
                break
            unpacked += entry(entries, stop).key_size
            stop += 1
        first = key_at(entries, high)
        shared = shared_prefix(key_at(entries, low), first)
        spare = first_bytes + first.size - (blocks + 1) * shared
        if max(spare, body.size) > MAX_OFFSET:
            break
        spare = size - (
            HEAD_SIZE + ORIGIN_SIZE + varint_size(shared) + shared + ROW_SIZE * (blocks + 1) + spare
            + body.size + SEAL_SIZE + PADDING
        )
        rows[blocks].start, rows[blocks].before, rows[blocks].first = body.size, count, first
        room(body, SEAL_SIZE)
        body.size += SEAL_SIZE
        if entry(entries, high).kind == PACKED:
            taken = not blocks or entry(entries, high).value_size <= spare
            if taken:
                append(body, value_at(entries, high))
                count += entry(entries, high).raw_key_size
                unpacked += entry(entries, high).raw_key_size * first.size
        else:
            taken = block.pack(entries, high, stop, block_size, spare, body)
            if not taken and not blocks:
                taken = block.pack(entries, high, high + 1, block_size, 1 << 40, body)
            count += taken
        if not taken:
            body.size -= SEAL_SIZE
            break
        first_bytes += first.size
        prefix = shared
        high += taken
        blocks += 1
    if blocks:
        memset(room(body, PADDING), 0, PADDING)
        body.size += PADDING
    rows[blocks].start, rows[blocks].before = body.size, count
    return assemble(rows, blocks, prefix, body, run, stamp), high


cdef bytes assemble(
    Row* rows, int blocks, Py_ssize_t prefix, Buffer body, uint32_t run, uint32_t stamp
):
    cdef Buffer out = Buffer.__new__(Buffer)
    cdef uint8_t* at = room(out, body.size + 1024)
    cdef Py_ssize_t first_end = 0
    cdef Span span
    cdef int i
    at[SEAL_SIZE], at[SEAL_SIZE + 1], out.size = blocks, MARKER, HEAD_SIZE + ORIGIN_SIZE
    store_le32(at + HEAD_SIZE, run)
    store_le32(at + HEAD_SIZE + 4, stamp)
    append_varint(out, prefix)
    if blocks:
        append(out, Span(rows[0].first.data, prefix))
    for i in range(blocks):
        first_end += rows[i].first.size - prefix
        at = room(out, ROW_SIZE)
        store_le32(at + START, rows[i].start | rows[i + 1].before << 16)
        store_le32(at + FIRST_END, first_end)
        out.size += ROW_SIZE
    for i in range(blocks):
        span = rows[i].first
        append(out, Span(span.data + prefix, span.size - prefix))
    cdef uint32_t seed = extend_checksum(0, Span(out.data + SEAL_SIZE, out.size - SEAL_SIZE))
    store_le32(out.data, seed)
    for i in range(blocks):
        at = body.data + rows[i].start
        span = Span(at + SEAL_SIZE, rows[i + 1].start - rows[i].start - SEAL_SIZE)
        store_le32(at, block_seal(seed, i, span))
    append(out, contents(body))
    return bytes_of(contents(out))


cpdef bytes named(bytes name, bytes page):
    """Seal a draft, which starts with its directory's checksum, for a name."""
    if name is None or len(page) < HEAD_SIZE:
        raise ValueError("not a page")
    cdef bytes record = bytes_of(span_of(page))
    cdef uint8_t* at = <uint8_t*>span_of(record).data
    store_le32(at, extend_checksum(load_le32(at), span_of(name)))
    return record
