"""Damaged stores, and folders that hold something else."""

import os
import random
import shutil
import struct
from contextlib import ExitStack, contextmanager, suppress

import lmdb
import pytest

import keystore
from keystore._blocks import writer
from keystore._blocks.entries import Entries
from keystore._blocks.page import PageView
from keystore._storage import header, system
from keystore._support.seal import seal, unseal
from keystore._tables import layout
from keystore._upkeep import move, schedule
from tests.store.writing import leave_a_survey

from ..blocks import oracle
from ..blocks.rows import rows_of
from ..fixtures.contents import TABLES
from .processes import contents, entries, files, make
from .states import FORMAT_1, states_of
from .writing import state

RUNS = b"\x10"  # the first byte of every page's name
STEM = random.Random(2).randbytes(700)
CONTENT = entries(300) | entries(3, seed=1, size=3000) | {b"z": random.Random(1).randbytes(500)}


def without_free_pages(source, target):
    """A copy in which each record lies once. A backup would also empty the logs."""
    target.mkdir()
    with lmdb.open(str(source), readonly=True) as env:
        env.copy(str(target), compact=True)
    return target


def make_live_store(path, content, page_size):
    """In mid-move and mid-sweep, with writes waiting in both epochs, and gaps in the heap."""
    keys = sorted(content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "PAGE_SIZE", page_size)
        patch.setattr(writer, "BLOCK_SIZE", page_size // 4)
        with keystore.open(path, sync=False, value_codec="dynamic") as db:
            db.update(content | {b"y, to be deleted": random.Random(0).randbytes(400)})
            db.table("ages", keys="str", values="json")["Ada"] = 36
            db.new_epoch()
            patch.setattr(schedule, "_pay_for_move", lambda *_: None)
            with db.transaction(write=True) as txn:
                move.move(state(txn), 8 * len(keys))
            with db.transaction(write=True) as txn:
                txn.update((key, content[key]) for key in (*keys[:2], *keys[-2:]))
                del txn[b"y, to be deleted"]
                state(txn).view.new.sweep(state(txn).storage, 1)
            assert states_of(db) >= {"writes waiting in both epochs", "mid-sweep"}
            assert "gaps in the heap" in states_of(db)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A live store with coded values and a second table."""
    folder = tmp_path_factory.mktemp("damage")
    make_live_store(folder / "source", CONTENT, 200)
    return without_free_pages(folder / "source", folder / "db")


@pytest.fixture
def path(original, tmp_path):
    return shutil.copytree(original, tmp_path / "db")


@contextmanager
def raw(path):
    with lmdb.open(str(path), 1 << 30, sync=False) as env, env.begin(write=True) as txn:
        yield txn


def records(path):
    with lmdb.open(str(path), readonly=True) as env, env.begin() as txn:
        return dict(txn.cursor())


@contextmanager
def flipped(path, offset, mask):
    with open(path / "data.mdb", "r+b", buffering=0) as file:
        byte = system.read_at(file.fileno(), 1, offset)
        system.write_at(file.fileno(), bytes([byte[0] ^ mask]), offset)
        yield
        system.write_at(file.fileno(), byte, offset)


def read_rightly_or_not_at_all(db, content):
    """Return how many reads found damage."""
    keys = sorted(content)
    middle = keys[len(keys) // 2]
    reads = [
        (lambda: list(db.items()), sorted(content.items())),
        (lambda: list(reversed(db)), keys[::-1]),
        (lambda: db.range(middle).count(), len(keys) - len(keys) // 2),
        (lambda: len(db), len(keys)),
        (lambda: db.peekitem(len(keys) // 2), (middle, content[middle])),
        (lambda: db.get_many(keys), [content[key] for key in keys]),
        (db.tables, ["ages"]),
        (lambda: db.table("ages")["Ada"], 36),
    ]
    failures = 0
    with db.transaction() as txn:
        for read, expected in reads + [(lambda k=k: txn.get(k), content[k]) for k in keys]:
            try:
                assert read() == expected
            except keystore.CorruptionError:
                failures += 1
    return failures


KINDS = {
    "header": (header.KEY, "header"),
    "table": (layout.TABLES, "table"),
    "snapshot": (layout.SNAPSHOTS, "snapshot"),
    "log": (layout.SNAPSHOTS, "the log"),
    "large value": (layout.HEAPS, "large value"),
    "page": (RUNS, r"epoch \d.*(page|marker)"),
}


def kind_of(key):
    if key.startswith(layout.SNAPSHOTS) and not layout.is_snapshot_key(key):
        return "log"
    return next(kind for kind, (prefix, _) in KINDS.items() if key.startswith(prefix))


def spans(path, kind):
    """Where the keys and the values of some records lie in the file."""
    data = (path / "data.mdb").read_bytes()
    for key, value in records(path).items():
        if kind_of(key) == kind:
            # An LMDB node is a size of 4 bytes, 2 of flags, the key's size in 2, key, and value.
            big = key + value not in data
            node = struct.pack("<IHH", len(value), big, len(key)) + key + (b"" if big else value)
            start = data.rindex(node) + 8
            value_start = data.rindex(value) if big else start + len(key)
            yield range(start, start + len(key)), range(value_start, value_start + len(value))


@pytest.mark.parametrize("part", ["key", "value"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_flipped_bit_in_any_record_is_reported_and_never_read_as_data(path, kind, part):
    _, where = KINDS[kind]
    rng, found = random.Random(0), [span[part == "value"] for span in spans(path, kind)]
    assert found
    flips = int(os.environ.get("KEYSTORE_FLIPS", "40"))
    for span in found:
        for offset in rng.sample(span, min(len(span), -(-flips // len(found)))):
            with (
                flipped(path, offset, 1 << rng.randrange(8)),
                pytest.raises(keystore.CorruptionError, match=where if part == "value" else None),
                keystore.open(path, readonly=True) as db,
            ):
                read_rightly_or_not_at_all(db, CONTENT)
                db.verify()


def small_live_store(path):
    make_live_store(path, entries(40) | {b"page/A": bytes(range(200)) * 2, b"z": STEM[:450]}, 120)


def store_with_labels_and_a_survey(path):
    with pytest.MonkeyPatch.context() as patch, keystore.open(path, sync=False) as db:
        patch.setattr(writer, "PAGE_SIZE", 30)
        db.update({STEM + b"%d" % i: bytes(300) for i in range(3)})
        with db.transaction(write=True) as txn:
            leave_a_survey(state(txn))
        assert states_of(db) == {"labelled pages", "kept survey"}


def small_upgraded_store(path):
    """The fixture's table of 300 numbers in blocks of format 1, and a write that waits."""
    shutil.copytree(FORMAT_1, path)
    with keystore.open(path, sync=False) as db:
        with db.transaction(write=True) as txn:
            for name in TABLES.keys() - {"", "little"}:
                txn.drop_table(name)
            txn.clear()
            txn.table("little")[b"new"] = STEM[:400]
        assert "writes waiting over format 1" in states_of(db.table("little"))


@pytest.mark.parametrize(
    "build", [small_live_store, store_with_labels_and_a_survey, small_upgraded_store]
)
def test_verify_notices_a_flip_in_every_byte_of_every_record(tmp_path, build):
    build(tmp_path / "source")
    path, rng = without_free_pages(tmp_path / "source", tmp_path / "db"), random.Random(0)
    places = [at for kind in KINDS for pair in spans(path, kind) for span in pair for at in span]
    assert len(set(places)) == sum(len(key + value) for key, value in records(path).items())
    missed = []
    with keystore.open(path, readonly=True) as db:
        for at in places:
            with flipped(path, at, 1 << rng.randrange(8)), suppress(keystore.CorruptionError):
                db.verify()
                missed.append((path / "data.mdb").read_bytes()[at - 20 : at + 1])
        db.verify()
    assert not missed


def test_a_flip_in_a_large_value_of_format_1_is_noticed_after_the_upgrade(tmp_path):
    source, value = shutil.copytree(FORMAT_1, tmp_path / "source"), TABLES["long keys"][1][b"k"]
    with keystore.open(source, sync=False) as db:
        db.table("long keys")[b"new"] = STEM
        assert "large values of both formats" in states_of(db.table("long keys"))
    path = without_free_pages(source, tmp_path / "db")
    start = (path / "data.mdb").read_bytes().index(value)
    with keystore.open(path, readonly=True) as db:
        table = db.table("long keys")
        for at in range(start, start + len(value)):
            with flipped(path, at, 1), pytest.raises(keystore.CorruptionError, match="large value"):
                table[b"k"]
        assert (table[b"k"], table[b"new"]) == (value, STEM)


@pytest.mark.parametrize("empty", [keystore.Store.clear, lambda db: db.range().delete()])
def test_a_damaged_log_stops_writes_that_would_build_on_it_but_its_table_can_be_emptied(
    path, empty
):
    with ExitStack() as stack:
        for _, value in list(spans(path, "log")):
            stack.enter_context(flipped(path, value[5], 1))
        copy = shutil.copytree(path, path.with_name("copy"))
    with keystore.open(copy) as db:
        for change in (lambda: db.update({b"a": b""}), db.range(b"a").delete, db.compact):
            with pytest.raises(keystore.CorruptionError, match="the log"):
                change()
        assert (len(db), db.table("ages")["Ada"]) == (len(CONTENT), 36)
        empty(db)
        db.verify()


def test_a_damaged_page_costs_only_its_own_keys_and_stops_writes_to_it(path):
    blocks = [value for _, value in spans(path, "page") if len(value) > 100]
    with flipped(path, blocks[3][50], 1), keystore.open(path) as db:
        assert 3 < read_rightly_or_not_at_all(db, CONTENT) < len(CONTENT) // 3
        for change in (lambda: db.update(dict.fromkeys(CONTENT, b"")), db.compact):
            with pytest.raises(keystore.CorruptionError, match="page"):
                change()
        assert read_rightly_or_not_at_all(db, CONTENT)


@pytest.mark.parametrize("kind", KINDS)
def test_a_backup_refuses_to_copy_damage(path, kind):
    value = max((value for _, value in spans(path, kind)), key=len)
    with (
        keystore.open(path) as db,
        flipped(path, value[-1], 1),
        pytest.raises(keystore.CorruptionError),
    ):
        db.backup(path.with_name("copy"))
    assert os.listdir(path.parent) == ["db"]


def test_a_flipped_bit_in_the_keys_of_lmdbs_branch_page_never_hides_a_key(path):
    data = (path / "data.mdb").read_bytes()
    (page,) = [p for p in range(0, len(data), 4096) if data[p : p + 12] == _header(p, flags=1)]
    lower = struct.unpack_from("<H", data, page + 12)[0]
    noticed = 0
    for (node,) in struct.iter_unpack("<H", data[page + 16 : page + lower]):
        size = struct.unpack_from("<H", data, page + node + 6)[0]
        for offset in range(page + node + 8, page + node + 8 + size):
            for mask in (0x01, 0x10, 0x80):
                with (
                    flipped(path, offset, mask),
                    suppress(keystore.CorruptionError),
                    keystore.open(path, readonly=True) as db,
                ):
                    noticed += read_rightly_or_not_at_all(db, CONTENT)
    assert noticed


def test_verify_finds_a_branch_key_that_misleads_only_the_start_of_a_scan(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "PAGE_SIZE", 1000)
    with keystore.open(tmp_path / "source", sync=False) as db:
        db.update(entries(3000))
        db.backup(tmp_path / "db")
    path = tmp_path / "db"
    data = (path / "data.mdb").read_bytes()
    (page,) = [p for p in range(0, len(data), 4096) if data[p : p + 12] == _header(p, flags=1)]
    lower = struct.unpack_from("<H", data, page + 12)[0]
    noticed = 0
    for (node,) in struct.iter_unpack("<H", data[page + 16 : page + lower]):
        for size in range(data[page + node + 6]):
            with (
                flipped(path, page + node + 6, data[page + node + 6] ^ size),
                suppress(keystore.CorruptionError),
                keystore.open(path, readonly=True) as db,
            ):
                try:
                    list(db)
                except keystore.CorruptionError:
                    noticed += 1
                    with pytest.raises(keystore.CorruptionError):
                        db.verify()
    assert noticed


def _header(offset, flags):
    return struct.pack("<QHH", offset // 4096, 0, flags)


def test_verify_misses_no_record_that_is_lost(path):
    for key, value in records(path).items():
        with raw(path) as txn:
            txn.delete(key)
        with pytest.raises(keystore.Error), keystore.open(path, readonly=True) as db:
            db.verify()
        with raw(path) as txn:
            txn.put(key, value)
    assert contents(path) == CONTENT


def reorder(txn, name, held):
    txn.put(name, oracle.page(name, [held[1:], held[:1]]))


def lose_entry(txn, name, held):
    txn.put(name, oracle.page(name, [held[1:]]))


def misplace(txn, name, held):
    cursor = txn.cursor()
    cursor.set_range(name + b"\0")
    txn.put(cursor.key(), oracle.page(cursor.key(), [held]))


def miscount(txn, name, held):
    key = layout.table_key("")
    body = unseal(key, txn.get(key), "")
    (count,) = struct.unpack_from("<Q", body, 40)
    txn.put(key, seal(key, body[:40] + struct.pack("<Q", count + 1) + body[48:]))


def add_stray(txn, name, held):
    txn.put(layout.heap_prefix(0) + b"\x3f" * 8, b"nobody's")


def change_the_log(txn, name, held):
    key = next(key for key, _ in txn.cursor() if kind_of(key) == "log")
    body = unseal(key, txn.get(key), "")
    txn.put(key, seal(key, body[:-1] + bytes([body[-1] ^ 1])))


def lengthen_the_log(txn, name, held):
    key = next(key for key, _ in txn.cursor() if kind_of(key) == "log")
    txn.put(key, seal(key, unseal(key, txn.get(key), "") + b"\x08\0a"))


def leak_a_large_value(txn, name, held):
    address = 2**63 + 2**40
    key = layout.heap_prefix(0) + address.to_bytes(8, "big")
    txn.put(key, seal(key, struct.pack("<HQH", 1, address, 8)) + b"nobody's")


def garble_setup(txn, name, held):
    key = layout.table_key("ages")
    txn.put(key, seal(key, unseal(key, txn.get(key), "")[:-5]))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (reorder, "page .*(order|malformed)"),
        (misplace, "page .*out of order"),
        (lose_entry, "holds .* but its record says"),
        (miscount, "holds .* but its record says"),
        (add_stray, "the tables account for"),
        (change_the_log, "the log is not the one that its table expects"),
        (lengthen_the_log, "the log has a record of the wrong length"),
        (leak_a_large_value, "bytes of large values, but its entries refer to"),
        (garble_setup, "table 'ages' is malformed"),
    ],
)
def test_verify_finds_faults_under_valid_checksums(path, fault, message):
    name, block = [r for r in records(path).items() if r[0] > RUNS and len(r[1]) > 100][2]
    with raw(path) as txn:
        fault(txn, name, rows_of(PageView(name, block, "").unpack(Entries())))
    with pytest.raises(keystore.CorruptionError, match=message):
        contents(path)


def assert_refused(path, error, message):
    before = files(path.parent)
    for readonly in (True, False):
        with pytest.raises(keystore.Error, match=message) as caught:
            keystore.open(path, readonly=readonly)
        assert caught.type is error
    assert files(path.parent) == before


def test_a_file_truncated_anywhere_is_refused_and_left_untouched(path):
    size = (path / "data.mdb").stat().st_size
    for length in [size - 1, *range(size - 2048, 0, -2048), 100, 10, 0]:
        os.truncate(path / "data.mdb", length)
        assert_refused(path, keystore.CorruptionError, "truncated")


def test_a_file_that_a_crash_left_short_of_its_free_last_pages_opens(tmp_path):
    for size in range(10_000, 100_000, 10_000):
        path = tmp_path / str(size)
        with keystore.open(path, sync=False) as db:
            db[b"kept"] = b"1"
        with lmdb.open(str(path), sync=False) as env:
            for value in (b"", b"", b"", b"", bytes(size + 100_000)):
                with env.begin(write=True) as txn:
                    txn.put(b"gone", value)
                    txn.delete(b"gone")
            used = (env.info()["last_pgno"] + 1) * env.stat()["psize"]
        assert used > (path / "data.mdb").stat().st_size
        assert contents(path) == {b"kept": b"1"}


@pytest.mark.parametrize("content", ["nothing", "records", "named databases"])
@pytest.mark.parametrize("lib_version", [0, 1])
def test_another_programs_lmdb_database_is_refused_and_left_untouched(
    tmp_path, content, lib_version
):
    with lmdb.open(str(tmp_path / "db"), max_dbs=2, lib_version=lib_version) as env:
        if content != "nothing":
            with env.begin(env.open_db(None if content == "records" else b"a"), write=True) as txn:
                txn.put(b"their key", b"their value")
    assert_refused(tmp_path / "db", keystore.Error, "an LMDB database, but no keystore")


def test_a_file_of_another_kind_is_refused_and_left_untouched(path):
    (path / "data.mdb").write_bytes(b"Standard Jet DB" * 1000)
    assert_refused(path, keystore.CorruptionError, "not an LMDB file")
    assert_refused(path / "data.mdb", keystore.Error, "a store is a folder")


def test_a_newer_format_is_refused_and_left_untouched(path):
    with raw(path) as txn:
        body = (header.VERSION + 1).to_bytes(4, "little") + b"whatever follows then"
        txn.put(header.KEY, seal(header.KEY, body))
    assert_refused(path, keystore.Error, f"format version {header.VERSION + 1}.*upgrade")


def test_a_missing_store_is_not_created_by_a_reader(tmp_path):
    for path in (tmp_path, tmp_path / "db", tmp_path / "a" / "b"):
        with pytest.raises(keystore.Error, match="there is no store at"):
            keystore.open(path, readonly=True)
    assert not os.listdir(tmp_path)


def test_a_damaged_lock_file_is_made_anew(tmp_path):
    content = make(tmp_path, entries(10))
    for junk in (b"", b"\xff" * 100, b"\xff" * 65536):
        (tmp_path / "lock.mdb").write_bytes(junk)
        assert make(tmp_path, content) == contents(tmp_path)


def test_deleting_a_range_of_keys_that_are_out_of_order_ends_with_an_error(db):
    db.update({b"a": b"", b"b": b"", b"c": b""})
    with pytest.raises(keystore.CorruptionError, match="out of order"):  # noqa: SIM117
        with db.transaction(write=True) as txn:
            name, records = txn._view.new.epoch.run.last, txn._state.storage
            a, b, c = rows_of(PageView(name, records.cursor.get(name), "").unpack(Entries()))
            records.put(name, oracle.page(name, [[a, c], [b]]))
            txn.range(b"a").delete()
