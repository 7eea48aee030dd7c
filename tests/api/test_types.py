import random
import re
from datetime import date, datetime, timezone

import pytest
from sortedcontainers import SortedDict


def test_int_keys_and_values_behave_as_in_a_sorted_dict(mapping_of):
    rng = random.Random(0)
    keys = [rng.choice([1, -1]) * rng.getrandbits(rng.randrange(100)) for _ in range(1500)]
    oracle = SortedDict({key: rng.randrange(-(2**63), 2**63) >> rng.randrange(64) for key in keys})
    table = mapping_of(oracle, keys="int", values="int")
    assert list(table.items()) == list(oracle.items())
    assert table.get_many(keys) == [oracle[key] for key in keys]
    for start, stop in [(0, None), (None, 0), (-255, 256), (-(2**64), 2**64), (1, -1)]:
        expected = list(oracle.irange(start, stop, inclusive=(False, True)))
        assert list(table.range(start, stop, include_start=False, include_stop=True)) == expected


def test_a_key_of_zero_is_a_key_like_any_other(mapping_of):
    table = mapping_of({0: 0}, keys="int", values="int")
    assert table.range(0, 1)
    assert table.floor(0) == table.first() == table.peekitem() == (0, 0)


def test_small_values_of_both_signs_take_little_room(open_store):
    rng, sizes = random.Random(0), {}
    for bits in (6, 63):
        db = open_store(str(bits), keys="int", values="int")
        db.update((key, rng.randrange(-(2**bits), 2**bits)) for key in range(50_000))
        sizes[bits] = db.stats().file_bytes
    assert sizes[63] - sizes[6] > 6 * 50_000


def test_dates_are_kept_and_selected_by_range(open_store):
    noon = datetime(2024, 5, 1, 12, tzinfo=timezone.utc)
    keys = [*(("day", date(2024, month, 1)) for month in range(1, 13)), ("instant", noon)]
    with open_store(keys="tuple") as db:
        db.update(dict.fromkeys(keys, b""))
    db = open_store()
    assert list(db) == keys
    assert list(db.range(("day", date(2024, 2, 15)), ("day", date(2024, 5, 1)))) == keys[2:4]


@pytest.mark.parametrize(
    ("option", "created", "item"),
    [
        (option, created, item)
        for option, fitting in {
            "keys": {"bytes": b"a", "str": "a", "int": 1, "tuple": (1,)},
            "values": {"bytes": b"a", "str": "a", "int": 1, "json": {"a": 1}},
        }.items()
        for created in fitting
        for name, item in fitting.items()
        if created not in (name, "json", "tuple")
    ],
)
def test_a_type_error_names_an_option_that_takes_the_item(db, option, created, item):
    key, value = (item, b"") if option == "keys" else (b"", item)
    with pytest.raises(TypeError, match=f"must be {created}") as caught:
        db.table("wrong", **{option: created})[key] = value
    advised = re.search(f'{option}="(.+)"', str(caught.value))[1]
    table = db.table("right", **{option: advised})
    table[key] = value
    assert table.first() == (key, value)


def test_a_bare_prefix_of_tuples_is_told_of_the_comma(open_store):
    with pytest.raises(TypeError, match=re.escape("needs a comma: ('user',)")):
        open_store(keys="tuple").range(prefix="user")
