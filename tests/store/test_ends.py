"""The short cuts for writes at the ends of a table, which queues and ascending keys take."""

import random
from itertools import islice

import pytest
from sortedcontainers import SortedDict

import keystore
from tests.store.states import page_sizes
from tests.store.writing import batches


def stamped(numbers, stem=b""):
    return {stem + b"%09d" % (7 * i): random.Random(i).randbytes(i % 9) for i in numbers}


@pytest.mark.parametrize("stem", [b"", random.Random(0).randbytes(600)])
def test_a_window_of_any_step_agrees_with_a_sorted_dict(db, stem):
    r, model, end = random.Random(0), SortedDict(), 0
    for _ in range(150):
        new = stamped(range(end, end := end + r.choice([1, 40, 100, 700])), stem)
        db.update(new)
        model.update(new)
        old = model.keys()[: r.choice([0, 1, 40, 100, 600])]
        if old:
            assert db.range(stop=old[-1], include_stop=True).delete() == len(old)
        for key in old:
            del model[key]
        assert len(db) == len(model)
    assert list(db.items()) == list(model.items())
    db.verify()


def test_appending_fills_pages(db):
    for batch in batches(list(stamped(range(30_000)).items())):
        db.update(batch)
    assert min(page_sizes(db)[:-1]) > 3900


@pytest.mark.parametrize("size", [7, 100, 1500])
@pytest.mark.parametrize("value_bytes", [0, 240])
def test_prepending_fills_pages(db, size, value_bytes):
    r = random.Random(0)
    pairs = [(b"%09d" % (7 * i), r.randbytes(r.randint(0, value_bytes))) for i in range(20_000)]
    for high in range(len(pairs), 0, -size):
        db.update(pairs[max(high - size, 0) : high])
    assert list(db.items()) == pairs
    sizes = page_sizes(db)[1:-1]
    assert sum(sizes) > 3600 * len(sizes)
    db.verify()


@pytest.mark.parametrize("seed", range(6))
def test_only_the_scattered_writes_of_a_batch_wait_in_the_log(db, seed):
    r, model = random.Random(seed), SortedDict(stamped(range(50_000)))
    db.update(model)
    keys, changes, lone = list(model), {}, 0
    for start in range(0, 50_000, 10_000):
        if start == 20_000 or r.random() < 0.5:
            changes |= dict.fromkeys(
                keys[start : start + r.randint(150, 300)], r.choice([None, b""])
            )
        else:
            changes[keys[start]], lone = b"lone", lone + 1
    with db.transaction(write=True) as txn:
        for key, value in changes.items():
            for mapping in (txn, model):
                mapping.pop(key) if value is None else mapping.__setitem__(key, value)
    with db.transaction() as txn:
        assert txn._view.new.log.operations <= lone
        assert list(txn.items()) == list(model.items())
    db.verify()


@pytest.mark.parametrize("place", [150, 300])
@pytest.mark.parametrize("end", ["first", "last"])
def test_a_damaged_block_is_not_sealed_anew_by_a_write_elsewhere_in_its_page(tmp_path, place, end):
    content = {b"%04d" % i: b"value %04d" % i for i in range(0, 600, 2)}
    with keystore.open(tmp_path, sync=False) as db:
        db.update(content)
        assert len(page_sizes(db)) == 1
    data = tmp_path / "data.mdb"
    data.write_bytes(data.read_bytes().replace(b"value %04d" % place, b"VALUE %04d" % place))
    with keystore.open(tmp_path, sync=False) as db:
        if end == "last":
            db.update({b"%04d" % i: b"" for i in range(600, 700)})
        else:
            db.range(stop=b"0070").delete()
        with pytest.raises(keystore.CorruptionError):
            db[b"%04d" % place]


@pytest.mark.parametrize(
    "meanwhile",
    [
        lambda txn, key: txn.__delitem__(key),
        lambda txn, key: txn.range(key).delete(),
        lambda txn, key: txn.popitem(0),
        lambda txn, key: txn.clear(),
        lambda txn, key: (txn.pop(key), len(txn), list(txn)),
    ],
)
@pytest.mark.parametrize("scans", [1, 2])
def test_a_key_that_a_scan_gave_cannot_be_deleted_once_it_is_gone(db, meanwhile, scans):
    db.update(stamped(range(100)))
    with db.transaction(write=True) as txn:
        for _ in range(scans):
            (key,) = islice(txn, 1)
        meanwhile(txn, key)
        with pytest.raises(KeyError):
            del txn[key]
