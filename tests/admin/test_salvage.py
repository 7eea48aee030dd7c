"""Salvage gets out what is left, invents nothing, and says what is lost.

`python -m tests.faults.damage` tries every block of larger stores.
"""

import errno
import os
import random
import shutil
import struct
import tracemalloc
from pathlib import Path

import lmdb
import pytest

import keystore
from keystore._admin.salvage import finds, losses, rebuild
from keystore._storage import header, remains, system
from keystore._support.seal import seal
from tests.faults.damage import stores
from tests.faults.damage.trial import BLOCK, flipped, salvaged, zeroed
from tests.fixtures import contents
from tests.fixtures.checks import check_whole
from tests.fixtures.test_format_2 import EXPECTED

SIZE = 30_000
LEAST = 1 - 2000 / SIZE  # what 99% of 200,000 entries allows for one block
FIXTURES = Path(__file__).parents[1] / "fixtures"
OLD_STORES = {
    "format-1/store": contents.TABLES,
    "format-2/store": EXPECTED["store"],
    "format-2/upgraded": EXPECTED["upgraded"],
}


@pytest.fixture(scope="module")
def subjects(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subjects")
    return {kind: build(folder / kind, SIZE) for kind, build in stores.KINDS.items()}


def data_of(path):
    return (path / "data.mdb").read_bytes()


def blocks_where(data, test):
    return [n for n in range(len(data) // BLOCK) if test(data[n * BLOCK : (n + 1) * BLOCK])]


def is_lmdbs_own(block):
    return block[10] in (1, 2, 8)


def is_page_of_entries(block):
    return block[10] == 4 and block[21] in (0x40, 0x41)


def is_clean(report):
    tables = report["tables"]
    return not report["tables_may_be_missing"] and all(
        (table["saved"], table["lost"], table["out_of_date"]) == (table["recorded"], [], False)
        for table in tables
    )


@pytest.mark.parametrize("kind", stores.KINDS)
def test_a_sound_store_comes_back_whole_and_the_report_says_so(subjects, kind, tmp_path):
    share, report = salvaged(subjects[kind], data_of(subjects[kind].path), tmp_path)
    assert share == 1 and is_clean(report)


@pytest.mark.parametrize("kind", stores.KINDS)
def test_no_single_block_is_fatal(subjects, kind, tmp_path):
    data, rng = data_of(subjects[kind].path), random.Random(0)
    others = blocks_where(
        data, lambda block: not is_lmdbs_own(block) and not is_page_of_entries(block)
    )
    models = blocks_where(data, lambda block: block[20:24] in (b"KSKC", b"KSPA"))
    pages = blocks_where(data, is_page_of_entries)
    own = blocks_where(data, is_lmdbs_own)
    for block in {*own, *models, *(n + 1 for n in models), *rng.sample(others, 3), pages[-1]}:
        assert salvaged(subjects[kind], zeroed(data, block), tmp_path)[0] >= LEAST, block


def test_no_flipped_bit_in_a_meta_page_loses_anything(subjects, tmp_path):
    data, rng = data_of(subjects["loaded"].path), random.Random(0)
    # The signature, the page size, both roots, the last page and the commit's number.
    for at in (16, 41, 80, 128, 136, 144):
        for page in (0, BLOCK):
            bit = 8 * (page + at) + rng.randrange(7)
            assert salvaged(subjects["loaded"], flipped(data, bit), tmp_path)[0] == 1, bit


def test_a_flipped_bit_in_lmdbs_tree_loses_little(subjects, tmp_path):
    data, rng = data_of(subjects["live"].path), random.Random(0)
    tree = blocks_where(data, lambda block: block[10] in (1, 2))
    for _ in range(30):
        at = rng.choice([rng.randrange(40), BLOCK - 1 - rng.randrange(200)])
        bit = 8 * (BLOCK * rng.choice(tree) + at) + rng.randrange(8)
        assert salvaged(subjects["live"], flipped(data, bit), tmp_path)[0] >= LEAST, bit


def test_a_lost_page_is_reported_as_one_narrow_range(subjects, tmp_path):
    subject = subjects["loaded"]
    data = data_of(subject.path)
    _, report = salvaged(subject, zeroed(data, blocks_where(data, is_page_of_entries)[9]), tmp_path)
    (table,) = report["tables"]
    ((start, stop),) = [(lost["start"], lost["stop"]) for lost in table["lost"]]
    within = [key for key in subject.tables[""] if start < key < stop]
    assert (len(within), table["out_of_date"]) == (SIZE - table["saved"], False)


def test_a_lost_record_of_the_log_costs_its_own_writes_and_few_more(tmp_path):
    subject, rng = stores.loaded(tmp_path / "db", SIZE), random.Random(0)
    keys = rng.sample(list(subject.tables[""]), 700)
    with keystore.open(subject.path, sync=False) as db:
        for start in range(0, len(keys), 10):
            values = (b"write %03d" % n + bytes(n % 30) for n in range(start, start + 10))
            subject.write(db, "", zip(keys[start : start + 10], values, strict=True))
    data = data_of(subject.path)
    for block in blocks_where(data, lambda block: b"write 200" in block):
        data = zeroed(data, block)
    share, report = salvaged(subject, data, tmp_path)
    assert 50 < SIZE * (1 - share) < 250 and report["tables"][0]["out_of_date"]


@pytest.mark.parametrize("value_size", [4, 500])
@pytest.mark.parametrize("way", ["backup", "compact"])
def test_most_entries_outlive_the_last_tenth_of_a_copy(tmp_path, way, value_size):
    subject, rng = stores.Subject(tmp_path / "db"), random.Random(0)
    with keystore.open(subject.path, sync=False) as db:
        subject.write(db, "", {b"blob %d" % n: rng.randbytes(20_000) for n in range(150)})
        keys = [rng.randbytes(6) for _ in range(SIZE * 40 // (36 + value_size))]
        subject.write(db, "last", {key: rng.randbytes(value_size) for key in keys})
        db.backup(tmp_path / "copy") if way == "backup" else db.compact()
    data = data_of(tmp_path / ("copy" if way == "backup" else "db"))
    assert salvaged(subject, data[: len(data) * 9 // 10], tmp_path)[0] >= 0.8


def test_heavy_damage_invents_nothing(subjects, tmp_path):
    data, rng, shares = data_of(subjects["live"].path), random.Random(0), []
    for _ in range(12):
        harmed, blocks = bytearray(data), range(0, len(data), BLOCK)
        for at in rng.sample(blocks, rng.choice([5, 40])):
            misplaced = data[(other := rng.choice(blocks)) : other + BLOCK]
            junk = rng.choice([bytes(BLOCK), rng.randbytes(BLOCK), misplaced])
            keep = 0 if junk is misplaced else rng.choice([0, 16, 24])
            harmed[at + keep : at + BLOCK] = junk[keep:]
        shares.append(salvaged(subjects["live"], bytes(harmed), tmp_path)[0])
    assert max(shares) > 0.9


def test_a_copy_made_during_writes_gives_no_stale_entry_unawares(tmp_path):
    subject, rng, reports = stores.loaded(tmp_path / "db", 10_000), random.Random(0), []
    keys = sorted(subject.tables[""])
    with (
        keystore.open(subject.path, sync=False) as db,
        open(subject.path / "data.mdb", "rb", 0) as file,
    ):
        for _ in range(5):
            file.seek(0)
            copy, at_first = b"", {"": dict(subject.tables[""])}
            while piece := file.read(4 * BLOCK):
                copy += piece
                start = rng.randrange(len(keys))
                subject.write(db, "", {key: rng.randbytes(4) for key in keys[start : start + 300]})
            earlier = stores.Subject(subject.path, at_first, subject.history)
            reports += salvaged(earlier, copy, tmp_path)[1]["tables"]
    assert any(table["out_of_date"] for table in reports)


def test_a_store_without_any_of_lmdbs_own_pages_is_found_by_its_parity(subjects, tmp_path):
    data = data_of(subjects["loaded"].path)
    for block in blocks_where(data, is_lmdbs_own):
        data = zeroed(data, block)
    share, report = salvaged(subjects["loaded"], data, tmp_path)
    assert share >= LEAST and report["tables_may_be_missing"]


def test_values_from_before_a_ttl_was_taken_away_are_not_misread(tmp_path, monkeypatch):
    expired = {b"old%05d" % n: b"v%d" % n for n in range(500)}
    live = {b"new%05d" % n: b"v%d" % n for n in range(2500)}
    monkeypatch.setattr("time.time", lambda: 1000.0)
    with keystore.open(tmp_path / "db", sync=False, ttl=100) as db:
        db.update(expired)
        monkeypatch.setattr("time.time", lambda: 1050.0)
        db.update(live)
        db.compact()
        monkeypatch.setattr("time.time", lambda: 1110.0)
        db.set_ttl(None)
    data = data_of(tmp_path / "db")
    for block in blocks_where(data, is_lmdbs_own):
        (tmp_path / "db/data.mdb").write_bytes(zeroed(data, block))
        keystore.salvage(tmp_path / "db", tmp_path / str(block))
        with keystore.open(tmp_path / str(block)) as saved:
            assert live.items() <= dict(saved.items()).items() <= (live | expired).items()


def test_a_dropped_table_and_a_failed_commit_stay_gone(tmp_path):
    subject = stores.loaded(tmp_path / "db", 3000)
    with keystore.open(subject.path, sync=False) as db:
        db.table("dropped")[b"a"] = b"1"
        db.drop_table("dropped")
        metas = data_of(subject.path)[: 2 * BLOCK]
        db.update((b"%d" % n, b"never committed") for n in range(1000))
    # All of the last commit but its meta page, as when its writer is killed.
    share, report = salvaged(subject, metas + data_of(subject.path)[2 * BLOCK :], tmp_path)
    assert share == 1 and is_clean(report) and len(report["tables"]) == 1


def test_a_block_that_the_disk_cannot_read_counts_as_zeroed(subjects, tmp_path, monkeypatch):
    data, pread = data_of(subjects["loaded"].path), system.read_at
    bad = BLOCK * (blocks_where(data, lambda block: block[20:24] == b"KSKC")[-1] + 1)

    def failing(fd, size, offset):
        if offset < bad + BLOCK and offset + size > bad and os.fstat(fd).st_size == len(data):
            raise OSError(errno.EIO, "Input/output error")
        return pread(fd, size, offset)

    monkeypatch.setattr(system, "read_at", failing)
    assert salvaged(subjects["loaded"], data, tmp_path)[0] == 1


@pytest.mark.parametrize("store", OLD_STORES)
def test_an_older_format_comes_back_whole(store, tmp_path):
    assert is_clean(keystore.salvage(FIXTURES / store, tmp_path / "new"))
    with keystore.open(tmp_path / "new", readonly=True) as db:
        check_whole(db, OLD_STORES[store])


def items_of(path):
    with keystore.open(path, readonly=True) as db:
        db.verify()
        return {
            (name, repr(item)) for name in ["", *db.tables()] for item in db.table(name).items()
        }


@pytest.mark.parametrize("store", ["format-1/store", "format-2/store"])
def test_an_older_format_outlives_its_metas_its_root_and_a_flip_in_a_model(store, tmp_path):
    data, whole = data_of(FIXTURES / store), items_of(FIXTURES / store)
    (root,) = struct.unpack_from("=Q", data, BLOCK + 128)
    cases = [
        zeroed(zeroed(data, 0), 1),
        zeroed(data, root),
        flipped(data, 8 * data.rindex(b"KSKC") + 99),
    ]
    for number, harmed in enumerate(cases):
        (tmp_path / "data.mdb").write_bytes(harmed)
        keystore.salvage(tmp_path, tmp_path / str(number))
        assert items_of(tmp_path / str(number)) == whole


def test_pages_of_format_2_are_found_without_their_leaf(tmp_path):
    data, whole = data_of(FIXTURES / "format-2/store"), items_of(FIXTURES / "format-2/store")
    last_leaf = blocks_where(data, lambda block: block[10] == 2 and b"\x10\0\0\0" in block)[0]
    (tmp_path / "data.mdb").write_bytes(zeroed(data, last_leaf))
    keystore.salvage(tmp_path, tmp_path / "new")
    found = items_of(tmp_path / "new")
    assert found <= whole and len(found) > 0.9 * len(whole)


def test_memory_does_not_grow_with_the_store(tmp_path, monkeypatch):
    monkeypatch.setattr(finds, "_COMMIT", 1 << 20)
    monkeypatch.setattr(rebuild, "_COMMIT", 1 << 20)
    monkeypatch.setattr(rebuild, "_BATCH", 1 << 18)
    with keystore.open(tmp_path / "db", sync=False) as db:
        db.update((b"%d" % n, os.urandom(200 if n % 2 else 5000)) for n in range(12_000))
    tracemalloc.start()
    try:
        assert is_clean(keystore.salvage(tmp_path / "db", tmp_path / "new"))
        assert tracemalloc.get_traced_memory()[1] < 6 << 20  # of a file of 32 MB
    finally:
        tracemalloc.stop()


def test_very_many_lost_ranges_are_joined_and_none_is_forgotten(monkeypatch):
    monkeypatch.setattr(losses, "_MAX_RANGES", 8)
    lost, keys = losses.Losses(), [b"%03d" % n for n in random.Random(0).sample(range(999), 200)]
    for key in keys:
        lost.add(key, key)
    ranges = lost.ranges(bytes)
    assert len(ranges) <= 16
    assert all(any(each["start"] <= key <= each["stop"] for each in ranges) for key in keys)


def test_progress_counts_the_entries(subjects, tmp_path):
    calls = []
    keystore.salvage(subjects["loaded"].path, tmp_path / "new", progress=lambda *c: calls.append(c))
    assert calls == sorted(calls) and calls[-1] == (SIZE, SIZE)


def test_what_is_no_store_of_ours_is_refused_and_leaves_nothing(subjects, tmp_path):
    def refused(message):
        with pytest.raises(keystore.Error, match=message):
            keystore.salvage(tmp_path / "db", tmp_path / "new")
        assert not (tmp_path / "new").exists()

    refused("there is no store at")
    shutil.copytree(subjects["loaded"].path, tmp_path / "db")
    with lmdb.open(str(tmp_path / "db")) as env, env.begin(write=True) as txn:
        txn.put(header.KEY, seal(header.KEY, struct.pack("<III", header.VERSION + 1, 9, 0)))
    refused("format version")
    for junk in (b"", bytes(3 * BLOCK), random.Random(0).randbytes(50_000)):
        (tmp_path / "db" / "data.mdb").write_bytes(junk)
        refused("no table was found")


def test_it_overwrites_nothing_and_does_not_wait_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(remains, "_PATIENCE", 0.05)
    with keystore.open(tmp_path / "db", sync=False) as db:
        with pytest.raises(keystore.Error, match="not an empty folder"):
            keystore.salvage(db.path, db.path)
        with db.transaction(write=True), pytest.raises(keystore.Error, match="being written to"):
            keystore.salvage(db.path, tmp_path / "new")
