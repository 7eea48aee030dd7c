"""A thread that takes half of a long computation. Its work must never need the GIL."""

from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock, PyThread_start_new_thread,
)

import os


cdef void run(void* helper) noexcept nogil:
    (<Helper*>helper).work((<Helper*>helper).argument)
    PyThread_release_lock((<Helper*>helper).is_running)


cdef bint start_helper(Helper* helper, Work work, void* argument) except -1:
    """Begin the work, and return whether a core and a thread were to be had.

    If so, `join_helper` must follow, except in a child that was forked meanwhile.
    """
    if (os.cpu_count() or 1) < 2:
        return False
    helper[0] = Helper(work, argument, PyThread_allocate_lock())
    if helper.is_running == NULL:
        return False
    PyThread_acquire_lock(helper.is_running, WAIT_LOCK)
    if <unsigned long>PyThread_start_new_thread(run, helper) == <unsigned long>-1:
        PyThread_free_lock(helper.is_running)
        return False
    return True


cdef void join_helper(Helper* helper) noexcept:
    with nogil:
        PyThread_acquire_lock(helper.is_running, WAIT_LOCK)
    PyThread_free_lock(helper.is_running)
