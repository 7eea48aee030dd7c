"""Finding the writes that are *crowded*, and go straight to the pages.

They lie so close to many others that rewriting their page costs little for each. That keeps
sequential keys out of the log, and keeps a queue's reader from wading through its deletions.
"""

from keystore._blocks.entries cimport key_at

from keystore._errors import CorruptionError

cdef enum:
    CROWD_PAGES = 8
    SAMPLES = 16  # places at which a batch is tested


cdef bint are_crowded(Span first, Span last, Run run, Cursor cursor) except -1:
    """Whether CROWD writes between two codes are crowded. Near a damaged page they are not."""
    try:
        return 0 <= run.distance(cursor, first, last, CROWD_PAGES) <= 2 * CROWD
    except CorruptionError:
        return False


cdef bint starts_crowd(Entries changes, Py_ssize_t i, Run run, Cursor cursor) except -1:
    return are_crowded(key_at(changes, i), key_at(changes, i + CROWD - 1), run, cursor)


cdef list crowds_in(Entries changes, Run run, Cursor cursor):
    """The stretches (low, high) of at least CROWD sorted changes that are crowded where we look.

    A window that slides has two, and a log that also updates a counter has one beside that write.
    """
    cdef Py_ssize_t last = changes.count - CROWD, looks = min(last // CROWD + 1, <int>SAMPLES)
    cdef Py_ssize_t start = 0, low = 0, high, middle, i
    cdef bint is_inside = starts_crowd(changes, 0, run, cursor)
    cdef list crowds = []
    if not (
        is_inside
        or starts_crowd(changes, last // 2, run, cursor)
        or starts_crowd(changes, last, run, cursor)
    ):
        return crowds
    for i in range(1, looks + 1):
        high = last * i // looks
        if starts_crowd(changes, high, run, cursor) != is_inside:
            while high - low > 1:
                middle = (low + high) >> 1
                if starts_crowd(changes, middle, run, cursor) == is_inside:
                    low = middle
                else:
                    high = middle
            if is_inside:
                crowds.append((start, low + CROWD))
            elif crowds and high < crowds[-1][1]:
                start = crowds.pop()[0]
            else:
                start = high
            is_inside = not is_inside
        low = last * i // looks
    if is_inside:
        crowds.append((start, changes.count))
    return crowds
