"""Values of the types float and msgpack."""

import struct
import subprocess
import sys
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore import CorruptionError, Error
from keystore._cli.notation import NOTATIONS
from keystore._types.options import VALUE_TYPES

FLOAT, MSGPACK = VALUE_TYPES["float"], VALUE_TYPES["msgpack"]
NOON = datetime(2024, 5, 1, 12, 0, 0, 7, tzinfo=timezone(timedelta(hours=2)))

scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats(allow_nan=False)
    | st.text(st.characters() | st.just("\ud800"))
    | st.sampled_from(["$bytes", "$map"])
    | st.binary()
    | st.datetimes(timezones=st.just(timezone.utc))
)
records = st.recursive(
    scalars,
    lambda inner: st.lists(inner) | st.dictionaries(scalars | st.tuples(scalars, scalars), inner),
    max_leaves=8,
)


@given(st.floats())
def test_a_float_is_its_ieee_double(number):
    packed = struct.pack(">d", number)
    assert FLOAT.pack(number) == packed == struct.pack(">d", FLOAT.unpack(packed))


@pytest.mark.parametrize("number", [3, np.float32(3), np.int8(3)])
def test_other_numbers_become_floats(number):
    assert repr(FLOAT.unpack(FLOAT.pack(number))) == "3.0"


@pytest.mark.parametrize("item", ["1.5", b"12345678", None, Decimal("0.1"), 1j])
def test_what_is_no_float_is_refused(item):
    with pytest.raises(TypeError, match="must be float"):
        FLOAT.pack(item)


@given(records)
def test_a_record_comes_back_from_msgpack_and_from_its_text(record):
    assert MSGPACK.unpack(MSGPACK.pack(record)) == record
    notation = NOTATIONS["msgpack"]
    assert notation.parse(notation.show(record)) == record


def test_an_aware_datetime_comes_back_in_utc():
    assert MSGPACK.unpack(MSGPACK.pack(NOON)).isoformat() == "2024-05-01T10:00:00.000007+00:00"


def test_a_time_that_no_datetime_holds_stays_readable():
    record = [msgpack.Timestamp(2**40), NOON]
    assert MSGPACK.unpack(MSGPACK.pack(record)) == record


@pytest.mark.parametrize(
    ("converter", "item", "kind", "message"),
    [
        (MSGPACK, [datetime(2024, 5, 1)], TypeError, "time zone"),
        (MSGPACK, {"a": date(2024, 5, 1)}, TypeError, "cannot hold a date"),
        (MSGPACK, [2**64], Error, "2\\*\\*64 - 1"),
        (FLOAT, 10**400, Error, "too large"),
    ],
)
def test_what_does_not_fit_is_named(converter, item, kind, message):
    with pytest.raises(kind, match=message):
        converter.pack(item)


@pytest.mark.parametrize("converter", [FLOAT, MSGPACK])
@pytest.mark.parametrize(
    "data", [b"", b"\xc1", b"\x01\x02", b"\xdd\xff\xff\xff\xff", b"\x81\x80\x01"]
)
def test_bytes_that_are_no_value_are_damage(converter, data):
    with pytest.raises(CorruptionError):
        converter.unpack(data)


def test_msgpack_is_not_imported_with_the_package():
    program = "import sys, keystore; sys.exit('msgpack' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
