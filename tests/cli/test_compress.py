import io
import os
import random
import struct
import subprocess
import sys
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import keystore
from keystore._cli.commands.compress import compress, decompress
from keystore.codec import coder
from tests.codec.coder_cases import damaged

TEXT = bytes(random.Random(0).choices(b"etaoin shrdlu\n", range(14, 0, -1), k=400_000))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, *arguments, stdin=b""):
    return CliRunner().invoke(command, arguments, input=stdin)


def piped(command, stdin, *arguments):
    result = run(command, *arguments, stdin=stdin)
    assert result.exit_code == 0, result.exception or result.stderr
    return result.stdout_bytes


def framed(*payloads):
    """The file format, as docs/coders.md gives it."""
    file, covered = b"\x89KSC\x01", b""
    for payload in payloads:
        frame = struct.pack("<I", len(payload)) + payload
        covered += frame
        file += frame + struct.pack("<I", zlib.crc32(covered))
    return file


def summary(data):
    return struct.pack("<QI", len(data), zlib.crc32(data))


@pytest.mark.parametrize("data", [b"", TEXT[:5000]], ids=len)
@pytest.mark.parametrize(
    ("arguments", "spec", "expected"),
    [
        ("", b"dynamic", coder("dynamic")),
        ("--coder simple", b"simple", coder("simple")),
        ("--coder alphabetic", b"alphabetic", coder("alphabetic")),
        (
            "--coder length-restricted --ell 2 --distinct",
            b'length-restricted {"distinct":true,"ell":2}',
            coder("length-restricted", ell=2, distinct=True),
        ),
        (
            "--coder unequal-cost --costs 1 2.5",
            b'unequal-cost {"costs":[1,2.5]}',
            coder("unequal-cost", costs=(1, 2.5)),
        ),
    ],
)
def test_the_file_names_its_coder_and_decompresses_without_options(arguments, spec, expected, data):
    file = piped(compress, data, *arguments.split())
    assert file == framed(spec, expected.encode(data), b"", summary(data))
    assert piped(decompress, file) == data


def test_files_round_trip_and_leave_nothing_else(tmp_path):
    (tmp_path / "text").write_bytes(TEXT)
    assert piped(compress, b"", "text", "packed") == piped(decompress, b"", "packed", "back") == b""
    assert (tmp_path / "back").read_bytes() == (tmp_path / "text").read_bytes() == TEXT
    assert (tmp_path / "packed").stat().st_size < len(TEXT) / 2
    assert sorted(os.listdir()) == ["back", "packed", "text"]


def test_real_pipes_round_trip(pytestconfig):
    data = TEXT
    for name in ("compress", "decompress"):
        code = f"from keystore._cli.commands.compress import {name}; {name}()"
        command = [sys.executable, "-c", code]
        data = subprocess.check_output(command, input=data, cwd=pytestconfig.rootpath)
    assert data == TEXT


def test_memory_does_not_grow_with_the_file(tmp_path):
    (tmp_path / "text").write_bytes(TEXT * 20)
    tracemalloc.start()
    try:
        piped(compress, b"", "text", "packed")
        piped(decompress, b"", "packed", "back")
        assert tracemalloc.get_traced_memory()[1] < 2 * 2**20
    finally:
        tracemalloc.stop()
    assert (tmp_path / "back").read_bytes() == TEXT * 20


@given(st.data())
def test_any_damage_is_an_error_and_a_pipe_gets_no_wrong_byte(draw):
    result = run(decompress, stdin=draw.draw(damaged(piped(compress, TEXT[:200]))))
    assert isinstance(result.exception, keystore.Error)
    assert TEXT.startswith(result.stdout_bytes)


def test_a_pipe_gets_the_frames_before_the_damage():
    file = bytearray(piped(compress, TEXT))
    file[100_000] ^= 1
    result = run(decompress, stdin=bytes(file))
    assert "bad checksum in the frame at byte 65,564" in str(result.exception)
    assert len(result.stdout_bytes) > 100_000
    assert TEXT.startswith(result.stdout_bytes)


STREAM = coder("dynamic").encode(b"abc")
GOOD = framed(b"dynamic", STREAM, b"", summary(b"abc"))


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        (b"", "not made by"),
        (b"plain text", "not made by"),
        (b"\x89KSC\x02" + GOOD[5:], "version 2"),
        (b"\x89KSC\x01\xff\xff\xff\xff", "too long"),
        (GOOD[:-1], "cut short"),
        (GOOD + GOOD, "goes on after the end"),
        (framed(b"newer"), "unknown coder 'newer'"),
        (framed(b'dynamic {"ell":1}'), "no option 'ell'"),
        (framed(b"dynamic", STREAM[:-1] + b"\0", b""), "no proper end"),
        (framed(b"dynamic", STREAM, b"", summary(b"abd")), "length and checksum"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_the_folder_as_it_was(tmp_path, file, cause):
    (tmp_path / "old").write_bytes(b"precious")
    for arguments in (["new"], ["old", "--force"]):
        error = run(decompress, "-", *arguments, stdin=file).exception
        assert isinstance(error, keystore.Error)
        assert cause in str(error)
    assert os.listdir() == ["old"]
    assert (tmp_path / "old").read_bytes() == b"precious"


def test_an_existing_file_is_replaced_only_by_force(tmp_path):
    (tmp_path / "old").write_bytes(b"abc")
    assert "old exists; pass --force" in str(run(compress, "old", "old").exception)
    assert (tmp_path / "old").read_bytes() == b"abc"
    piped(compress, b"", "old", "old", "--force")
    assert (tmp_path / "old").read_bytes() == GOOD


def test_a_file_that_appears_during_the_run_is_kept(tmp_path):
    class Source(io.BytesIO):
        def read(self, size):
            if size:
                (tmp_path / "out").write_bytes(b"precious")
            return super().read(size)

    assert "out exists" in str(run(compress, "-", "out", stdin=Source(b"abc")).exception)
    assert os.listdir() == ["out"]
    assert (tmp_path / "out").read_bytes() == b"precious"


def test_a_private_file_gets_a_private_copy(tmp_path):
    (tmp_path / "secret").touch(0o600)
    piped(compress, b"", "secret", "packed")
    assert (tmp_path / "packed").stat().st_mode & 0o777 == 0o600


def test_a_named_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo("pipe")
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit((tmp_path / "pipe").read_bytes)
        piped(compress, b"abc", "-", "pipe")
        assert received.result() == GOOD
    assert (tmp_path / "pipe").is_fifo()


def test_a_missing_folder_is_reported_by_the_name_given():
    error = run(compress, "-", "nowhere/out").exception
    assert isinstance(error, FileNotFoundError)
    assert error.filename == "nowhere/out"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--ell 3", "dynamic coder has no option 'ell'"),
        ("--coder length-restricted --ell 0", "1 or more"),
        ("--coder unequal-cost --costs 1 nan", "positive and finite"),
        ("--coder gzip", "not one of"),
        ("missing", "No such file"),
    ],
)
def test_bad_arguments_are_usage_errors(arguments, cause):
    result = run(compress, *arguments.split())
    assert (result.exit_code, result.stdout_bytes) == (2, b"")
    assert cause in result.stderr
