import contextlib
import enum

import fdb.tuple
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore import CorruptionError, Error
from keystore._types import tuples
from keystore._types.options import KEY_TYPES, VALUE_TYPES
from tests.types.test_tuples import EDGES

KEYS, VALUES = KEY_TYPES["int"], VALUE_TYPES["int"]


class Seven:
    def __index__(self):
        return 7


def test_keys_at_every_change_of_length_are_foundationdbs_ints():
    for number in EDGES:
        assert KEYS.pack(number) == fdb.tuple.pack((number,))
        assert KEYS.unpack(fdb.tuple.pack((number,))) == number


@given(st.lists(st.integers() | st.sampled_from([*EDGES, 256**300, -(256**300)])))
def test_keys_of_any_size_sort_as_numbers(numbers):
    assert [KEYS.unpack(data) for data in sorted(map(KEYS.pack, numbers))] == sorted(numbers)


def test_the_longest_key_has_65532_bytes_behind_its_header():
    longest = 256**65532 - 1
    assert KEYS.unpack(KEYS.pack(longest)) == longest
    with pytest.raises(Error, match="limit of 65,535 bytes"):
        KEYS.pack(longest + 1)


@given(st.integers(0x08, 0x28), st.binary(max_size=10))
def test_stored_bytes_are_refused_or_are_the_only_form_of_a_key(code, body):
    for size in range(len(body) + 1):
        data = bytes([code]) + body[:size]
        with contextlib.suppress(CorruptionError):
            assert KEYS.pack(KEYS.unpack(data)) == data


@pytest.mark.parametrize("data", ["", "15", "1500", "13ff", "1414", "27", "026100"])
def test_a_damaged_key_is_refused(data):
    with pytest.raises(CorruptionError, match="not a packed int"):
        KEYS.unpack(bytes.fromhex(data))


@given(st.integers(-(2**63), 2**63 - 1) | st.sampled_from([-(2**63), -1, 0, 2**63 - 1]))
def test_a_value_is_biased_and_big_endian(number):
    data = (number + 2**63).to_bytes(8, "big")
    assert VALUES.pack(number) == data
    assert VALUES.unpack(data) == number


@pytest.mark.parametrize("number", [2**63, -(2**63) - 1, np.uint64(2**63)])
def test_a_value_past_64_bits_names_the_limit(number):
    with pytest.raises(Error, match="64 bits"):
        VALUES.pack(number)


@pytest.mark.parametrize("size", [0, 7, 9])
def test_a_stored_value_of_another_size_is_refused(size):
    with pytest.raises(CorruptionError, match=f"{size} bytes instead of 8"):
        VALUES.unpack(bytes(size))


@pytest.mark.parametrize(
    "seven", [Seven(), np.int8(7), np.uint64(7), np.array(7), enum.IntEnum("N", {"SEVEN": 7}).SEVEN]
)
def test_anything_with_index_is_an_int(seven):
    assert KEYS.pack(seven) == KEYS.pack(7)
    assert VALUES.pack(seven) == VALUES.pack(7)
    assert tuples.pack((seven, (seven,))) == fdb.tuple.pack((7, (7,)))
    assert VALUE_TYPES["json"].pack({"n": [seven]}) == b'{"n":[7]}'


def test_a_bool_is_a_number_except_within_a_tuple():
    assert (KEYS.pack(True), VALUES.pack(False)) == (KEYS.pack(1), VALUES.pack(0))
    assert tuples.pack((True, np.True_, np.False_)) == b"\x27\x27\x26"


@pytest.mark.parametrize("item", [1.0, "1", b"1", None, np.float32(1), np.arange(2)])
def test_nothing_else_is_an_int(item):
    for converter in (KEYS, VALUES):
        with pytest.raises(TypeError, match=f"must be int, not {type(item).__name__}"):
            converter.pack(item)
