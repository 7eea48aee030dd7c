import random

import pytest

from keystore import CorruptionError
from keystore._support.seal import crc32c, crc32c_portable, seal, unseal
from tests import format_reader


def test_the_checksum_is_crc32c():
    assert crc32c(b"1234", b"56789") == 0xE3069283


def test_both_paths_agree_with_the_definition_at_every_length():
    data = random.Random(0).randbytes(7500)
    # The hardware's path takes up to 3,072 bytes a round.
    for size in [*range(1100), *range(1100, len(data), 37), *range(3430, 3560)]:
        expected = format_reader.crc32c(data[:size])
        assert crc32c(data[: size // 9], data[size // 9 : size]) == expected
        assert crc32c_portable(data[:size]) == expected


@pytest.mark.parametrize(
    ("name", "record"),
    [(b"b", seal(b"a", b"body")), (b"a", seal(b"a", b"body")[:-1]), (b"a", b""), (b"a", None)],
)
def test_a_record_that_is_moved_cut_or_missing_is_named(name, record):
    with pytest.raises(CorruptionError, match="the thing"):
        unseal(name, record, "the thing")
