"""What holds of `keystore.codec` as a whole."""

import subprocess
import sys
from array import array

import pytest

from keystore.codec import KeyCodec, coder

AT_EXIT = """
import os, sys
from keystore.codec import KeyCodec, coder
from keystore.codec._values import snapshot

SPECS = [snapshot.describe("zstd"), snapshot.describe("auto"),
         "simple", "dynamic", "length-restricted", "alphabetic",
         snapshot.describe(coder("unequal-cost", costs=(1, 2.5)))]

class Late:
    def __del__(self):
        keys = [b"user/%08d" % i for i in range(2000)]
        for kind in ("context", "alphabetic"):
            codec = KeyCodec.from_bytes(KeyCodec.train(keys, kind).to_bytes())
            assert codec.decode_many(codec.encode_many(keys)) == keys
        for spec in SPECS:
            values = snapshot.load(snapshot.train(spec, keys).to_bytes())
            assert values.decode(values.encode(keys[0] * 9)) == keys[0] * 9
        os.write(1, b"done, exiting: %d" % sys.is_finalizing())

late = Late()
"""


def test_every_codec_trains_and_codes_while_python_exits():
    run = subprocess.run([sys.executable, "-c", AT_EXIT], capture_output=True, timeout=60)
    assert (run.stderr, run.stdout) == (b"", b"done, exiting: 1")


def test_reprs_show_public_names():
    dynamic = coder("dynamic")
    assert repr(dynamic) == "coder('dynamic')"
    assert repr(dynamic.encoder()).startswith("<keystore.codec.Encoder ")
    assert repr(dynamic.decoder()).startswith("<keystore.codec.Decoder ")
    assert repr(KeyCodec.train([])).startswith("<KeyCodec context, ")
    assert repr(KeyCodec) == "<class 'keystore.codec.KeyCodec'>"


def test_a_stream_takes_any_buffer_and_a_key_only_byte_strings():
    numbers, dynamic = array("H", [1, 2]), coder("dynamic")
    assert dynamic.encode(numbers) == dynamic.encode(numbers.tobytes())
    with pytest.raises(TypeError, match="a key must be bytes, not array"):
        KeyCodec.train([]).encode(numbers)
