import array
import ctypes
import mmap
import subprocess
import sys

import fdb.tuple
import numpy as np
import pytest

from keystore._types import tuples
from keystore._types.options import KEY_TYPES, VALUE_TYPES

CONVERTERS = [KEY_TYPES["bytes"], VALUE_TYPES["bytes"]]
GRID = np.array([[1, 2], [3, 4]], np.uint8)


@pytest.mark.parametrize(
    ("item", "data"),
    [
        (bytearray(b"a\0"), b"a\0"),
        (memoryview(b"abcd")[::2], b"ac"),
        (array.array("B", [1, 2]), b"\1\2"),
        ((ctypes.c_ubyte * 2)(1, 2), b"\1\2"),
        (np.array([1, 2], ">u2"), b"\0\1\0\2"),
        (np.array([5], np.uint8), b"\5"),
        (np.zeros((0, 3)), b""),
        (GRID, b"\1\2\3\4"),
        (np.asfortranarray(GRID), b"\1\2\3\4"),
        (GRID[:, 1], b"\2\4"),
        (np.bytes_(b"ab"), b"ab"),
        (np.array([(1, 2)], [("One", "u1"), ("Other", "u1")])[0], b"\1\2"),
    ],
)
def test_a_buffer_is_its_bytes_row_by_row(item, data):
    for converter in CONVERTERS:
        packed = converter.pack(item)
        assert (type(packed), packed) == (bytes, data)
    assert tuples.pack((item, (item,))) == fdb.tuple.pack((data, (data,)))


def test_a_buffer_is_copied_and_let_go():
    with mmap.mmap(-1, 2) as mapped:  # closing fails while it is exported
        packed = VALUE_TYPES["bytes"].pack(mapped)
        mapped[0] = 1
    assert packed == b"\0\0"


NO_ELEMENTS = [
    np.float32(1),
    np.complex64(1),
    np.array(1.5),
    np.datetime64("2024-05-01"),
    np.timedelta64(1, "s"),
    np.array(["2024-05-01"], "datetime64[D]"),
    np.array([b"a", None], object),
    np.array([(1, None)], [("n", "u1"), ("item", object)]),
]


@pytest.mark.parametrize("item", [*NO_ELEMENTS, 3, np.int64(3), np.True_, np.str_("a"), [1]])
def test_numbers_times_and_addresses_are_not_bytes(item):
    for converter in CONVERTERS:
        with pytest.raises(TypeError, match=f"must be bytes, not {type(item).__name__}"):
            converter.pack(item)


@pytest.mark.parametrize("item", NO_ELEMENTS)
def test_nor_does_a_tuple_take_them_for_bytes(item):
    with pytest.raises(TypeError, match=f"cannot hold {type(item).__name__}"):
        tuples.pack((item,))


def test_numpys_float_and_str_stay_what_they_are_in_a_tuple():
    assert tuples.pack((np.float64(1.5), np.str_("a"))) == fdb.tuple.pack((1.5, "a"))


def test_numpy_is_not_needed():
    script = """
import array, sys
sys.modules["numpy"] = None
from keystore._types import tuples
assert tuples.pack((array.array("B", b"a"),)) == tuples.pack((b"a",))
"""
    subprocess.run([sys.executable, "-c", script], check=True)
