"""A store's folder: the names in it, making its data file, and checking that file's pages.

A process that has the store open holds the folder's `flock`, shared. Creating or replacing the data
file takes it exclusively.
"""

from __future__ import annotations

import os
import stat
import struct
import sys
import time
from contextlib import suppress
from typing import Any

import lmdb

from keystore._errors import CorruptionError, Error, StoreNotFoundError
from keystore._storage import header, system
from keystore._storage.failures import translated
from keystore._storage.system import identify as identify
from keystore._support.interrupts import always_exits

DATA = "data.mdb"
LOCK = "lock.mdb"
REPLICA = "replica"  # the file that marks the folder of a shared store's replica
PAGE_SIZE = 4096  # of new stores, on every machine
LMDB_MAGIC = (0xBEEFC0DE).to_bytes(4, sys.byteorder)

Identity = tuple[int, int]

_PATIENCE = 30.0  # seconds to wait for another process that may be creating the store


def data_file(path: str) -> str:
    return os.path.join(path, DATA)


def is_at(path: str, identity: Identity) -> bool:
    try:
        return identify(path) == identity
    except OSError:
        return False


def require_in_place(path: str, identity: Identity) -> None:
    if not is_at(path, identity):
        with suppress(FileNotFoundError, NotADirectoryError):
            os.stat(path)  # which raises if the path has only been closed to this user
        raise Error(f"{path} was moved or deleted while it was open; open the store anew")


def refuse_replica(path: str) -> None:
    if os.path.isfile(os.path.join(path, REPLICA)):
        raise Error(
            f"{path} is a replica of a store on a server, so only `keystore.connect` may write "
            "to it; open it with readonly=True"
        )


def not_a_store(path: str) -> Error:
    return Error(f"{path} is an LMDB database, but no keystore; `keystore load` imports one")


@always_exits
class Opened:
    """A descriptor for a `with` block. Its `flock` ends there, even if a child has inherited it."""

    fd = -1

    def __init__(self, path: str, flags: int = os.O_RDONLY) -> None:
        self._arguments = path, flags

    def __enter__(self) -> int:
        self.fd = system.open_file(*self._arguments)
        return self.fd

    def __exit__(self, *exception: object) -> None:
        if self.fd >= 0:
            system.unlock(self.fd)
            fd, self.fd = self.fd, -1
            system.close_file(fd)


def fill_standard_streams() -> None:
    """Point any closed one at the null device.

    Otherwise the data file could get its descriptor, and a message could be printed into the store.
    """
    with suppress(OSError):
        while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
            pass
        os.close(fd)


def flush_names(path: str) -> None:
    """Make the names in a folder durable, and its own name."""
    for folder in (path, system.folder_above(path)):
        with suppress(PermissionError), Opened(folder) as fd:
            system.flush(fd)


def install(source: str, path: str, compacted: int | None = None) -> None:
    """Make the file `source`, which is synced, the data file of `path`: atomically and durably.

    If it is a compacted copy, `compacted` is a descriptor of the original, for `is_retired`.
    """
    system.replace(source, data_file(path))
    if compacted is not None and os.fstat(compacted).st_nlink == 0:
        with suppress(OSError):
            os.chmod(compacted, 0)
    flush_names(path)


def is_retired(fd: int) -> bool:
    """Whether a compaction has replaced this data file, so that the store goes on in another.

    A forked child holds no lock until it uses the store, so this can happen to the file that it
    has inherited. A file that was replaced in any other way is still the one that its parent reads.
    """
    status = os.fstat(fd)
    return status.st_nlink == 0 and stat.S_IMODE(status.st_mode) == 0


def make(path: str, mode: int = 0o777) -> None:
    """Make a folder unless it exists. Any folders that are made above it are made durable."""
    parent = os.path.dirname(path)
    missing = []
    while parent and not os.path.exists(parent):
        missing.append(parent)
        parent = os.path.dirname(parent)
    for folder in reversed(missing):
        with suppress(FileExistsError):
            os.mkdir(folder)
        flush_names(folder)
    os.makedirs(path, mode, exist_ok=True)


def _find(path: str) -> Identity | None:
    """The identity of the data file in the folder `path`, if there is one."""
    try:
        with Opened(path, os.O_RDONLY | system.FOLDER_ONLY) as fd:
            return identify(DATA, fd)
    except FileNotFoundError:
        return None


def require(path: str) -> Identity:
    """The identity of the store's data file."""
    if os.path.isfile(path):
        raise Error(f"{path} is a file, but a store is a folder")
    if (identity := _find(path)) is None:
        raise StoreNotFoundError(f"there is no store at {path}")
    return identity


def create(path: str) -> None:
    """Make an empty store unless there is one. A crash leaves a whole data file or none."""
    if os.path.isfile(path) or _find(path):
        return
    make(path)
    with Opened(path) as fd:
        deadline = time.monotonic() + _PATIENCE
        while not system.try_lock(fd):
            if _find(path):
                return
            if time.monotonic() > deadline:
                raise Error(f"{path} has no {DATA}, but something still has it open")
            time.sleep(0.005)
        if _find(path):
            return
        short_path = system.short_path(path, fd)
        if os.path.islink(data_file(short_path)):
            raise Error(f"{data_file(path)} is a link to a file that is missing")
        draft = data_file(short_path) + ".new"
        with suppress(FileNotFoundError):
            os.remove(draft)
        with open(draft, "xb") as file:
            file.write(_empty_file(PAGE_SIZE))
        name: Any = os.fsencode(draft)  # py-lmdb refuses a str that is not UTF-8
        env = lmdb.open(name, 8 * PAGE_SIZE, subdir=False, lock=False, lib_version=0)
        with env, env.begin(write=True) as txn:
            txn.put(header.KEY, header.pack(0))
        install(draft, short_path)


def _empty_file(page_size: int) -> bytes:
    """The two meta pages of an empty LMDB file. LMDB itself would use the machine's page size."""
    no_root, meta_page, integer_keys = 2**64 - 1, 8, 8
    free_list = struct.pack("=IH34xQ", page_size, integer_keys, no_root)
    main = struct.pack("=40xQ", no_root)
    version, map_size, last_page, commit = 1, 1 << 20, 1, 0
    meta = LMDB_MAGIC + struct.pack("=I8xQ", version, map_size) + free_list + main
    meta += struct.pack("=QQ", last_page, commit)
    pages = (struct.pack("=Q2xH4x", number, meta_page) + meta for number in (0, 1))
    return b"".join(page.ljust(page_size, b"\0") for page in pages)


def may_write(folder: int) -> bool:
    """Whether this user may write to the data file, and to the lock file or else create it."""
    return all(system.may_write(name, folder) for name in (DATA, LOCK))


def has_lmdb_users(path: str) -> bool:
    """Whether another program has the store open through LMDB. This process must not."""
    try:
        with Opened(os.path.join(path, LOCK), os.O_RDWR) as fd:
            return system.is_first_byte_locked(fd)
    except FileNotFoundError:
        return False
    except PermissionError:
        return True


def page_problems(path: str) -> list[str]:
    """Walk all of LMDB's pages, without LMDB. No writer may run meanwhile."""
    from lmdb import verify

    try:
        problems: list[str] = verify.verify(path)  # type: ignore[no-untyped-call]
    except verify.VerifyError as error:
        return [str(error)]
    return problems


def check_pages(path: str | os.PathLike[str], lock: bool = True) -> None:
    """Check LMDB's own pages without opening them in LMDB. Writers wait meanwhile."""
    path = os.fspath(path)
    with translated(path):
        require(path)
        with Opened(path) as folder:
            short_path = system.short_path(path, folder)
            with Opened(data_file(short_path)) as data:
                for fd in (folder, data) if lock else ():
                    system.wait_for_shared_lock(fd)
                problems = page_problems(short_path)
    if problems:
        more = f" (and {len(problems) - 1} more)" if len(problems) > 1 else ""
        raise CorruptionError(f"{path}: LMDB's pages are damaged or truncated: {problems[0]}{more}")
