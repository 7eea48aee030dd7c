from libc.stdint cimport uint64_t

cimport cython

from keystore._storage.committer cimport Committer
from keystore._storage.cursor cimport Cursor
from keystore._storage.data_file cimport DataFile
from keystore._storage.disk_space cimport Purpose
from keystore._storage.pages cimport Snapshot
from keystore._storage.readers cimport Readers
from keystore._storage.write_set cimport WriteSet
from keystore._storage.writer_lock cimport Turn, WriterLock


@cython.final
@cython.no_gc
cdef class Lease:
    cdef Cursor cursor
    cdef size_t handle  # the id of the handle that began it
    cdef Turn turn  # of a writer
    cdef object timeout  # for each of a writer's waits
    cdef uint64_t number  # of the commit that it began on
    cdef bint registered, committing
    cdef bint frees_space  # whether its purpose is to delete, also in the commits that continue it
    cdef str ended  # why, or None


@cython.final
cdef class OpenStore:
    cdef DataFile file
    cdef Committer committer
    cdef Readers readers
    cdef WriterLock writer_lock
    cdef list _parents_parts  # on which a call may be under way, if a signal handler has forked
    cdef set leases
    cdef Py_ssize_t handles
    cdef bint usable  # False before it is open, while its file may be replaced, and once closed
    cdef bint closed
    cdef bint dormant  # inherited through `fork`, and not used since
    cdef uint64_t _empty_commit  # the number of the last one that `_make_room` made

    cdef int _start_on(self, DataFile file) except -1
    cdef int open(self, str path, bint writable, bint locks) except -1
    cdef int leave_parent(self) except -1
    cdef int wake(self) except -1
    cdef int _inspect(self) except -1
    cdef int admit_writer(self, bint sync) except -1
    cdef Snapshot newest(self)
    cdef int begin_read(self, Lease lease) except -1
    cdef Snapshot _register(self, Lease lease, Snapshot newest)
    cdef bint _needs_lock_file(self, Snapshot snapshot) except -1
    cdef void _unregister(self, Lease lease) noexcept
    cdef int begin_write(self, Lease lease, bint sync, timeout) except -1
    cdef int _start_changes(self, Lease lease) except -1
    cdef int commit(self, Lease lease, bint sync, bint go_on) except -1
    cdef int _commit(self, Lease lease, WriteSet changes, bint sync, Purpose purpose) except -1
    cdef bint _commit_on_full_disk(self, Lease lease, WriteSet changes, bint sync) except -1
    cdef int _make_room(self, Lease lease, size_t needed, bint sync) except -1
    cdef void end(self, Lease lease, str reason) noexcept
    cdef int end_all(self, size_t handle, str reason) except -1
    cdef int close_if_unused(self) except -1
    cdef int close(self) except -1


cdef set open_stores
cdef Lease new_lease(size_t handle)
cdef uint64_t this_task() except 0
