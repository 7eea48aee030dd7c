from datetime import date, datetime, timedelta, timezone, tzinfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore import CorruptionError, Error
from keystore._types.tuples import pack, unpack

UTC = timezone.utc
DAY = timedelta(hours=23, minutes=59)
aware = st.datetimes(
    datetime.min + DAY, datetime.max - DAY, timezones=st.timedeltas(-DAY, DAY).map(timezone)
)


@pytest.mark.parametrize(
    ("item", "data"),
    [
        (date.min, "40 000000"),
        (date(1970, 1, 1), "40 0af93a"),
        (date.max, "40 37b9da"),
        (datetime.min, "41 0000000000000000"),
        (datetime(1970, 1, 1, 0, 0, 0, 1), f"41 {62_135_596_800_000_001:016x}"),
        (datetime(1970, 1, 1, tzinfo=UTC), f"42 {62_135_596_800_000_000:016x}"),
        (datetime.max.replace(tzinfo=UTC), f"42 {315_537_897_599_999_999:016x}"),
    ],
)
def test_the_bytes_count_from_the_year_1(item, data):
    assert pack((item,)) == bytes.fromhex(data)
    assert repr(unpack(bytes.fromhex(data))) == repr((item,))


@given(st.lists(st.dates()), st.lists(st.datetimes()), st.lists(aware))
def test_each_type_sorts_as_python_sorts_it_and_apart_from_the_others(dates, naive, instants):
    packed = sorted(pack((item, (item,))) for item in [*instants, *dates, *naive])
    expected = [*sorted(dates), *sorted(naive), *sorted(instants)]
    assert list(map(unpack, packed)) == [(item, (item,)) for item in expected]


@given(aware)
def test_an_instant_is_one_key_in_any_zone_and_comes_back_in_utc(instant):
    assert pack((instant,)) == pack((instant.astimezone(UTC),))
    assert unpack(pack((instant,)))[0].tzinfo is UTC


def test_the_hour_that_clocks_repeat_gives_two_instants():
    class Autumn(tzinfo):
        def utcoffset(self, moment):
            return timedelta(hours=2 - moment.fold)

    twice = tuple(datetime(2024, 10, 27, 2, tzinfo=Autumn(), fold=fold) for fold in (0, 1))
    assert [moment.hour for moment in unpack(pack(twice))] == [0, 1]


def test_a_zone_without_an_offset_is_naive():
    class Unknown(tzinfo):
        def utcoffset(self, moment):
            return None

    assert pack((datetime(2024, 1, 1, tzinfo=Unknown()),)) == pack((datetime(2024, 1, 1),))


@pytest.mark.parametrize(("moment", "offset"), [(datetime.min, 1), (datetime.max, -1)])
def test_an_instant_that_utc_cannot_express_is_refused(moment, offset):
    with pytest.raises(Error, match="years 1 to 9999"):
        pack((moment.replace(tzinfo=timezone(timedelta(microseconds=offset))),))


def test_nanoseconds_are_not_dropped_in_silence():
    class Timestamp(datetime):
        nanosecond = 0

    moment = Timestamp(2024, 1, 1)
    assert pack((moment,)) == pack((datetime(2024, 1, 1),))
    moment.nanosecond = 1
    with pytest.raises(Error, match="whole microseconds"):
        pack((moment,))


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        ("40 0000", "unfinished"),
        ("42 00000000000000", "unfinished"),
        ("40 37b9db", "past the year 9999"),
        ("40 ffffff", "past the year 9999"),
        (f"41 {315_537_897_600_000_000:016x}", "past the year 9999"),
        ("42 ffffffffffffffff", "past the year 9999"),
        ("43", "type code 0x43"),
    ],
)
def test_bad_bytes_name_the_problem(data, problem):
    with pytest.raises(CorruptionError, match=problem):
        unpack(bytes.fromhex(data))
