from cpython.pythread cimport PyThread_type_lock

ctypedef void (*Work)(void*) noexcept nogil


cdef struct Helper:
    Work work
    void* argument
    PyThread_type_lock is_running


cdef bint start_helper(Helper* helper, Work work, void* argument) except -1
cdef void join_helper(Helper* helper) noexcept
