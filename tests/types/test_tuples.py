import collections
import contextlib
import datetime
import enum
import struct

import fdb.tuple
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore import CorruptionError, Error
from keystore._types.tuples import pack, unpack

# Each side of every change in an int's length, up to FoundationDB's largest.
EDGES = [
    sign * (256**size + step)
    for sign in (1, -1)
    for size in (*range(11), 254)
    for step in (-2, -1, 0, 1)
] + [2**63 - 1, 2**63, -(2**63), -(2**63) - 1, 256**255 - 1, 1 - 256**255]

escapes = st.lists(st.sampled_from([b"\x00", b"\xff", b"a"])).map(b"".join)
scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.binary() | escapes,
    st.text(),
    st.integers() | st.sampled_from(EDGES),
    st.floats(),
    st.uuids(),
)
elements = st.recursive(scalars, lambda inner: st.lists(inner, max_size=3).map(tuple))
tuples = st.lists(elements, max_size=4).map(tuple)


def nest(depth):
    key = ()
    for _ in range(depth):
        key = (key,)
    return key


@given(tuples)
def test_bytes_equal_foundationdbs(key):
    assert pack(key) == fdb.tuple.pack(key)


@given(tuples)
def test_unpack_restores_values_and_types(key):
    assert repr(unpack(fdb.tuple.pack(key))) == repr(key)


def test_ints_at_every_change_of_length_equal_foundationdbs():
    assert pack(tuple(EDGES)) == fdb.tuple.pack(tuple(EDGES))
    assert unpack(pack(tuple(EDGES))) == tuple(EDGES)


def test_ints_past_255_bytes_keep_their_order_and_value():
    huge = [256**255, 256**255 + 1, 256**256, 256**65535 - 1]
    numbers = sorted({*EDGES, *huge, *(-number for number in huge)})
    packed = sorted(pack((number,)) for number in numbers)
    assert [unpack(data)[0] for data in packed] == numbers
    assert pack((b"\xff",)) < pack(((),)) < packed[0] < packed[-1] < pack((float("-inf"),))


def test_an_int_longer_than_any_key_names_the_limit():
    with pytest.raises(Error, match="65,535 bytes"):
        pack((256**65535,))


@given(st.binary(min_size=8, max_size=8))
def test_floats_keep_every_bit(bits):
    (number,) = unpack(pack(struct.unpack(">d", bits)))
    assert struct.pack(">d", number) == bits


def test_lone_surrogates_round_trip_in_code_point_order():
    texts = ["\ud7ff", "\ud800", "\ud83d\ude00", "\udcff", "\ue000", "\U0001f600"]
    assert [unpack(data)[0] for data in sorted(pack((text,)) for text in texts)] == texts


@given(tuples, tuples)
def test_a_prefix_and_ff_bound_exactly_its_extensions(prefix, other):
    low, high = pack(prefix), pack(prefix) + b"\xff"
    assert low <= pack(prefix + other) < high
    assert (low <= pack(other) < high) == (pack(other[: len(prefix)]) == low)


def test_subclasses_pack_as_their_base():
    point = collections.namedtuple("Point", "x y")
    level = enum.IntEnum("Level", "LOW")
    colour = enum.Enum("Colour", {"RED": "red"}, type=str)
    assert pack(point(level.LOW, point(colour.RED, 2))) == pack((1, ("red", 2)))


@pytest.mark.parametrize("item", [[1], {}, 1j, datetime.time(), datetime.timedelta()])
def test_an_unsupported_type_is_named(item):
    with pytest.raises(TypeError, match=f"cannot hold {type(item).__name__}"):
        pack(("a", (item,)))
    with pytest.raises(TypeError, match=f"not {type(item).__name__}"):
        pack(item)


def test_nesting_is_bounded_alike_in_both_directions():
    assert unpack(pack(nest(100))) == nest(100)
    with pytest.raises(Error, match="100 deep"):
        pack(nest(101))
    with pytest.raises(CorruptionError, match="nesting"):
        unpack(fdb.tuple.pack(nest(101)))


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        ("0161", "unfinished"),
        ("016100ff", "unfinished"),
        ("0500ff", "unfinished"),
        ("1601", "unfinished"),
        ("1effff01", "unfinished"),
        ("2100", "unfinished"),
        ("3000", "unfinished"),
        ("02c300", "UTF-8"),
        ("1500", "wrong form"),
        ("13ff", "wrong form"),
        ("1d00", "wrong form"),
        ("1d0101", "wrong form"),
        ("1e0009" + "01" * 9, "wrong form"),
        ("1433", "type code 0x33 at byte 1"),
    ],
)
def test_bad_bytes_name_the_problem(data, problem):
    with pytest.raises(CorruptionError, match=problem):
        unpack(bytes.fromhex(data))


@given(tuples, st.integers(0, 255))
def test_damaged_bytes_are_rejected_or_are_the_only_form_of_a_tuple(key, byte):
    data = pack(key)[:200]
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([byte]) + data[at + 1 :]):
            with contextlib.suppress(CorruptionError):
                assert pack(unpack(damaged)) == damaged
