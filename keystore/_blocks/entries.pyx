"""A list of entries in two flat buffers: what writes, blocks and scans hand to each other.

`index` holds `count` Entry structs, and each points at its key and value in `arena`. Keys are raw
or encoded, as the holder knows. Methods that search or merge need them sorted and distinct.
"""

from cpython.exc cimport PyErr_CheckSignals
from cpython.object cimport PyObject
from libc.stdint cimport uint64_t
from libc.string cimport memset

cimport cython

from keystore._support.buffer cimport (
    GOLDEN, append, bytes_of, compare, contents, load_be64, load_le32, shared_prefix, span_of,
    take_varint,
)
from keystore._support.second_core cimport Helper, join_helper, start_helper
from keystore.codec._keys.kernel cimport DECODE_ASCENDING, ENCODE, ENCODE_FEWEST_BITS

import os

from keystore._errors import CorruptionError, InvalidError

cdef enum:
    REFERENCE_SIZE = 20  # of what stands for a large value
    LONG_SORT = 1 << 15  # entries
    PIVOTS = 255  # keys, whose median splits a long sort
    BETWEEN_SIGNALS = 1 << 19  # entries that a sort passes over before it answers Ctrl-C


cdef struct Ranked:
    uint64_t word  # seven bytes of the key, then how many of them it has
    Py_ssize_t index


cdef struct Sorting:
    PyObject* entries
    Ranked* ranks
    Ranked* spare  # room for as many as there are to sort
    Py_ssize_t count
    Py_ssize_t passed  # entries that have been through a pass since signals were last handled
    bint is_helpers  # whether a helper does it, which handles no signals
    bint must_stop  # set by another thread. It only saves time, so it needs no barrier.


cdef int handle_signals(Sorting* sorting) except -1 with gil:
    sorting.passed = 0
    return PyErr_CheckSignals()


cdef int sort_range(
    Entries entries, Ranked* ranks, Sorting* sorting, Py_ssize_t count, Py_ssize_t depth
) except -1 nogil:
    """Stably sort keys that share their first `depth` bytes, and mark the superseded with -1.

    The largest group that is still tied is taken on in the loop, so the recursion stays shallow.
    """
    cdef Py_ssize_t i, j, left, largest, most
    cdef Span key
    while count > 1 and not sorting.must_stop:
        for i in range(count):
            key = key_at(entries, ranks[i].index)
            left = min(key.size - depth, 7)
            ranks[i].word = load_be64(key.data + depth) & ~(~<uint64_t>0 >> 8 * left) | left
        sort_words(ranks, sorting, count, 56)
        i = largest = most = 0
        while i < count:
            j = i + 1
            while j < count and ranks[j].word == ranks[i].word:
                j += 1
            if ranks[i].word & 255 < 7:
                for i in range(i, j - 1):
                    ranks[i].index = -1
            elif j - i > most:
                if most > 1:
                    sort_range(entries, ranks + largest, sorting, most, depth + 7)
                largest, most = i, j - i
            elif j - i > 1:
                sort_range(entries, ranks + i, sorting, j - i, depth + 7)
            i = j
        ranks, count, depth = ranks + largest, most, depth + 7
    return 0


cdef void sort_for_another(void* argument) noexcept nogil:
    cdef Sorting* half = <Sorting*>argument
    sort_range(<Entries>half.entries, half.ranks, half, half.count, 0)


cdef Py_ssize_t split(Entries entries, Ranked* ranks, Ranked* spare) noexcept nogil:
    """Rank the keys that lie below about the median first, and return how many they are."""
    cdef Span pivots[PIVOTS]
    cdef Span key
    cdef Py_ssize_t i, j, low = 0
    for i in range(PIVOTS):
        key, j = key_at(entries, (i * GOLDEN >> 16) % entries.count), i
        while j and compare(pivots[j - 1], key) > 0:
            pivots[j] = pivots[j - 1]
            j -= 1
        pivots[j] = key
    for i in range(entries.count):
        ranks[low].index = spare[i - low].index = i
        low += compare(key_at(entries, i), pivots[PIVOTS // 2]) < 0
    memcpy(ranks + low, spare, (entries.count - low) * sizeof(Ranked))
    return low


cdef int sort_in_halves(Entries entries, Ranked* ranks) except -1:
    """Other threads run meanwhile, and a second core takes the upper half of the keys."""
    cdef Ranked* spare = ranks + entries.count
    cdef Py_ssize_t low
    # The helper gets nothing on this thread's stack, which Python may end as it exits.
    cdef Buffer memory = Buffer()
    cdef Helper* helper = <Helper*>room(memory, sizeof(Helper) + sizeof(Sorting))
    cdef Sorting* upper = <Sorting*>(helper + 1)
    with nogil:
        low = split(entries, ranks, spare)
    cdef Sorting lower = Sorting(<PyObject*>entries, ranks, spare, low, 0, False, False)
    upper[0] = Sorting(
        <PyObject*>entries, ranks + low, spare + low, entries.count - low, 0, True, False
    )
    process = os.getpid()
    if not start_helper(helper, sort_for_another, upper):
        upper.is_helpers = False
    try:
        with nogil:
            sort_range(entries, ranks, &lower, low, 0)
            if not upper.is_helpers:
                sort_range(entries, upper.ranks, upper, upper.count, 0)
    except BaseException:
        upper.must_stop = True
        raise
    finally:
        if upper.is_helpers and process == os.getpid():
            join_helper(helper)
    if process != os.getpid():
        raise InvalidError("a signal handler forked during a write, which only the parent finishes")
    return 0


cdef int sort_words(Ranked* ranks, Sorting* sorting, Py_ssize_t count, int shift) except -1 nogil:
    """Radix sort from the top byte, by insertion once a group is small."""
    cdef Py_ssize_t ends[257]
    cdef Py_ssize_t i, j
    cdef uint64_t varying = 0
    cdef Ranked moved
    cdef Ranked* spare = sorting.spare
    sorting.passed += count
    if sorting.passed > BETWEEN_SIGNALS and not sorting.is_helpers:
        handle_signals(sorting)
    if count < 48:
        for i in range(1, count):
            moved = ranks[i]
            j = i
            while j and ranks[j - 1].word > moved.word:
                ranks[j] = ranks[j - 1]
                j -= 1
            ranks[j] = moved
        return 0
    for i in range(count):
        varying |= ranks[i].word ^ ranks[0].word
    if not varying:
        return 0
    while not varying >> shift:
        shift -= 8
    memset(ends, 0, sizeof(ends))
    for i in range(count):
        ends[((ranks[i].word >> shift) & 255) + 1] += 1
    for i in range(256):
        ends[i + 1] += ends[i]
    for i in range(count):
        j = (ranks[i].word >> shift) & 255
        spare[ends[j]] = ranks[i]
        ends[j] += 1
    memcpy(ranks, spare, count * sizeof(Ranked))
    j = 0
    for i in range(256):
        if ends[i] - j > 1:
            sort_words(ranks + j, sorting, ends[i] - j, shift)
        j = ends[i]
    return 0


cdef Py_ssize_t gather(Entries entries, Ranked* ranks, Entry* ordered) noexcept nogil:
    """Copy the entries that are not superseded in the order of their ranks, and count them."""
    cdef Py_ssize_t kept = 0, i
    for i in range(entries.count):
        if ranks[i].index >= 0:
            ordered[kept] = entry(entries, ranks[i].index)[0]
            kept += 1
    return kept


cdef Py_ssize_t raw_value_size(Entries entries, Py_ssize_t i, Py_ssize_t verbatim) except -1:
    """That of a stored value, without decoding it. Up to `verbatim` bytes it is not coded."""
    cdef Span value = value_at(entries, i)
    if entry(entries, i).kind == LARGE:
        if value.size != REFERENCE_SIZE:
            raise CorruptionError("a large value's reference has the wrong length")
        return load_le32(value.data + 12)
    if value.size <= verbatim:
        return value.size
    # The raw length comes first, or 0 before a value that did not shrink.
    return max(take_varint(&value.data, value.data + value.size) or value.size - 1, 0)


cdef bint strictly_ascends(Entries entries) noexcept:
    cdef Py_ssize_t i
    for i in range(1, entries.count):
        if compare(key_at(entries, i - 1), key_at(entries, i)) >= 0:
            return False
    return True


cdef Span* key_spans(Entries entries, Py_ssize_t low, Py_ssize_t high, Buffer index) except NULL:
    cdef Span* spans = <Span*>room(index, max(high - low, 0) * sizeof(Span))
    cdef Py_ssize_t i
    for i in range(low, high):
        spans[i - low] = key_at(entries, i)
    return spans


cdef Span* decode_keys(Entries entries, KeyKernel kernel, Buffer index, Buffer memory) except NULL:
    """The raw keys, which live in the two buffers. The entries learn their sizes."""
    cdef Span* keys = key_spans(entries, 0, entries.count, index)
    cdef Py_ssize_t i
    kernel.convert(keys, entries.count, memory, DECODE_ASCENDING)
    for i in range(entries.count):
        entry(entries, i).raw_key_size = keys[i].size
    return keys


@cython.final
@cython.freelist(8)
cdef class Entries:
    def __cinit__(self):
        self.index = Buffer.__new__(Buffer)  # its `size` stays 0: `count` says how much is used
        self.arena = Buffer.__new__(Buffer)

    def __len__(self):
        return self.count

    @property
    def memory(self):
        return self.arena.size + self.count * sizeof(Entry)

    cpdef clear(self):
        self.count = self.arena.size = 0

    cdef Entry* checked(self, Py_ssize_t i) except NULL:
        if not 0 <= i < self.count:
            raise IndexError(i)
        return entry(self, i)

    cpdef bytes key(self, Py_ssize_t i):
        self.checked(i)
        return bytes_of(key_at(self, i))

    def value(self, Py_ssize_t i):
        """An entry's value and kind."""
        kind = self.checked(i).kind
        return bytes_of(value_at(self, i)), kind

    def add(self, bytes key not None, bytes value not None, int kind):
        push(self, span_of(key), span_of(value), kind, len(key))

    def extend(self, Entries other not None, Py_ssize_t low, Py_ssize_t high):
        """Add other[low:high], and return self."""
        cdef Py_ssize_t i
        for i in range(max(low, 0), min(high, other.count)):
            push_copy(self, other, i)
        return self

    def fill(self, Py_ssize_t low, Py_ssize_t memory):
        """Where a slice from `low` must end to hold about `memory` bytes."""
        while 0 <= low < self.count and memory > 0:
            memory -= entry(self, low).key_size + entry(self, low).value_size + sizeof(Entry)
            low += 1
        return low

    cdef Py_ssize_t lower_bound(self, Span key, Py_ssize_t low, Py_ssize_t high) noexcept:
        cdef Py_ssize_t middle
        while low < high:
            middle = (low + high) >> 1
            if compare(key_at(self, middle), key) < 0:
                low = middle + 1
            else:
                high = middle
        return low

    def bisect(self, bytes key not None):
        """How many keys are less than `key`."""
        return self.lower_bound(span_of(key), 0, self.count)

    def separator(self, Py_ssize_t i):
        """The shortest prefix of key i that is greater than the key before."""
        self.checked(i - 1)
        self.checked(i)
        cdef Span key = key_at(self, i)
        if entry(self, i - 1).kind == PACKED:  # whose last key is not at hand
            return bytes_of(key)
        return bytes_of(Span(key.data, min(shared_prefix(key_at(self, i - 1), key) + 1, key.size)))

    cpdef sort(self):
        """Sort by key. Of equal keys, the one added last remains."""
        if strictly_ascends(self):
            return
        cdef Buffer memory = Buffer(), index = Buffer()
        cdef Ranked* ranks = <Ranked*>room(memory, 2 * self.count * sizeof(Ranked))
        cdef Entry* ordered = <Entry*>room(index, self.count * sizeof(Entry))
        cdef Sorting whole = Sorting(NULL, ranks, ranks + self.count, self.count, 0, False, False)
        cdef Py_ssize_t kept, i
        if self.count < LONG_SORT:
            for i in range(self.count):
                ranks[i].index = i
            sort_range(self, ranks, &whole, self.count, 0)
            kept = gather(self, ranks, ordered)
        else:
            sort_in_halves(self, ranks)
            with nogil:
                kept = gather(self, ranks, ordered)
        self.index, self.count = index, kept

    def is_ascending(self):
        return strictly_ascends(self)

    def has_keys_of(self, Entries other not None):
        cdef Py_ssize_t i
        for i in range(min(self.count, other.count)):
            if compare(key_at(self, i), key_at(other, i)):
                return False
        return self.count == other.count

    cpdef merge(
        self, Py_ssize_t start, Entries changes, Py_ssize_t low, Py_ssize_t high, Entries displaced
    ):
        """Apply changes[low:high] to self[start:]. Entries that go are added to `displaced`."""
        low, high = max(low, 0), min(high, len(changes))
        if low >= high or not 0 <= start <= self.count:
            return
        # The old entries wait behind the room that the result can need, and move down from there.
        cdef Py_ssize_t i = start + high - low, end = self.count + high - low, j, place
        cdef int order
        cdef Entry* index = <Entry*>room(self.index, (end + 1) * sizeof(Entry))
        memmove(index + i, index + start, (end - i) * sizeof(Entry))
        self.count = start
        for j in range(low, high):
            # Changes often come in a row, with no old entry between them.
            order = compare(key_at(self, i), key_at(changes, j)) if i < end else 1
            if order < 0:
                place = self.lower_bound(key_at(changes, j), i + 1, end)
                memmove(index + self.count, index + i, (place - i) * sizeof(Entry))
                self.count += place - i
                i = place
                order = compare(key_at(self, i), key_at(changes, j)) if i < end else 1
            if order == 0:
                if displaced is not None:
                    index[i].raw_key_size = entry(changes, j).raw_key_size
                    push_copy(displaced, self, i)
                i += 1
            if entry(changes, j).kind != DELETED:
                push_copy(self, changes, j)
        memmove(index + self.count, index + i, (end - i) * sizeof(Entry))
        self.count += end - i

    def as_deletions(self):
        """Turn each entry into the deletion of its key, and return self."""
        cdef Py_ssize_t i
        for i in range(self.count):
            entry(self, i).kind = DELETED
        return self

    cpdef Entries encoded(
        self, KeyKernel kernel, bint fewest_bits, Py_ssize_t low, Py_ssize_t high
    ):
        """self[low:high] with its keys encoded."""
        cdef Entries out = Entries.__new__(Entries)
        cdef Buffer index = Buffer.__new__(Buffer), memory = Buffer.__new__(Buffer)
        cdef Py_ssize_t i
        low, high = max(low, 0), min(high, self.count)
        codes = key_spans(self, low, high, index)
        job = ENCODE_FEWEST_BITS if fewest_bits else ENCODE
        kernel.convert(codes, max(high - low, 0), memory, job)
        for i in range(low, high):
            e = entry(self, i)
            push(out, codes[i - low], value_at(self, i), e.kind, e.key_size)
        return out

    def decoded(self, KeyKernel kernel not None):
        """A copy with the keys decoded. These entries learn their keys' raw sizes."""
        cdef Entries out = Entries()
        cdef Buffer index = Buffer(), memory = Buffer()
        cdef Py_ssize_t i
        keys = decode_keys(self, kernel, index, memory)
        for i in range(self.count):
            push(out, keys[i], value_at(self, i), entry(self, i).kind, keys[i].size)
        return out

    def learn_raw_sizes(self, KeyKernel kernel not None):
        decode_keys(self, kernel, Buffer.__new__(Buffer), Buffer.__new__(Buffer))

    cpdef Entries converted(self, object convert, bint inline_too):
        """These entries with `convert(value, kind)` for their large values, and maybe for the rest.

        A value that is too long to stay inline counts as large.
        """
        cdef Entries out = self
        cdef Py_ssize_t i
        cdef bytes value
        cdef int kind
        for i in range(self.count):
            kind = entry(self, i).kind
            if kind == LARGE or (
                kind == INLINE and (inline_too or entry(self, i).value_size > MAX_INLINE)
            ):
                if out is self:
                    out = Entries().extend(self, 0, i)
                value, kind = convert(bytes_of(value_at(self, i)), kind)
                push(out, key_at(self, i), span_of(value), kind, entry(self, i).raw_key_size)
            elif out is not self:
                push_copy(out, self, i)
        return out

    cpdef list large_values(self):
        cdef Py_ssize_t i
        return [bytes_of(value_at(self, i)) for i in range(self.count)
                if entry(self, i).kind == LARGE]

    def pick(self, double rate, uint64_t seed):
        """The indexes of a random share `rate` of the entries that are not deletions."""
        cdef uint64_t state = seed, bits
        cdef Py_ssize_t i
        picked = []
        for i in range(self.count):
            state += GOLDEN
            bits = (state ^ (state >> 31)) * 0xBF58476D1CE4E5B9ULL
            bits = (bits ^ (bits >> 29)) * 0x94D049BB133111EBULL
            if (bits >> 32) < rate * 4294967296.0 and entry(self, i).kind != DELETED:
                picked.append(i)
        return picked

    def sizes(self, Py_ssize_t key_limit, Py_ssize_t value_limit):
        """The number of puts, and their bytes of keys and of values, each up to its limit."""
        cdef Py_ssize_t i, puts = 0, keys = 0, values = 0
        cdef Entry* e
        for i in range(self.count):
            e = entry(self, i)
            if e.kind != DELETED:
                puts += 1
                keys += min(e.key_size, key_limit) + 1
                values += value_limit if e.kind == LARGE else min(e.value_size, value_limit)
        return puts, keys, values

    def tally(self, Py_ssize_t verbatim):
        """Entries, key bytes raw and encoded, and value bytes raw and stored, of stored entries."""
        cdef int64_t totals[5]
        memset(totals, 0, sizeof(totals))
        self.add_up(verbatim, 1, totals)
        return tuple(totals)

    cdef int add_up(self, Py_ssize_t verbatim, int sign, int64_t* totals) except -1:
        """Add the numbers of `tally` to `totals`, or take them away."""
        cdef Py_ssize_t i, count = 0, keys = 0, codes = 0, values = 0, stored = 0
        cdef Entry* e
        for i in range(self.count):
            e = entry(self, i)
            if e.kind == DELETED:
                continue
            count += 1
            keys += e.raw_key_size
            codes += e.key_size
            if e.kind == INLINE and e.value_size <= verbatim:
                values += e.value_size
            else:
                values += raw_value_size(self, i, verbatim)
            stored += load_le32(value_at(self, i).data + 8) if e.kind == LARGE else e.value_size
        totals[0] += sign * count
        totals[1] += sign * keys
        totals[2] += sign * codes
        totals[3] += sign * values
        totals[4] += sign * stored
        return 0

    def dump(self):
        """The entries as bytes for `load`, in this process alone: not a stored format."""
        cdef Py_ssize_t size = self.count * sizeof(Entry)
        return bytes_of(Span(self.index.data, size)), bytes_of(contents(self.arena))

    @staticmethod
    def load(bytes index not None, bytes arena not None):
        cdef Entries out = Entries()
        cdef Py_ssize_t i
        cdef Entry* e
        append(out.index, span_of(index))
        append(out.arena, span_of(arena))
        out.index.size = 0
        out.count = len(index) // sizeof(Entry)
        for i in range(out.count):
            e = entry(out, i)
            if e.offset > <size_t>len(arena) or (
                <size_t>e.key_size + e.value_size > len(arena) - e.offset
            ):
                raise CorruptionError("the temporary file of a large write is damaged")
        return out
