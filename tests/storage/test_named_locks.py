"""LMDB's own locks never stay held by a dead process, and are never taken from a living one.

On Linux they are mutexes that the system releases. `.ci/macos` runs this with the semaphores that
LMDB has on macOS, and which nothing else releases.
"""

import ctypes
import os

import pytest

from keystore._storage import committer, system
from keystore._storage.handle import Handle

from ..store.processes import KILL, PATIENCE, Child, in_child, isolated
from .support import open_handle, plain_lmdb, read, write


def lock_file_head(path):
    with open(path / "lock.mdb", "rb") as file:
        return system.read_at(file.fileno(), 128, 0)


class Dying:
    """Stands in for LMDB's environment or transaction, and dies after a call of `last`."""

    def __init__(self, real, last):
        self._real, self._last = real, last

    def __getattr__(self, name):
        def call(*args):
            result = getattr(self._real, name)(*args)
            if name == self._last:
                os.kill(os.getpid(), KILL)
            return Dying(result, self._last) if name == "begin" and args else result

        return call


def die_in_commit(path, last):
    real_open = committer.lmdb.open
    committer.lmdb.open = lambda *args, **options: Dying(real_open(*args, **options), last)
    write(open_handle(path), {b"dying": b""})


def kill_a_writer(path, last):
    with Child(die_in_commit, path, last) as child, pytest.raises(EOFError):
        next(child)


def write_in_time(handle, key, timeout=PATIENCE / 4):
    with handle.begin(write=True, timeout=timeout) as records:
        records.put(key, b"")
        records.commit()


def hold_plainly(path):
    with plain_lmdb(path) as env, env.begin(write=True) as txn:
        txn.put(b"plain", b"")
        yield
    yield


@pytest.mark.parametrize("last", ["id", "put", "commit"])
@isolated
def test_writers_go_on_after_one_is_killed_within_its_commit(tmp_path, last):
    bystander = open_handle(tmp_path)
    if "KEYSTORE_SEMAPHORES" in os.environ:
        assert in_child(lock_file_head, tmp_path)[8:13] == b"/MDBr"
    kill_a_writer(tmp_path, last)
    in_child(lambda: write_in_time(open_handle(tmp_path), b"newcomer"))
    kill_a_writer(tmp_path, last)
    write_in_time(bystander, b"bystander")
    assert set(read(bystander)) == {b"bystander", b"newcomer", *[b"dying"] * (last == "commit")}


@pytest.mark.parametrize("death", ["none", "mended", "all closed since"])
@isolated
def test_a_plain_lmdb_writer_keeps_its_lock(tmp_path, death):
    handle = open_handle(tmp_path)
    if death != "none":
        kill_a_writer(tmp_path, "put")
    if death == "mended":
        write_in_time(handle, b"mended")
    handle.close()
    with Child(hold_plainly, tmp_path) as plain:
        next(plain)
        handle = open_handle(tmp_path)
        with pytest.raises(TimeoutError):
            write_in_time(handle, b"early", timeout=0.2)
        next(plain)
        write_in_time(handle, b"ours")
    assert set(read(handle)) - {b"mended"} == {b"ours", b"plain"}


def test_a_store_opens_after_a_process_was_killed_as_it_took_its_slot(handle, tmp_path):
    name = in_child(lock_file_head, tmp_path)[8:40].partition(b"\0")[0]
    if not name.startswith(b"/MDBr"):
        pytest.skip("needs an LMDB that uses semaphores")
    library = ctypes.CDLL(None)
    library.sem_open.restype = ctypes.c_void_p
    assert in_child(lambda: library.sem_trywait(ctypes.c_void_p(library.sem_open(name, 0)))) == 0
    in_child(lambda: write_in_time(Handle(str(tmp_path), False, False, False), b"later"))
    assert read(handle) == {b"later": b""}
