"""Write transactions, against a sorted dict."""

import random

import pytest
from sortedcontainers import SortedDict

import keystore
from keystore._storage import data_file, folder, header, scratch, write_set
from keystore._storage.transaction import PAGE

from ..store.processes import Child, in_child, in_thread, isolated
from .support import END, FIRST, numbered, open_handle, overwrite, plain_lmdb, read, write


def agree(records, model, key):
    def item(index):
        return model.peekitem(index) if 0 <= index < len(model) else None

    cursor = records.cursor
    assert cursor.at_or_after(key) == item(model.bisect_left(key))
    assert cursor.after(key) == item(model.bisect_right(key))
    assert cursor.before(key) == item(model.bisect_left(key) - 1)
    assert cursor.get(key) == model.get(key)


@pytest.mark.parametrize("seed", range(8))
def test_a_writer_sees_its_changes_and_commits_just_those(handle, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(write_set, "MEMORY", 20_000)
    monkeypatch.setattr(scratch, "_IN_MEMORY", 10_000)
    rng, span = random.Random(seed), [12, 100, 1000, 5000][seed % 4]
    committed = SortedDict({header.KEY: header.pack(0)})

    def key(number):
        return b"k%05d" % number + b"\0" * rng.randrange(2)

    for _ in range(6):
        model, deleting = committed.copy(), rng.choice([0, 0.02, 0.3, 0.8])
        with handle.begin(write=True) as records:
            for _ in range(rng.choice([5, span])):
                number = rng.randrange(span)
                start, stop = key(number), key(number + rng.choice([0, 1, 2, 5, span // 4]))
                if rng.random() >= deleting:
                    model[start] = rng.randbytes(rng.choice([0, 5, 40, 300, PAGE]))
                    records.put(start, model[start])
                elif rng.random() < 0.9:
                    records.delete(start)
                    model.pop(start, None)
                else:
                    records.delete_range(start, stop)
                    for gone in list(model.irange(start, stop, (True, False))):
                        del model[gone]
                for probe in (start, stop, key(rng.randrange(span))):
                    agree(records, model, probe)
                if rng.random() < 0.5 / span:
                    records.commit_and_continue()
                    committed = model.copy()
            assert list(records.between(b"", END)) == list(model.items())
            assert records.count() == len(model)
            if rng.random() < 0.8:
                records.commit()
                committed = model
    handle.close()
    folder.check_pages(tmp_path)
    with plain_lmdb(tmp_path) as env, env.begin() as txn:
        assert list(txn.cursor()) == list(committed.items())


def test_puts_in_any_order_fill_the_pages_at_the_end(handle, tmp_path):
    content = list(numbered(2000, size=100).items())
    random.Random(0).shuffle(content)
    write(handle, {b"last": b""})
    with handle.begin(write=True) as records:
        for key, value in content:
            records.put(key, value)
        records.delete(b"last")
        records.put(b"page", bytes(PAGE))
        records.commit()
    handle.close()
    with plain_lmdb(tmp_path) as env:
        assert env.stat()["leaf_pages"] <= 2000 * 120 / (4096 - 140) + 1
        assert env.stat()["overflow_pages"] == 1


@pytest.mark.parametrize("key", [b"", bytes(512)])
def test_a_key_that_lmdb_would_refuse_is_refused_at_once(handle, key):
    with handle.begin(write=True) as records, pytest.raises(keystore.Error, match="1 to 511"):
        records.put(key, b"")


def test_a_transaction_without_changes_leaves_the_file_alone(handle, tmp_path):
    before = (tmp_path / "data.mdb").read_bytes()
    with handle.begin(write=True) as records:
        records.put(b"a", b"")
        records.delete_range(FIRST, END)
        records.commit()
    assert (tmp_path / "data.mdb").read_bytes() == before


def try_to_write(path):
    try:
        open_handle(path).begin(write=True, timeout=0.02)
    except keystore.Error as error:
        assert isinstance(error, TimeoutError)
        return False
    return True


def test_a_writer_that_continues_keeps_the_lock_and_reuses_its_freed_pages(handle, tmp_path):
    with handle.begin(write=True) as records:
        cursor, sizes = records.cursor, []
        for turn in range(12):
            for key, value in numbered(500, b"%d" % turn).items():
                records.put(key, value)
            records.commit_and_continue()
            sizes.append(records.file_size())
        assert records.cursor is cursor
        assert not in_child(try_to_write, tmp_path)
        assert in_child(read, handle) == numbered(500, b"11")
        records.put(b"rolled back", b"")
    assert sizes[-1] == sizes[6]
    assert read(handle) == numbered(500, b"11")


@isolated
def test_a_wait_for_a_thread_or_a_process_times_out_and_leaves_no_trace(tmp_path):
    handle = open_handle(tmp_path)

    def hold():
        with handle.begin(write=True):
            yield
        yield

    with handle.begin(write=True):
        assert not in_thread(try_to_write, tmp_path).result()
    with Child(hold) as child:
        next(child)
        assert not try_to_write(tmp_path)
        waiting = in_thread(lambda: handle.begin(write=True, timeout=float("inf")).commit())
        next(child)
        waiting.result()
    assert try_to_write(tmp_path)
    assert handle.waiting_writers() == 0


@pytest.mark.parametrize("ending", ["commit", "end"])
@isolated
def test_any_thread_can_end_a_writer(tmp_path, ending):
    handle = open_handle(tmp_path)
    records = handle.begin(write=True)
    records.put(b"a", b"1")
    in_thread(getattr(records, ending)).result()
    assert in_child(try_to_write, tmp_path)
    assert try_to_write(tmp_path)
    assert read(handle) == ({b"a": b"1"} if ending == "commit" else {})


def test_old_snapshots_outlive_the_maps_that_the_file_outgrows(tmp_path, monkeypatch):
    monkeypatch.setattr(data_file, "AMPLE_ROOM", 0)
    handle, held = open_handle(tmp_path), {}
    for count in (10, 500, 3000, 20_000):
        write(handle, numbered(count, b"%d" % count))
        held[count] = handle.begin()
    overwrite(handle, 3000)
    for count, records in held.items():
        assert dict(records.between(FIRST, END)) == numbered(count, b"%d" % count)


def test_the_file_is_as_long_as_its_last_commit_says(tmp_path):
    """LMDB does not write the pages that a commit takes at the file's end and then frees."""
    for seed in range(20):
        rng, path = random.Random(seed), tmp_path / str(seed)
        for _ in range(8):
            handle = open_handle(path)
            content = numbered(rng.choice([0, 0, 10, 100, 1000]), size=rng.choice([20, 200, 1000]))
            with handle.begin(write=True) as records:
                for key, value in content.items():
                    records.put(key.ljust(rng.choice([9, 400])), value)
                if rng.random() < 0.5:
                    records.delete_range(b"key %05d" % rng.choice([0, 1, 30, 200]), END)
                records.commit()
            handle.close()
            with plain_lmdb(path, readonly=True) as env:
                needed = (env.info()["last_pgno"] + 1) * env.stat()["psize"]
            assert (path / "data.mdb").stat().st_size >= needed


def test_a_writer_goes_back_to_a_savepoint(handle):
    write(handle, numbered(2000))
    expected = numbered(2000) | numbered(1200, b"kept")
    with handle.begin(write=True) as records:
        for key, value in numbered(1200, b"kept").items():
            records.put(key, value)
        records.delete(min(expected))
        savepoint = records.savepoint()
        records.delete_range(b"key 00100", b"key 01900")
        records.put(b"key 00001", b"undone")
        records.go_back(savepoint)
        records.commit()
    del expected[min(expected)]
    assert read(handle) == expected
