"""A large value whose overflow header is damaged can still be deleted or replaced."""

import random
import shutil

import pytest

import keystore
from keystore._storage import folder

from .support import END, FIRST, open_handle, overwrite, plain_lmdb, read, write

SIZES = [4080, 3000, 12_000] * 40
CONTENT = {b"large %03d" % n: random.Random(n).randbytes(size) for n, size in enumerate(SIZES)}
# Each way's changes to the key b"large 050", or to its neighbour.
WAYS = {
    "replace": lambda storage: storage.put(b"large 050", b"new"),
    "delete": lambda storage: storage.delete(b"large 050"),
    "delete the one before": lambda storage: storage.delete(b"large 049"),
    "delete a range": lambda storage: storage.delete_range(b"large 010", b"large 100"),
    "delete all": lambda storage: storage.delete_range(FIRST, END),
}


@pytest.fixture
def original(tmp_path):
    """A store that has free pages too."""
    handle = open_handle(tmp_path / "original")
    overwrite(handle, 100)
    write(handle, CONTENT)
    overwrite(handle, 100)
    handle.close()
    return tmp_path / "original"


def damaged_copy(original, harm):
    path = original.with_name("damaged")
    shutil.rmtree(path, ignore_errors=True)
    shutil.copytree(original, path)
    raw = bytearray((path / "data.mdb").read_bytes())
    harm(raw, raw.index(CONTENT[b"large 050"]) - 16)
    (path / "data.mdb").write_bytes(raw)
    return path


def zero(raw, at):
    raw[at : at + 4096] = bytes(4096)


def flip(bit):
    def harm(raw, at):
        raw[at + bit // 8] ^= 1 << bit % 8

    return harm


@pytest.mark.parametrize("way", WAYS)
def test_a_value_with_a_damaged_header_goes_and_frees_just_its_own_pages(original, way):
    bits = range(128) if way == "delete" else [0, 3, 40, 80, 82, 84, 96, 97, 98, 127]
    for harm in [zero, *map(flip, bits)]:
        path = damaged_copy(original, harm)
        handle = open_handle(path)
        with handle.begin(write=True) as storage:
            WAYS[way](storage)
            expected = dict(storage.between(FIRST, END))
            storage.commit()
        folder.check_pages(path)
        assert read(handle) == expected
        handle.close()


def test_a_node_that_points_into_other_pages_frees_none_of_them(original):
    raw = (original / "data.mdb").read_bytes()
    own = (raw.index(CONTENT[b"large 050"]) // 4096).to_bytes(8, "little")
    # Every page but those that start a value of the same length, whose header looks right.
    alike = {raw.index(value) // 4096 for value in CONTENT.values() if len(value) == 12_000}
    for number in sorted(set(range(len(raw) // 4096 + 2)) - alike)[::3]:
        wrong = raw.replace(b"large 050" + own, b"large 050" + number.to_bytes(8, "little"))
        (original / "data.mdb").write_bytes(wrong)
        handle = open_handle(original)
        with pytest.raises(keystore.CorruptionError):
            write(handle, {b"large 050": b"new"})
        handle.close()
        assert (original / "data.mdb").read_bytes() == wrong


def test_a_value_that_lmdb_shrank_in_place_frees_all_its_pages(tmp_path):
    open_handle(tmp_path).close()
    with plain_lmdb(tmp_path) as env, env.begin(write=True) as txn:
        txn.put(b"key", bytes(20_000))
        txn.put(b"key", bytes(5000))
    handle = open_handle(tmp_path)
    write(handle, {b"key": b""})
    folder.check_pages(tmp_path)
    handle.close()
