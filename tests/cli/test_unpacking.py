import bz2
import gzip
import io
import lzma
import random
import sqlite3
import tarfile
import zipfile
from contextlib import closing
from pathlib import Path

import pytest
import zstandard

from tests.cli.support import contents, loaded, refused, write_plain

KEYS = [random.Random(number).randbytes(20).hex() for number in range(2000)]
TEXT = "".join(f"{key}\n" for key in KEYS).encode()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


STREAMS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": zstandard.ZstdCompressor(write_checksum=True).compress,
}
PACKERS = {
    **STREAMS,
    "zip": lambda data: zipped({"d/": b"", "d/keys": data, "__MACOSX/d/._keys": b"x"}),
    "zip in gzip": lambda data: gzip.compress(zipped({"keys": data})),
}


@pytest.mark.parametrize("kind", PACKERS)
def test_a_file_is_unpacked_whatever_its_name_and_the_flags(cli, kind):
    data = PACKERS[kind](TEXT)
    assert set(loaded(cli, data, "--encoding latin-1")[0]) == set(KEYS)
    cli("load", "piped", "-", "--binary", input=data)
    assert set(contents("piped")) == set(TEXT.split())


@pytest.mark.parametrize("kind", PACKERS)
def test_a_file_that_is_cut_short_or_damaged_is_refused(cli, kind):
    data = PACKERS[kind](TEXT)
    middle = len(data) // 2
    for bad in (data[:middle], data[:-1], data[:middle] + bytes(9) + data[middle + 9 :]):
        assert "damaged or cut short" in refused(cli, bad, "--binary")


@pytest.mark.parametrize("kind", STREAMS)
def test_joined_streams_are_all_read_and_a_bad_later_one_is_refused(cli, kind):
    first, second = STREAMS[kind](b"a\n" * 100_000), STREAMS[kind](b"b\n")
    assert loaded(cli, first + second + bytes(4))[0] == {"a": "", "b": ""}
    assert "damaged" in refused(cli, first + b"?" + second[1:])


def test_the_name_inside_tells_the_format(cli):
    assert "name the key's column" in refused(cli, bz2.compress(b"k,v\n"), name="in.csv.bz2")
    assert "name the key's column" in refused(cli, zipped({"in.csv": b"k,v\n"}), name="in.zip")


def sqlite_file():
    with closing(sqlite3.connect("made.db")) as db:
        db.execute("create table t (k)")
    return Path("made.db").read_bytes()


def tar_file(form):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w", format=form) as archive:
        archive.addfile(tarfile.TarInfo("keys.txt"))
    return file.getvalue()


def lmdb_file():
    write_plain("plain", {None: [(b"a", b"1")]})
    return gzip.compress(Path("plain/data.mdb").read_bytes())


@pytest.mark.parametrize("flags", ["", "--binary", "--encoding latin-1 --format csv --key 1"])
@pytest.mark.parametrize(
    ("what", "make"),
    [
        ("SQLite", sqlite_file),
        ("tar archive", lambda: tar_file(tarfile.GNU_FORMAT)),
        ("tar archive", lambda: gzip.compress(tar_file(tarfile.PAX_FORMAT))),
        ("LMDB file", lmdb_file),
        ("Parquet", lambda: b"PAR1\x15\x04\x15\x10\x15\x14L\nPAR1"),
        ("LZMA", lambda: lzma.compress(b"a\n", lzma.FORMAT_ALONE, preset=0)),
        ("Arrow", lambda: b"ARROW1\0\0\xff\xff\xff\xff"),
        ("Arrow", lambda: b"\xff\xff\xff\xff\x78\0\0\0\x10\0\0\0"),
        ("workbook", lambda: zipped({"[Content_Types].xml": b"", "xl/workbook.xml": b""})),
        ("2 files", lambda: zipped({"a": b"", "b": b""})),
    ],
)
def test_other_binary_formats_are_refused_by_name(cli, what, make, flags):
    assert what in refused(cli, make(), flags)


def test_what_compress_wrote_is_refused_and_loads_once_decompressed(cli):
    data = cli.run("compress", input=b"a\n").stdout_bytes
    assert "`keystore decompress`" in refused(cli, data, "--binary")
    assert loaded(cli, cli("decompress", input=data))[0] == {"a": ""}


@pytest.mark.parametrize(
    "start", [b"\x1f\x8b\x08", b"PK\x03\x04", b"SQLite format 3\0", b"BZh91AY&SY", b"\x89KSC"]
)
def test_raw_reads_bytes_that_only_start_like_a_format(cli, start):
    assert "pass --raw" in refused(cli, start + b"\nb\n", "--binary")
    assert loaded(cli, start + b"\nb\n", "--binary --raw")[0] == {start: b"", b"b": b""}


@pytest.mark.parametrize("word", ["PAR1", "ARROW1", "BZh9", "PK", "KSKC", "Obj", "VERSION=3"])
def test_text_that_starts_with_a_formats_letters_is_text(cli, word):
    assert loaded(cli, f"{word}\nb\n")[0] == {word: "", "b": ""}
