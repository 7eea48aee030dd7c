"""Damage stays where it is: writes go on round it, and deleting its range heals the table."""

import ast
import logging
import random
import re
import shutil
import struct
from contextlib import suppress

import lmdb
import pytest

import keystore
from keystore._support import report
from keystore._tables import damage, layout
from keystore._upkeep import sweep
from tests import keysets
from tests.faults.damage.trial import BLOCK, flipped, zeroed

from .states import page_sizes, states_of

SIZE = 12_100


def value_of(number):
    return b"<%06d>" % number * (60 if number % 50 == 7 else 2)


CONTENT = {key: value_of(n) for n, key in enumerate(sorted(keysets.words(SIZE)))}
KEYS = list(CONTENT)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("healing")
    with keystore.open(folder / "source", sync=False) as db:
        db.update(CONTENT)
        assert page_sizes(db)[-1] > BLOCK // 2  # so that the last too has a block of its own
        db.table("other")[b"a"] = b"1"
        db.backup(folder / "db")
    return (folder / "db" / "data.mdb").read_bytes()


@pytest.fixture(autouse=True)
def nothing_logged_yet(monkeypatch):
    monkeypatch.setattr(report, "_last_logged", {})


def zero(data, at):
    return zeroed(data, at // BLOCK)


def flip(data, at):
    return flipped(data, 8 * at + 1)


def flip_in_directory(data, at):
    return flipped(data, 8 * (at // BLOCK * BLOCK + 36))


each_harm = pytest.mark.parametrize("harm", [zero, flip, flip_in_directory])


@pytest.fixture
def damaged(original, tmp_path, open_store):
    """Opens a copy in which the places of the values of these numbers are harmed."""

    def damaged(harm, *numbers, data=original):
        for number in numbers:
            data = harm(data, data.index(value_of(number)[:16]))
        (tmp_path / "db").mkdir(exist_ok=True)
        (tmp_path / "db" / "data.mdb").write_bytes(data)
        return open_store()

    return damaged


def unreadable(db, keys):
    found = []
    with db.transaction() as txn:
        for key in keys:
            try:
                txn.get(key)
            except keystore.CorruptionError:
                found.append(key)
    return found


def advice(db):
    """The bounds of the range that `verify` says to delete."""
    with pytest.raises(keystore.CorruptionError, match="heals that") as caught:
        db.verify()
    found = (re.search(rf"{word} (b'[^']*')", str(caught.value)) for word in ("after", "before"))
    return [bound and ast.literal_eval(bound[1]) for bound in found]


def delete_between(db, model, after, before):
    doomed = [key for key in model if (after or b"") < key and (before is None or key < before)]
    assert db.range(after, before, include_start=False).delete() == len(doomed)
    for key in doomed:
        del model[key]


def write_round_damage(db, model, rng, rounds):
    """Puts and deletes of all kinds, of the keys that can be read."""
    for _ in range(rounds):
        start = rng.randrange(SIZE)
        old = KEYS[start : start + 80] if rng.random() < 0.3 else rng.sample(KEYS, 30)
        keys = old + [key + b"+%d" % rng.randrange(9) for key in old]
        with db.transaction(write=True) as txn:
            for key in sorted(set(keys) - set(unreadable(db, keys))):
                if rng.random() < 0.2:
                    assert txn.pop(key, None) == model.pop(key, None)
                else:
                    txn[key] = model[key] = value_of(rng.randrange(SIZE, 2 * SIZE))


@each_harm
@pytest.mark.parametrize("number", [0, 5000, SIZE - 1])
def test_writes_go_on_and_the_range_that_verify_names_heals_the_table(
    damaged, harm, number, caplog
):
    db, model = damaged(harm, number), dict(CONTENT)
    assert 0 < len(unreadable(db, KEYS)) < 300
    write_round_damage(db, model, random.Random(number), 120)
    assert len(db) == len(model)
    lost = set(unreadable(db, model))
    assert all(db[key] == value for key, value in model.items() if key not in lost)
    assert {(record.name, record.levelno) for record in caplog.records} <= {
        ("keystore", logging.WARNING)
    }
    delete_between(db, model, *advice(db))
    db.verify()
    assert dict(db.items()) == model and len(model) > 0.9 * SIZE
    write_round_damage(db, model, random.Random(1), 20)
    db.compact()
    assert dict(db.items()) == model


def test_the_sweep_steps_round_a_damaged_page_and_says_so_once(damaged, caplog, spy):
    db, rng, steps = damaged(flip, 5000), random.Random(0), spy(sweep, "step")
    neighbour = next(key for key in KEYS[5000:] if not unreadable(db, [key]))
    db[neighbour] = b"waits for ever"
    for turn in range(150):
        db.update((key, b"%d" % turn) for key in rng.sample(KEYS[:4000] + KEYS[6000:], 40))
    with db.transaction() as txn:
        assert steps and txn._view.new.log.operations < SIZE // 8
    assert db[neighbour] == b"waits for ever"
    (message,) = caplog.messages
    assert "fails its checksum" in message and db.path in message


@each_harm
def test_a_range_that_covers_only_part_of_the_damage_is_refused(damaged, harm):
    db = damaged(harm, 5000)
    lost = unreadable(db, KEYS)
    for start, stop in ((KEYS[0], lost[1]), (lost[1], KEYS[-1])):
        with pytest.raises(keystore.CorruptionError, match="heals that"):
            db.range(start, stop).delete()
    assert len(db) == SIZE and unreadable(db, KEYS) == lost


@each_harm
def test_a_range_beside_the_damage_is_deleted_and_leaves_it_alone(damaged, harm):
    db = damaged(harm, 5000)
    lost = unreadable(db, KEYS)
    first, last = KEYS.index(lost[0]), KEYS.index(lost[-1])
    assert db.range(KEYS[first - 100], KEYS[first - 1], include_stop=True).delete() == 100
    assert db.range(KEYS[last + 1], KEYS[last + 101]).delete() == 100
    assert set(lost) <= set(unreadable(db, KEYS)) and len(db) == SIZE - 200


@each_harm
def test_two_holes_are_healed_one_after_the_other(damaged, harm):
    db, model = damaged(harm, 2000, 9000), dict(CONTENT)
    db.range(*advice(db), include_start=False).delete()
    db.range(*advice(db), include_start=False).delete()
    db.verify()
    assert SIZE - 600 < len(db) < SIZE and dict(db.items()).items() <= model.items()


@each_harm
def test_a_hole_among_keys_too_long_for_page_names_costs_only_its_page(tmp_path, harm, spy):
    stem = random.Random(0).randbytes(600).hex().encode()
    model = {stem + b"%04d" % n: value_of(n)[:16] * 9 for n in range(2000)}
    with keystore.open(tmp_path / "source", sync=False, key_codec="alphabetic") as db:
        db.update(model)
        db.backup(tmp_path / "db")
        pages = len(page_sizes(db))
    data = (tmp_path / "db/data.mdb").read_bytes()
    (tmp_path / "db/data.mdb").write_bytes(harm(data, data.index(value_of(500))))
    with keystore.open(tmp_path / "db", sync=False) as db:
        bounds, reads = advice(db), spy(damage, "read_page")
        db.range(*bounds, include_start=False).delete()
        assert len(reads) < 10 * pages
        db.verify()
        assert 1950 < len(db) < 2000 and dict(db.items()).items() <= model.items()


@each_harm
def test_deleting_the_keys_of_damaged_large_values_heals_the_heap(damaged, harm):
    db, model = damaged(harm, 5007), dict(CONTENT)
    lost = unreadable(db, KEYS)
    with pytest.raises(keystore.CorruptionError, match=f"the value of {lost[0]!r}"):
        db.verify()
    for key in set(KEYS[7::50]) - set(lost):
        db[key] = model[key] = value_of(SIZE + 7)
    for key in lost:
        assert db.range(key, key, include_stop=True).delete() == 1
        del model[key]
    db.verify()
    assert dict(db.items()) == model


def test_for_a_damaged_index_of_deadlines_verify_advises_salvage_and_no_delete(tmp_path):
    with keystore.open(tmp_path / "source", sync=False, ttl=1e6) as db:
        db.update(dict.fromkeys(KEYS, b""))
        db.backup(tmp_path / "db")
        with db.transaction() as txn:
            run = txn._state.find(layout.DEADLINES).new.epoch.run.number
    data = (tmp_path / "db/data.mdb").read_bytes()
    marker = b"\x41" + struct.pack("<I", run)
    page = next(at for at in range(0, len(data), BLOCK) if data.startswith(marker, at + 21))
    (tmp_path / "db/data.mdb").write_bytes(zero(data, page))
    with (
        keystore.open(tmp_path / "db") as db,
        pytest.raises(keystore.CorruptionError, match=r"index of deadlines.*salvage"),
    ):
        db.verify()
    keystore.salvage(tmp_path / "db", tmp_path / "saved")
    with keystore.open(tmp_path / "saved") as saved:
        saved.verify()
        assert list(saved) == KEYS


@pytest.mark.parametrize("number", [500, 11_000])
def test_a_move_waits_at_a_damaged_page_and_ends_once_it_is_healed(
    damaged, number, tmp_path, caplog
):
    with damaged(zero) as db:
        db.new_epoch()
        while db.stats().moved < 0.2:
            db[KEYS[0]] = CONTENT[KEYS[0]]
        db.backup(tmp_path / "moving")
    db, model = (
        damaged(zero, number, data=(tmp_path / "moving/data.mdb").read_bytes()),
        dict(CONTENT),
    )
    write_round_damage(db, model, random.Random(0), 100)
    assert ("mid-move" in states_of(db)) == ("could not move" in caplog.text) == (number == 11_000)
    delete_between(db, model, *advice(db))
    write_round_damage(db, model, random.Random(1), 60)
    db.verify()
    assert dict(db.items()) == model and "mid-move" not in states_of(db)


def test_a_write_that_dwarfs_a_damaged_table_is_stored_without_a_new_model(damaged, caplog):
    db, more = damaged(zero, 5000), {b"~%d" % n: b"x" * 40 for n in range(3 * SIZE)}
    db.update(more)
    assert db.get_many(more) == list(more.values()) and "could not" in caplog.text


@pytest.mark.parametrize("leaf", [1, -1])
def test_writes_go_on_beside_a_damaged_leaf_of_lmdbs_tree(tmp_path, leaf):
    model = {key: bytes(200) for key in KEYS}
    with keystore.open(tmp_path / "source", sync=False) as db:
        db.update(model)
        db.backup(tmp_path / "db")
    data = (tmp_path / "db/data.mdb").read_bytes()
    leaves = [at for at in range(0, len(data), BLOCK) if data[at + 10] == 2 and data[at + 12] > 60]
    (tmp_path / "db/data.mdb").write_bytes(zero(data, leaves[leaf]))
    with keystore.open(tmp_path / "db", sync=False) as db:
        lost = set(unreadable(db, KEYS))
        stored = 0
        for seed in range(200):
            # Freeing a large value is refused if its record lies in a leaf next to the damaged one.
            with suppress(keystore.CorruptionError):
                write_round_damage(db, changed := dict(model), random.Random(seed), 1)
                model, stored = changed, stored + 1
        assert 0 < len(lost) < SIZE // 3 and len(db) == len(model) and stored > 100
        assert all(db.get(key) == model.get(key) for key in KEYS if key not in lost)


def test_a_damaged_pointer_never_frees_the_page_that_it_leads_to(damaged, original):
    pages = [original.index(value_of(number)) // BLOCK for number in (5000, 9000)]
    pointers, data = [struct.pack("=Q", page) for page in pages], b""
    for block in (original[at : at + BLOCK] for at in range(0, len(original), BLOCK)):
        data += block.replace(*pointers) if block[10] == 2 else block
    db = damaged(zero, data=data)
    with pytest.raises(keystore.CorruptionError, match="used twice"):
        db.range(KEYS[4000], KEYS[6000]).delete()


@pytest.mark.parametrize("block", [0, 1])
def test_parity_makes_up_for_a_damaged_model_and_compact_stores_it_anew(tmp_path, block, caplog):
    content = dict.fromkeys(keysets.sentences(5000), b"")
    with keystore.open(tmp_path / "source", sync=False) as db:
        db.update(content)
        assert db.stats().epochs[0].model_bytes > BLOCK
        db.backup(tmp_path / "db")
    data = (tmp_path / "db/data.mdb").read_bytes()
    start = data.index(b"KSKC") // BLOCK
    (tmp_path / "db/data.mdb").write_bytes(zeroed(data, start + block))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("keystore._tables.snapshots._loaded", {})  # as in a new process
        with keystore.open(tmp_path / "db") as db:
            assert dict(db.items()) == content and "parity" in caplog.text
            with pytest.raises(keystore.CorruptionError, match="snapshot"):
                db.verify()
            assert db.compact()
            db.verify()


def test_a_table_that_has_shrunk_keeps_its_parity_right_while_its_codec_changes(db):
    db.update(CONTENT)
    db.range(KEYS[1900]).delete()
    epochs = []

    def verify(done, total):
        db.verify()
        epochs.append(len(db.stats().epochs))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("keystore._admin.compact._MIN_STEP", 8192)
        db.compact(value_codec="zstd", progress=verify)
    assert 2 in epochs


def replace_records(path, other, wanted):
    """Give a store those of another's records that differ and are `wanted`."""
    with lmdb.open(str(other), readonly=True) as env, env.begin() as txn:
        theirs = dict(txn.cursor())
    with lmdb.open(str(path), 1 << 28) as env, env.begin(write=True) as txn:
        key = next(key for key in theirs if wanted(key) and txn.get(key) not in (None, theirs[key]))
        txn.put(key, theirs[key])


def test_verify_rejects_a_page_from_another_commit(tmp_path):
    with keystore.open(tmp_path / "db", keys="int", values="int", sync=False) as db:
        db.update((n, n % 2) for n in range(SIZE))
        shutil.copytree(tmp_path / "db", tmp_path / "earlier")
        db.update((n, 1 - n % 2) for n in range(SIZE))
    replace_records(tmp_path / "db", tmp_path / "earlier", lambda key: key[0] == 0x10)
    with (
        keystore.open(tmp_path / "db") as db,
        pytest.raises(keystore.CorruptionError, match="another commit"),
    ):
        db.verify()


def test_verify_rejects_a_whole_table_from_another_commit(tmp_path):
    with keystore.open(tmp_path / "db", sync=False) as db:
        for name in "ab":
            db.table(name)[b"balance"] = b"5"
        shutil.copytree(tmp_path / "db", tmp_path / "earlier")
        with db.transaction(write=True) as txn:
            txn.table("a")[b"balance"], txn.table("b")[b"balance"] = b"4", b"6"
        run = db.table("a").transaction()._view.new.epoch.run.number
    for prefix in (b"\x01a", b"\x10" + (2 * run + 1).to_bytes(4, "big")):
        replace_records(tmp_path / "db", tmp_path / "earlier", prefix.__eq__)
    with keystore.open(tmp_path / "db") as db:
        assert (db.table("a")[b"balance"], db.table("b")[b"balance"]) == (b"5", b"6")
        with pytest.raises(keystore.CorruptionError, match="another commit"):
            db.verify()
