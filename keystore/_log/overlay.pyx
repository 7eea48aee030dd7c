"""The overlay: the latest waiting write of each code, in order. Reads lay it over the pages.

It is a B-tree whose copies share their nodes, and a change copies the shared nodes on its path.
So each snapshot can keep the overlay of its own commit. Nodes are dropped when empty and never
joined, since the sweep empties them all in turn.

A Bloom filter answers most lookups without the tree. Copies share it and only add to it, so it
may hold too much for one of them, but never too little.

A span whose `data` is NULL stands for no upper bound. Codes must lie in a Buffer or in an item.
"""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.string cimport memcpy, memmove, memset

cimport cython

from keystore._support.buffer cimport GOLDEN, compare, first_word, prefetch_span, room

cdef enum:
    OVERHANG = 8  # bytes behind an item, so that a word can be read from any byte of it
    CODES_PER_WORD = 4  # of the filter, at most

# Nodes are set aside before a change, so that it cannot run out of memory half way.
cdef Node* spares[4 * MAX_HEIGHT]
cdef int spare_count = 0


cdef int reserve(Node* root) except -1:
    global spare_count
    cdef int height = root.height if root else 0
    if height >= MAX_HEIGHT - 1:
        raise MemoryError
    while spare_count < 2 * height + 4:
        spares[spare_count] = <Node*>PyMem_Malloc(sizeof(Node))
        if spares[spare_count] == NULL:
            raise MemoryError
        spare_count += 1
    return 0


cdef inline Node* new_node(int height) noexcept:
    global spare_count
    spare_count -= 1
    cdef Node* node = spares[spare_count]
    node.refs, node.count, node.height = 1, 0, height
    return node


cdef void release(void* slot, int height) noexcept:
    """Let go of a node, or of an item if `height` is -1. Both start with their `refs`."""
    global spare_count
    cdef Node* node = <Node*>slot
    cdef int i
    (<int32_t*>slot)[0] -= 1
    if (<int32_t*>slot)[0]:
        return
    if height >= 0:
        for i in range(node.count):
            release(node.slots[i], height - 1)
        if spare_count < 4 * MAX_HEIGHT:
            spares[spare_count] = node
            spare_count += 1
            return
    PyMem_Free(slot)


cdef inline Node* own(Node** link) noexcept:
    """Make a node safe to change."""
    cdef Node* node = link[0]
    cdef int i
    if node.refs > 1:
        node.refs -= 1
        link[0] = <Node*>memcpy(new_node(0), node, sizeof(Node))
        node = link[0]
        node.refs = 1
        for i in range(node.count):
            (<int32_t*>node.slots[i])[0] += 1
    return node


cdef inline Item* least_of(Node* node, int i) noexcept:
    return (<Node*>node.slots[i]).least if node.height else <Item*>node.slots[i]


cdef inline int slots_below(Node* node, Span code, bint or_equal) noexcept:
    """How many slots have a least code below `code`."""
    if code.data == NULL:
        return node.count
    cdef uint64_t word = first_word(code)
    cdef int low = 0, high = node.count, start = 0, i
    # In two steps, first among groups of 8 and then within one, whose loads do not wait in turn.
    for i in range(7, 31, 8):
        start += 8 * ((i < high) & (node.words[i] < word))
    for i in range(8):
        low += (start + i < high) & (node.words[start + i] < word)
    low += start
    if low == high or node.words[low] != word:
        return low
    while low < high:
        i = (low + high) >> 1
        if node.words[i] == word and compare(item_code(least_of(node, i)), code) < or_equal:
            low = i + 1
        else:
            high = i
    return low


cdef inline int child_for(Node* node, Span code) noexcept:
    return max(slots_below(node, code, True) - 1, 0)


cdef inline void shift(Node* to, int place, Node* source, int start) noexcept:
    """Move the slots from `start` on to `place`, which makes them the last of `to`."""
    cdef size_t count = source.count - start
    memmove(to.words + place, source.words + start, count * sizeof(uint64_t))
    memmove(to.slots + place, source.slots + start, count * sizeof(void*))
    memmove(to.gains + place, source.gains + start, count * sizeof(int32_t))
    source.count = start
    to.count = place + count


cdef inline void describe(Node* node, int i) noexcept:
    """Bring what a node says of slot i up to date."""
    cdef Node* child = <Node*>node.slots[i]
    cdef int32_t gain = 0
    cdef int j
    if node.height:
        for j in range(child.count):
            gain += child.gains[j]
        node.words[i], node.gains[i] = child.words[0], gain
    else:
        node.words[i], node.gains[i] = first_word(item_code(<Item*>child)), (<Item*>child).gain
    if not i:
        node.least = least_of(node, 0)


cdef Node* add_slot(Node* node, int place, void* slot) noexcept:
    """Return the node's upper half if it had to split."""
    cdef Node* upper = NULL
    if node.count == FAN:
        upper = new_node(node.height)
        shift(upper, 0, node, FAN // 2)
        upper.least = least_of(upper, 0)
        if place > FAN // 2:
            node, place = upper, place - FAN // 2
    shift(node, place + 1, node, place)
    node.slots[place] = slot
    describe(node, place)
    return upper


cdef struct Change:
    int32_t gain  # to the sum of the gains
    bint is_new


cdef Node* insert(Node** link, Item* item, Change* change) noexcept:
    cdef Node* node = own(link)
    cdef Span code = item_code(item)
    cdef Node* upper
    cdef Node* child
    cdef int place
    if node.height:
        place = child_for(node, code)
        child = <Node*>node.slots[place]
        if node.height == 1:
            prefetch_span(child, 704)
        upper = insert(<Node**>node.slots + place, item, change)
        if upper:
            describe(node, place)
            return add_slot(node, place + 1, upper)
        node.gains[place] += change.gain
        if not place:  # where alone the least code can be a new one
            child = <Node*>node.slots[0]
            node.words[0], node.least = child.words[0], child.least
        return NULL
    place = slots_below(node, code, False)
    change.gain, change.is_new = item.gain, not holds(node, place, code)
    if change.is_new:
        return add_slot(node, place, item)
    change.gain -= node.gains[place]
    release(node.slots[place], -1)
    node.slots[place] = item
    describe(node, place)
    return NULL


cdef inline bint holds(Node* leaf, int place, Span code) noexcept:
    return (
        place < leaf.count and leaf.words[place] == first_word(code)
        and not compare(item_code(<Item*>leaf.slots[place]), code)
    )


cdef Py_ssize_t count_items(Node* node) noexcept:
    cdef Py_ssize_t total = 0
    cdef int i
    if not node.height:
        return node.count
    for i in range(node.count):
        total += count_items(<Node*>node.slots[i])
    return total


cdef Py_ssize_t cut(Node** link, Span low, Span high) noexcept:
    """Remove the items in [low, high), and return their number. The node may end up empty."""
    cdef Node* node = own(link)
    cdef Py_ssize_t removed = 0
    cdef int first, end, i, kept
    if node.height:
        first, end = child_for(node, low), child_for(node, high) + 1
    else:
        first, end = slots_below(node, low, False), slots_below(node, high, False)
    kept, end = first, max(first, end)
    for i in range(first, end):
        if not node.height:
            removed += 1
        elif first < i < end - 1:
            removed += count_items(<Node*>node.slots[i])
        else:
            removed += cut(<Node**>node.slots + i, low, high)
            if (<Node*>node.slots[i]).count:
                node.slots[kept] = node.slots[i]
                describe(node, kept)
                kept += 1
                continue
        release(node.slots[i], node.height - 1)
    shift(node, kept, node, end)
    if node.count:
        node.least = least_of(node, 0)
    return removed


cdef void step(Walk* walk, int direction) noexcept:
    """Go to the next item (1) or the one before (-1). The walk must stand on an item."""
    cdef int height = 0
    cdef Node* node
    while not 0 <= walk.places[height] + direction < walk.nodes[height].count:
        if height == walk.top:
            walk.item = NULL
            return
        height += 1
    walk.places[height] += direction
    while height:
        node = <Node*>walk.nodes[height].slots[walk.places[height]]
        height -= 1
        walk.nodes[height], walk.places[height] = node, 0 if direction > 0 else node.count - 1
    walk.item = <Item*>walk.nodes[0].slots[walk.places[0]]


cdef inline uint64_t* filter_word(Overlay overlay, uint64_t word, uint64_t* bits) noexcept:
    """Where in the filter a code's first bytes belong, and their three bits there."""
    cdef uint64_t mixed = (word ^ word >> 32) * GOLDEN
    mixed = (mixed ^ mixed >> 29) * GOLDEN
    bits[0] = (
        <uint64_t>1 << (mixed >> 58) | <uint64_t>1 << (mixed >> 52 & 63)
        | <uint64_t>1 << (mixed >> 46 & 63)
    )
    return <uint64_t*>overlay.filter.data + (mixed >> 20 & overlay.filter_mask)


cdef inline void add_to_filter(Overlay overlay, uint64_t word) noexcept:
    cdef uint64_t bits
    cdef uint64_t* place = filter_word(overlay, word, &bits)
    place[0] |= bits
    overlay.filter.size += 1


cdef void fill_filter(Overlay overlay, Node* node) noexcept:
    cdef int i
    for i in range(node.count):
        if node.height:
            fill_filter(overlay, <Node*>node.slots[i])
        else:
            add_to_filter(overlay, node.words[i])


@cython.final
@cython.no_gc
cdef class Overlay:
    def __cinit__(self):
        self.swept = b""

    def __dealloc__(self):
        if self.root:
            release(self.root, self.root.height)

    cdef Overlay copy(self):
        cdef Overlay other = Overlay.__new__(Overlay)
        other.root, other.size, other.swept = self.root, self.size, self.swept
        other.filter, other.filter_mask = self.filter, self.filter_mask
        if self.root:
            self.root.refs += 1
        return other

    cdef Item* get(self, Span code) noexcept:
        cdef Node* node = self.root
        cdef uint64_t bits
        if node == NULL:
            return NULL
        cdef uint64_t known = filter_word(self, first_word(code), &bits)[0]
        if known & bits != bits:
            return NULL
        while node.height:
            node = <Node*>node.slots[child_for(node, code)]
        cdef int place = slots_below(node, code, False)
        return <Item*>node.slots[place] if holds(node, place, code) else NULL

    cdef int expect(self, Py_ssize_t more) except -1:
        """Make sure that the filter has room for so many more codes."""
        cdef Py_ssize_t words = self.filter_mask + 1
        if self.filter is not None and self.filter.size + more <= CODES_PER_WORD * words:
            return 0
        words = 16
        while CODES_PER_WORD * words < 2 * self.size + more:
            words *= 2
        cdef Buffer fresh = Buffer.__new__(Buffer)
        memset(room(fresh, 8 * words), 0, 8 * words)
        self.filter, self.filter_mask = fresh, words - 1
        if self.root:
            fill_filter(self, self.root)
        return 0

    cdef int set(self, Span code, Span value, int kind, int gain) except -1:
        self.expect(1)
        reserve(self.root)
        cdef Item* item = <Item*>PyMem_Malloc(sizeof(Item) + code.size + value.size + OVERHANG)
        if item == NULL:
            raise MemoryError
        item[0] = Item(1, code.size, value.size, kind, gain)
        memcpy(<void*>item_code(item).data, code.data, code.size)
        memcpy(<void*>item_value(item).data, value.data, value.size)
        if self.root == NULL:
            self.root = new_node(0)
        cdef Change change
        cdef Node* upper = insert(&self.root, item, &change)
        cdef Node* lower = self.root
        if upper:
            self.root = new_node(lower.height + 1)
            add_slot(self.root, 0, lower)
            add_slot(self.root, 1, upper)
        if change.is_new:
            self.size += 1
            add_to_filter(self, first_word(code))
        return 0

    cdef int remove(self, Span low, Span high) except -1:
        """Remove the items in [low, high). The bounds must not lie in those items."""
        cdef Node* root
        if self.root == NULL:
            return 0
        reserve(self.root)
        self.size -= cut(&self.root, low, high)
        while self.root and self.root.count <= (self.root.height > 0):
            root = self.root
            self.root = <Node*>root.slots[0] if root.count else NULL
            if self.root:
                self.root.refs += 1
            release(root, root.height)
        return 0

    cdef Py_ssize_t gain_below(self, Span code) noexcept:
        """By how many entries the overlay outnumbers the pages, below a code."""
        cdef Node* node = self.root
        cdef Py_ssize_t gain = 0
        cdef int place, i
        while node:
            place = child_for(node, code) if node.height else slots_below(node, code, False)
            for i in range(place):
                gain += node.gains[i]
            node = <Node*>node.slots[place] if node.height else NULL
        return gain

    cdef void seek(self, Span code, int direction, Walk* walk) noexcept:
        """Stand on the first item at or after a code (1), or on the last before it (-1)."""
        cdef Node* node = self.root
        walk.item = NULL
        if node == NULL:
            return
        walk.top = node.height
        while node.height:
            walk.nodes[node.height], walk.places[node.height] = node, child_for(node, code)
            node = <Node*>node.slots[walk.places[node.height]]
        walk.nodes[0], walk.places[0] = node, slots_below(node, code, False) - (direction > 0)
        step(walk, direction)
