"""What someone who knows `dict` expects, of a store, a table and a transaction alike."""

import gc
import random
import uuid
from collections.abc import MutableMapping

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keystore
from keystore._txn import staging
from keystore._types import options
from keystore._types.converter import Converter
from tests.keysets import words
from tests.store.writing import pairs

ANIMALS = {"ant": "1", "bee": "2", "beetle": "3", "cat": "4"}


@pytest.fixture(params=["store", "table", "transaction"])
def animals(request, open_store):
    db = open_store(keys="str", values="str")
    table = db.table("t", **db.options) if request.param == "table" else db
    table.update(ANIMALS)
    return db.transaction(write=True) if request.param == "transaction" else table


class OnlyKeys:
    def keys(self):
        return ["x", "y"]

    def __getitem__(self, key):
        return key * 2


CALLS = """
m["bee"]
m["dog"]
m.get("dog"), m.get("dog", "0"), m.get("ant", "0")
m.pop("bee"), m.pop("bee", None), m.pop("bee", "0")
m.pop("dog")
m.__delitem__("dog")
m.__delitem__("ant"), "ant" in m, "bee" in m, len(m)
m.__setitem__("", ""), m[""]
m.popitem(), m.popitem()
m.clear(), bool(m), len(m)
m.clear(), m.popitem()
m.setdefault("ant", "9"), m.setdefault("dog", "9")
m.update(), m.update({"a": "b"}, a="c", other="d", self="e")
m.update([("x", "1"), ["x", "2"], "yz"])
m.update(OnlyKeys())
m.update(m), m.update(m.items())
m.update([("a", "b", "c")])
m.update([1])
m.update(None)
list(m), list(reversed(m)), dict(m), {**m}
[list(reversed(view)) for view in (m.keys(), m.values(), m.items())]
len(m.keys()), len(m.values()), len(m.items())
"2" in m.values(), "9" in m.values(), ("ant", "1") in m.items(), ("ant", "2") in m.items()
m.keys() & {"ant", "dog"}, m.keys() - {"ant"}, m.items() | {("a", "b")}, m.keys() == set(ANIMALS)
m == ANIMALS, ANIMALS == m, m != {}, m == 1
list((view := m.keys(), m.pop("ant"))[0])
hash(m)
"""


def outcome(call, mapping):
    try:
        return eval(call, globals() | {"m": mapping})
    except Exception as error:
        return type(error)


def test_each_call_does_what_it_does_to_a_dict(animals):
    assert isinstance(animals, MutableMapping)
    for call in CALLS.strip().splitlines():
        animals.clear()
        animals.update(ANIMALS)
        expected = dict(ANIMALS)
        assert outcome(call, animals) == outcome(call, expected), call
        assert list(animals.items()) == sorted(expected.items()), call


def test_a_missing_key_is_the_errors_argument(animals):
    for attempt in (animals.__getitem__, animals.__delitem__, animals.pop):
        with pytest.raises(KeyError) as caught:
            attempt("dog")
        assert caught.value.args == ("dog",)


def test_a_wrong_type_or_size_is_named_and_changes_nothing(animals):
    animals["dog"] = "5"
    too_long = "é" * 32_768
    for attempt, error, message in [
        (lambda: animals[b"ant"], TypeError, "a key must be str, not bytes"),
        (lambda: animals.range(1), TypeError, "a key must be str, not int"),
        (lambda: animals.floor(None), TypeError, "a key must be str, not NoneType"),
        (lambda: animals.get_many("ant"), TypeError, "an iterable of keys"),
        (lambda: animals.setdefault("eel"), TypeError, "a value must be str, not NoneType"),
        (lambda: animals.update(eel="6", fox=7), TypeError, "a value must be str, not int"),
        (lambda: animals.setdefault(too_long, ""), ValueError, "65,536 bytes .* 65,535"),
        (lambda: animals.update({"eel": "", too_long: ""}), keystore.Error, "limit of 65,535"),
        (lambda: animals.update((key, str(1 // 0)) for key in "a"), ZeroDivisionError, None),
    ]:
        with pytest.raises(error, match=message):
            attempt()
    animals["eel"] = "6"
    assert animals == ANIMALS | {"dog": "5", "eel": "6"}


def test_a_value_past_the_limit_is_refused(open_store, monkeypatch):
    monkeypatch.setitem(options.VALUE_TYPES, "bytes", Converter("bytes", "a value", 5000))
    with open_store().transaction(write=True) as txn:
        with pytest.raises(ValueError, match="5,001 bytes is over the limit of 5,000"):
            txn[b"key"] = bytes(5001)
        txn[b"key"] = bytes(5000)
        assert txn == {b"key": bytes(5000)}


def test_a_bound_may_be_longer_than_any_key(animals):
    assert animals.floor("b" * 70_000) == ("ant", "1")
    assert animals.range(prefix="b" * 70_000).count() == 0


def test_buffers_are_copied_as_bytes(db):
    key, value = bytearray(b"key"), bytearray(b"value")
    with db.transaction(write=True) as txn:
        txn[key] = memoryview(value)
        key[0] = value[0] = 0
    assert repr(db.first()) == "(b'key', b'value')"


def test_a_range_is_lazy_and_can_be_asked_again(animals):
    bees = animals.range(prefix="bee")
    assert list(bees) == ["bee", "beetle"]
    animals["beef"] = "5"
    assert list(bees.values()) == ["2", "5", "3"]
    assert (bees.delete(), bees.delete(), bool(bees), len(animals)) == (3, 0, False, 2)


def test_update_takes_a_range(animals, open_store):
    other = open_store("other", **animals.options)
    other.update(animals.range("bee", "cat"))
    assert other == {"bee": "2", "beetle": "3"}


def test_an_update_that_outgrows_memory_is_sorted_in_pieces(db, small_limits, spy):
    r, keys = random.Random(0), words(1500)
    given = [(r.choice(keys), r.randbytes(2500 if i % 50 == 0 else 4)) for i in range(4000)]
    spills = spy(staging.Staging, "_spill")
    db.update(iter(given))
    assert len(spills) > 30
    assert list(db.items()) == sorted(dict(given).items())
    assert db.stats().key_ratio > 1.5
    db.verify()


def test_an_iterator_keeps_its_transaction_alive(db):
    db.update(pairs(words(500)))
    iterator = iter(db.transaction())
    gc.collect()
    assert list(iterator) == sorted(words(500))


CHARACTERS = st.sampled_from("\0a\x7f\x80\ud7ff\ud83d\ude00\udcff\ue000\uffff😀\U0010ffff")


def test_str_keys_order_by_code_point_with_lone_surrogates(open_store):
    db = open_store(keys="str", values="str")
    texts = st.lists(CHARACTERS, max_size=3).map("".join)

    @settings(max_examples=50)
    @given(st.lists(texts), texts)
    def check(keys, prefix):
        db.clear()
        db.update(zip(keys, keys, strict=True))
        assert list(db.items()) == [(key, key) for key in sorted(set(keys))]
        assert list(db.range(prefix=prefix)) == sorted({k for k in keys if k.startswith(prefix)})

    check()


def test_tuple_keys_order_by_element_and_select_by_leading_elements(open_store):
    db = open_store(keys="tuple")
    names, numbers = ["", "a", "a\0", "a\0b", "ab"], [-(2**70), -1, 0, 255, 256, 2**70]
    keys = sorted(
        [(), *[(a,) for a in names], *[(a, b) for a in names for b in numbers], ("a", 0, 1)]
    )
    db.update(dict.fromkeys(reversed(keys), b""))
    assert list(db) == keys
    for key in keys:
        assert list(db.range(prefix=key)) == [k for k in keys if k[: len(key)] == key]
        assert list(db.range(key, include_start=False)) == [k for k in keys if k > key]


def test_tuple_keys_keep_their_elements_types(open_store):
    db = open_store(keys="tuple")
    keys = [(None,), (b"1",), ("1",), ((1, None),), (1,), (1.0,), (True,), (uuid.UUID(int=1),)]
    db.update((key, b"") for key in reversed(keys))
    assert repr(list(db)) == repr(keys)
    assert list(db.range(prefix=((1,),))) == []
    for key, named in (([1], "list"), ((object(),), "object")):
        with pytest.raises(TypeError, match=named):
            db[key] = b""


def test_a_range_holds_just_its_own_keys(db):
    db.update({b"a": b"", b"b": b"", b"d": b"", b"e": b""})
    view = db.range(b"b", b"e")
    assert [key for key in (b"a", b"b", b"c", b"d", b"e") if key in view] == [b"b", b"d"]
    with pytest.raises(TypeError, match="must be bytes"):
        "b" in view  # noqa: B015
