"""From a file to its bytes: unpack what is compressed, and refuse binary formats by name."""

import bz2
import lzma
import re
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

from keystore._errors import Error

CHUNK = 1 << 16
_MAX_LAYERS = 4  # of compression within compression
# gzip's and zstd's decoders return all the output of what they are fed, so they get this much
# at a time. It can expand to 32 MB at most.
_FEED = 1 << 10

_AS_IT_IS = "to read its bytes as they are, pass --raw"
_EXPORT = "export it as CSV or JSON Lines"
_EXTRACT = "extract the file that you want"

# What each format's first bytes match. Text never does, even if it starts with the same letters.
_COMPRESSED = {
    "gzip": rb"\x1f\x8b\x08",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_REFUSED = {
    rb"SQLite format 3\0": f"an SQLite database: {_EXPORT}",
    rb".{8}DUCK.\0\0\0": f"a DuckDB database: {_EXPORT}",
    rb"PAR1.{0,16}[\0-\x08\x0e-\x1f]": f"a Parquet file: {_EXPORT}",
    rb"ARROW1\0\0|FEA1\0|\xff{4}..\0\0\x10\0\0\0": f"an Arrow file: {_EXPORT}",
    rb"Obj\x01": f"an Avro file: {_EXPORT}",
    rb"\x89HDF\r\n": f"an HDF5 file: {_EXPORT}",
    rb"\x93NUMPY[\1-\3]": f"a NumPy array: {_EXPORT}",
    rb"\x80[\4\5]\x95...\0{5}": f"a Python pickle: {_EXPORT}",
    rb"\xd0\xcf\x11\xe0\xa1\xb1": "an Excel workbook or another Office file: save it as CSV",
    rb"%PDF-\d\.\d[\r\n]": f"a PDF document: {_EXPORT}",
    rb".{257}ustar(\x0000|  \0)": f"a tar archive: {_EXTRACT}",
    rb"7z\xbc\xaf\x27\x1c": f"a 7-Zip archive: {_EXTRACT}",
    rb"Rar!\x1a\x07": f"a RAR archive: {_EXTRACT}",
    rb"\x04\x22\x4d\x18": "compressed with LZ4: unpack it with `lz4 -d`",
    rb"\x5d\0\0..\xff{8}": "compressed with LZMA: unpack it with `xz -d`",
    rb"\x1f\x9d[\x89-\x90]": "compressed with Unix compress: unpack it with `gzip -d`",
    rb"\x89KSC": "the output of `keystore compress`: unpack it with `keystore decompress`",
    rb"KSKC[\0-\x08]": "a saved key codec, which holds no entries",
    rb"(.{16}|.{24})\xde\xc0\xef\xbe": "an LMDB file: give its path, unpacked and not piped",
}
_PACKED_SUFFIXES = re.compile(r"(\.(gz|gzip|bz2|xz|zst|zstd|zip))+$")


class Content(NamedTuple):
    """A file's bytes, of which the first can be examined before they are read."""

    head: bytes  # the first chunk
    chunks: Iterator[bytes]  # all of them, each of CHUNK bytes but the last
    suffix: str  # of the file's name, without those of compression, as in ".csv"


def read_content(stack: ExitStack, name: str, file: IO[bytes], *, raw: bool) -> Content:
    """The content of `file`, unpacked unless `raw`. What this opens, `stack` closes."""
    content = _content(iter(partial(file.read, CHUNK), b""), name)
    if raw:
        return content
    for layer in range(_MAX_LAYERS + 1):
        for start, what in _REFUSED.items():
            if re.match(start, content.head, re.DOTALL):
                raise Error(f"{name} is {what}; {_AS_IT_IS}")
        kind = next((it for it, start in _COMPRESSED.items() if re.match(start, content.head)), "")
        if not kind:
            return content
        if kind != "zip":
            content = _content(_decompress(name, kind, content.chunks), name)
        elif layer == 0 and file.seekable():
            content = _unzip(stack, name, file)
        else:  # a zip archive is read from its end
            copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            copy.writelines(content.chunks)
            content = _unzip(stack, name, copy)
    raise Error(f"{name} is compressed more than {_MAX_LAYERS} times over; {_AS_IT_IS}")


def _content(pieces: Iterable[bytes], name: str) -> Content:
    chunks = _in_chunks(pieces)
    head = next(chunks, b"")
    suffix = PurePosixPath(_PACKED_SUFFIXES.sub("", name.lower())).suffix
    return Content(head, chain([head], chunks), suffix)


def _in_chunks(pieces: Iterable[bytes]) -> Iterator[bytes]:
    rest = b""
    for piece in pieces:
        rest += piece
        whole = len(rest) - len(rest) % CHUNK
        yield from (rest[at : at + CHUNK] for at in range(0, whole, CHUNK))
        rest = rest[whole:]
    if rest:
        yield rest


def _decoder_for(name: str, kind: str) -> tuple[Callable[[], Any], type[Exception]]:
    """How to make a decoder for one stream, and what the decoder raises at damaged data."""
    if kind == "gzip":
        return partial(zlib.decompressobj, wbits=16 + zlib.MAX_WBITS), zlib.error
    if kind == "bzip2":
        return bz2.BZ2Decompressor, OSError
    if kind == "xz":
        return lzma.LZMADecompressor, lzma.LZMAError
    import zstandard

    return zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj, zstandard.ZstdError


def _decompress(name: str, kind: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Unpack a series of streams, as parallel compressors and `cat` write them.

    The libraries' file objects would not do: `bz2` and `lzma` take a later stream that is damaged
    for the end of the file, and `zstandard` does the same with one that is cut short.
    """
    new_decoder, damage = _decoder_for(name, kind)
    decoder = None
    for data in (chunk[at : at + _FEED] for chunk in chunks for at in range(0, len(chunk), _FEED)):
        while data := data if decoder else data.lstrip(b"\0"):  # zeros may pad a stream's end
            decoder = decoder or new_decoder()
            try:
                if kind in ("gzip", "zstd"):
                    yield decoder.decompress(data)
                else:
                    while not decoder.eof and (piece := decoder.decompress(data, CHUNK)):
                        data = b""
                        yield piece
            except damage as error:
                raise _damaged(name, kind, error) from None
            data, decoder = (decoder.unused_data, None) if decoder.eof else (b"", decoder)
    if decoder:
        raise _damaged(name, kind, "it ends within a stream")


def _damaged(name: str, kind: str, cause: object) -> Error:
    return Error(f"{name}: the {kind} data is damaged or cut short ({cause}); {_AS_IT_IS}")


def _unzip(stack: ExitStack, name: str, file: IO[bytes]) -> Content:
    import zipfile  # slow to import, and seldom needed

    damage = (zipfile.BadZipFile, EOFError, OSError, ValueError, zlib.error, lzma.LZMAError)

    def pieces(member: IO[bytes]) -> Iterator[bytes]:
        try:
            yield from iter(partial(member.read, CHUNK), b"")
        except damage as error:
            raise _damaged(name, "zip", error) from None

    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
        only = _only_file(name, archive.namelist())
        return _content(pieces(stack.enter_context(archive.open(only))), only)
    except damage as error:
        raise _damaged(name, "zip", error) from None
    except RuntimeError:  # which includes NotImplementedError
        raise Error(
            f"{name} is a zip archive that is encrypted, or packed by a rare method: {_EXTRACT}"
        ) from None


def _only_file(name: str, members: list[str]) -> str:
    """The one file in a zip archive, apart from those that macOS adds."""
    if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(members):
        raise Error(f"{name} is a workbook or another Office file: save it as CSV")
    files = [it for it in members if not re.search(r"/$|^__MACOSX/|(^|/)\.DS_Store$", it)]
    if len(files) != 1:
        raise Error(f"{name} is a zip archive of {len(files)} files, not of one: {_EXTRACT}")
    return files[0]
