from libc.stdint cimport uint64_t

cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._storage.forks cimport Private
from keystore._storage.pages cimport Commit, Map, Snapshot


@cython.final
cdef class DataFile:
    cdef readonly str path  # of the folder
    cdef readonly str short_path  # the same, with room for the names within it
    cdef readonly int fd, folder_fd
    cdef readonly tuple identity, folder_identity
    cdef readonly bint writable
    cdef bint locks  # False for `lock=False`
    cdef int description_locks  # the command that locks a reader's byte, or 0
    cdef bint _read_ahead, _is_link
    cdef Private* _data
    cdef Private* _folder
    cdef Private* _target_folder  # that holds the data file, if its name is a symbolic link
    cdef tuple _times  # of a file whose overlay may yet copy it, or None
    cdef double _next_look
    cdef object cache
    cdef size_t page_size
    cdef uint64_t found_size  # when `is_in_place` last looked
    cdef uint64_t _size  # a size that the file is known to have, and that no writer cuts it below
    cdef uint64_t _device, _inode, _last_number
    cdef unsigned long _forks
    cdef bytes _file_path
    cdef Map _metas, _map
    cdef Snapshot _snapshot
    cdef Cursor _peeker

    cdef int open(self, str path, bint writable, bint locks) except -1
    cdef int _lock_folders(self) except -1
    cdef int _open_target_folder(self) except -1
    cdef int open_for_writing(self) except -1
    cdef int _checked(self, int writable_fd) except -1
    cdef int adopt_writable(self, int fd) except -1
    cdef int _follow_overlay(self) except -1
    cdef void stop_reading_ahead(self) noexcept
    cdef void take_over(self, DataFile inherited) noexcept
    cdef bint resume_in_child(self) except -1
    cdef bint is_shared(self) noexcept
    cdef int _read_head(self) except -1
    cdef int open_again(self, int mode) except -2
    cdef bint reads_ahead(self) except -1
    cdef Map _map_anew(self, size_t size)
    cdef void read_commit(self, Commit* out) noexcept
    cdef Snapshot newest(self)
    cdef uint64_t _mapped_pages(self) noexcept
    cdef bint _covers_file(self) except -1
    cdef int _map_file(self) except -1
    cdef Cursor peek(self)
    cdef bint is_in_place(self) noexcept
    cdef int require_in_place(self) except -1
    cdef bint extend(self) noexcept
    cdef void trim(self) noexcept
    cdef bint is_inherited(self) noexcept
    cdef void unmap(self) noexcept
    cdef void close(self) noexcept
    cdef void close_data(self) noexcept
    cdef void _drop_maps(self) noexcept


cdef size_t map_size_for(size_t size, bint ample) except 0
