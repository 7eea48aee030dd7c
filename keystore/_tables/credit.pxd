from libc.stdint cimport int64_t

from keystore._blocks.entries cimport Entries
from keystore._tables.epoch cimport Epoch
from keystore._tables.view cimport TableView

cpdef enum:
    BATCH_CREDIT = 12000
    KEY_CREDIT = 50
    LOGGED_CREDIT = 2500  # for each key that waits in the log for a sweep
    BYTE_CREDIT = 50  # for each byte of code that is not shared with the one before, or coded value
    WASTED_KEY_CREDIT = 2000  # for each byte by which codes are far longer than was expected
    WASTED_VALUE_CREDIT = 200


cdef int64_t credit_for(TableView view, Epoch epoch, Entries changes, int64_t logged) except -1
cdef void earn(TableView view, int64_t credit) noexcept
