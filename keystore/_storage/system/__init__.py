"""All that keystore asks of the operating system and that differs between systems.

No code outside this folder asks which system it runs on. There are two halves, each with one file
for POSIX and one for Windows:

    calls.h      descriptors, maps, locks and clocks, for the kernels: posix.c and windows.c
    this module  those calls for plain Python, and flushes, renames, permissions and the standard
                 streams: posix.py and windows.py, each with its permissions in a file beside it

The functions are described in the files for POSIX.
"""

import sys

from keystore._storage.system.calls import (
    CAN_REPLACE_OPEN_FILES,
    FOLDER_ONLY,
    NO_LINK,
    close_file,
    identify,
    open_file,
    read_at,
    try_lock,
    unlock,
    wait_for_shared_lock,
    write_at,
)

if sys.platform == "win32":
    from keystore._storage.system import windows as _files
    from keystore._storage.system import windows_permissions as permissions
else:
    from keystore._storage.system import posix as _files
    from keystore._storage.system import posix_permissions as permissions

CAN_ALLOCATE = _files.CAN_ALLOCATE
LOCK_KINDS_ARE_APART = _files.LOCK_KINDS_ARE_APART
STOP_SIGNALS = _files.STOP_SIGNALS
after_fork = _files.after_fork
allocate = _files.allocate
cache_folder = _files.cache_folder
description_lock_command = _files.description_lock_command
errno_of_lmdb = _files.errno_of_lmdb
fits_in_memory = _files.fits_in_memory
flush = _files.flush
folder_above = _files.folder_above
free_space = _files.free_space
is_broken_pipe = _files.is_broken_pipe
is_first_byte_locked = _files.is_first_byte_locked
may_write = _files.may_write
nameless_file = _files.nameless_file
prepare_standard_streams = _files.prepare_standard_streams
remove = _files.remove
replace = _files.replace
short_path = _files.short_path

__all__ = [
    "CAN_REPLACE_OPEN_FILES",
    "FOLDER_ONLY",
    "NO_LINK",
    "close_file",
    "identify",
    "open_file",
    "permissions",
    "read_at",
    "try_lock",
    "unlock",
    "wait_for_shared_lock",
    "write_at",
]
