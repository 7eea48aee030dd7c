"""Our reader of LMDB's pages, against py-lmdb's cursor, and on damaged files."""

import os
import random
import re
from contextlib import suppress

import pytest

import keystore
from keystore._storage import folder, system

from ..store.processes import isolated
from .support import END, FIRST, numbered, open_handle, plain_lmdb, read, write


def random_key(rng, longest):
    stem = rng.choice([b"\x02", b"\x02\0\0\0\0", b"\x02" + b"\0" * 15, b"\x03" + b"\xff" * 20])
    return (stem + bytes(rng.choices(b"\0\1a\xff", k=rng.randrange(longest))))[:511]


def grow_tree(path, seed, count, longest):
    rng = random.Random(seed)
    open_handle(path).close()
    with plain_lmdb(path, sync=False) as env:
        for _ in range(3):
            with env.begin(write=True) as txn:
                keys = [random_key(rng, longest) for _ in range(count)]
                for key in keys:
                    sizes = [0, 1, 8, 100, 100, 1000, 2030, 4080, 4081, 20_000]
                    txn.put(key, rng.randbytes(rng.choice(sizes)))
                for key in keys[::3]:
                    txn.delete(key)
    return rng


@pytest.mark.parametrize(("count", "longest"), [(0, 1), (2, 4), (300, 8), (1000, 20), (500, 520)])
@pytest.mark.parametrize("page_size", [4096, 16384])
def test_every_search_finds_what_lmdb_finds(tmp_path, monkeypatch, count, longest, page_size):
    monkeypatch.setattr(folder, "PAGE_SIZE", page_size)
    rng = grow_tree(tmp_path, count, count, longest)
    handle = open_handle(tmp_path, readonly=True)
    with plain_lmdb(tmp_path, readonly=True) as env, env.begin() as txn, handle.begin() as records:
        theirs, ours = txn.cursor(), records.cursor
        keys = list(theirs.iternext(values=False))
        assert records.count() == len(keys)
        assert txn.stat()["psize"] == page_size
        assert longest < 500 or txn.stat()["depth"] >= 3
        others = [random_key(rng, longest + 2) for _ in range(500)]
        for key in [*keys, *others, *(key[:-1] or b"\0" for key in keys), b"\xff" * 511]:
            found = theirs.set_range(key)
            assert ours.at_or_after(key) == (theirs.item() if found else None)
            assert ours.get(key) == txn.get(key)
            after = theirs.next() if found and theirs.key() == key else found
            assert ours.after(key) == (theirs.item() if after else None)
            before = theirs.prev() if theirs.set_range(key) else theirs.last()
            assert ours.before(key) == (theirs.item() if before else None)
        assert ours.before(b"") is ours.after(END) is None


@isolated
def test_damage_to_any_page_raises_or_is_read_within_bounds_and_every_scan_ends(tmp_path):
    rng = grow_tree(tmp_path, 1, 60, 520)
    handle, fd = open_handle(tmp_path, readonly=True), os.open(tmp_path / "data.mdb", os.O_RDWR)
    with handle.begin() as records:
        cursor, pages, noticed = records.cursor, records.file_size() // 4096, 0
        for _ in range(int(os.environ.get("KEYSTORE_PAGE_DAMAGE", 3000))):
            page = rng.randrange(2, pages) * 4096
            sound = system.read_at(fd, 4096, page)
            node = int.from_bytes(sound[16:18], "little") % 4088
            at = rng.choice([rng.randrange(40), node + rng.randrange(8), rng.randrange(4090)])
            other_page = rng.randrange(pages).to_bytes(2, "little")
            junk = rng.choice([rng.randbytes(2), b"\xff\xff", other_page])
            system.write_at(fd, junk, page + at)
            try:
                for step, key, sign in ((cursor.after, b"", 1), (cursor.before, END, -1)):
                    while record := step(key):
                        assert sign * ((record[0] > key) - (record[0] < key)) > 0
                        key = record[0]
            except keystore.CorruptionError:
                noticed += 1
            system.write_at(fd, sound, page)
    assert noticed > 100


@isolated
def test_a_branch_that_points_at_itself_raises(handle, tmp_path):
    write(handle, numbered(200))
    with open(tmp_path / "data.mdb", "r+b", buffering=0) as file:
        data = file.read()
        meta = max(data[:4096], data[4096:8192], key=lambda page: page[144:152][::-1])
        root = int.from_bytes(meta[128:136], "little") * 4096
        file.seek(root + int.from_bytes(data[root + 16 : root + 18], "little"))
        file.write(meta[128:134])
    with pytest.raises(keystore.CorruptionError, match="no page of the tree"):
        read(handle)


@isolated
def test_a_damaged_meta_page_never_kills_the_process(tmp_path):
    write(open_handle(tmp_path), numbered(200))
    sound, refused = (tmp_path / "data.mdb").read_bytes(), 0
    for at in (*range(152), *range(4096, 4096 + 152)):
        (tmp_path / "data.mdb").write_bytes(
            sound[:at] + bytes([sound[at] ^ 0x81]) + sound[at + 1 :]
        )
        refused += 1
        with suppress(keystore.Error):
            assert read(open_handle(tmp_path, readonly=True)) in ({}, numbered(200))
            refused -= 1
    assert refused > 20


def test_a_new_file_starts_as_lmdbs_own_would(tmp_path):
    with plain_lmdb(tmp_path) as env:
        size = env.stat()["psize"]
    theirs, ours = (tmp_path / "data.mdb").read_bytes(), folder._empty_file(size)
    for page in (0, size):  # all but the size of the map
        assert ours[page : page + 32] == theirs[page : page + 32]
        assert ours[page + 40 : page + size] == theirs[page + 40 : page + size]


def test_a_damaged_key_never_makes_a_scan_skip_records(handle, tmp_path):
    write(handle, numbered(100))
    data, rng = (tmp_path / "data.mdb").read_bytes(), random.Random(0)
    with open(tmp_path / "data.mdb", "r+b", buffering=0) as file, handle.begin() as records:
        for match in re.finditer(rb"key 0\d{4}", data):  # in leaves and in the branch
            for at in range(match.end() - 3, match.end()):
                system.write_at(file.fileno(), bytes([data[at] ^ 1 << rng.randrange(4)]), at)
                for step, key in ((records.cursor.after, b""), (records.cursor.before, END)):
                    with suppress(keystore.CorruptionError):
                        seen = 0
                        while record := step(key):
                            key, seen = record[0], seen + 1
                        assert seen == 101
                system.write_at(file.fileno(), data[at : at + 1], at)


def test_a_peek_is_current_until_the_next_commit(handle):
    write(handle, {b"a": b"1"})
    with handle.begin() as records:
        cursor = handle.peek()
        assert cursor.memo is records.cursor.memo
    assert (cursor.get(b"a"), cursor.is_current()) == (b"1", True)
    write(handle, {b"a": b"2"})
    assert not cursor.is_current()
    with handle.begin() as records:
        assert records.cursor.memo is not cursor.memo
    cursor = handle.peek()
    assert (cursor.after(FIRST), cursor.is_current()) == ((b"a", b"2"), True)
    handle.close()
    assert not cursor.is_current()
    assert handle.peek() is None
