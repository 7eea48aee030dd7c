"""From bytes to numbered lines: gzip, encodings and line ends. Also the format of plain lines."""

import codecs
import gzip
import io
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any, BinaryIO

from keystore._cli.notation import NOTATIONS
from keystore._cli.sources.source import Layout, Pair, Part, Source
from keystore._cli.terminal import Progress
from keystore._errors import Error

HEAD_BYTES = 4096
HEAD_LINES = 100
_GZIP = b"\x1f\x8b\x08"
_GZIP_ERRORS = (EOFError, gzip.BadGzipFile, zlib.error)

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a workbook: unpack it, or save it as CSV",
    b"SQLite format 3\0": "an SQLite database: export it as CSV",
    b"\xfd7zXZ\0": "compressed with xz: pipe it through `xz -dc`, and read -",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: pipe it through `zstd -dc`, and read -",
    b"BZh91AY&SY": "compressed with bzip2: pipe it through `bzip2 -dc`, and read -",
}

# Decoding runs ahead of the lines, so its exceptions cannot name one. Instead, bad bytes become a
# character that valid text never holds, and the line that has it is the culprit.
_UNDECODABLE = "\udfff"
_MARK_ERRORS = "keystore.mark"
codecs.register_error(_MARK_ERRORS, lambda error: (_UNDECODABLE, error.end))


class _Peeked(io.RawIOBase):
    """A stream whose first bytes can be examined before they are read, even in a pipe."""

    def __init__(self, stream: BinaryIO | gzip.GzipFile, progress: Progress | None = None) -> None:
        self.head = stream.read(HEAD_BYTES)
        self._stream = stream
        self._progress = progress
        self._done = 0
        self._total = _file_size(stream) if progress else None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        wanted = len(buffer)
        data = self.head[self._done : self._done + wanted] or self._stream.read(wanted)
        buffer[: len(data)] = data
        self._done += len(data)
        if self._progress:
            self._progress(self._done, self._total)
        return len(data)


def _file_size(stream: BinaryIO | gzip.GzipFile) -> int | None:
    with suppress(OSError):
        status = os.fstat(stream.fileno())
        if stat.S_ISREG(status.st_mode):
            return status.st_size
    return None


class Text:
    """The lines of a file, with their ends. `head` shows the first few without consuming them."""

    def __init__(self, name: str, stream: BinaryIO, layout: Layout, progress: Progress) -> None:
        self.name = name
        self.number = 0
        try:
            raw = _Peeked(stream, progress)
            if raw.head.startswith(_GZIP):
                raw = _Peeked(gzip.GzipFile(fileobj=raw))
            self._file = self._decode(raw, layout)
            self.head = list(islice(self._file, HEAD_LINES))
        except _GZIP_ERRORS as error:
            raise Error(f"{name}: the gzip data is damaged or cut short: {error}") from None
        except UnicodeError as error:
            raise Error(f"{name}: {error}; name the byte order, as in utf-16-le") from None
        for number, line in enumerate(self.head, 1):
            if _UNDECODABLE in line:
                raise self._undecodable(number)
        self.lines = self._read()

    def where(self) -> str:
        return f"{self.name}, line {self.number}"

    def _read(self) -> Iterator[str]:
        try:
            for line in chain(self.head, self._file):
                self.number += 1
                if _UNDECODABLE in line:
                    raise self._undecodable(self.number)
                yield line
        except _GZIP_ERRORS as error:
            raise Error(f"{self.where()}: the gzip data is damaged or cut short: {error}") from None

    def _decode(self, raw: _Peeked, layout: Layout) -> io.TextIOWrapper:
        buffered = io.BufferedReader(raw)
        if layout.binary:
            layout.refuse("--binary", "encoding")
            return io.TextIOWrapper(buffered, "utf-8", "surrogateescape", newline="\n")
        marked = next((name for mark, name in _MARKS.items() if raw.head.startswith(mark)), None)
        encoding = marked or layout.encoding
        if not encoding:
            self._check_looks_like_utf8(raw.head)
        try:
            return io.TextIOWrapper(buffered, encoding or "utf-8", _MARK_ERRORS, newline="")
        except LookupError:
            raise Error(f"--encoding: {encoding!r} is not a known text encoding") from None

    def _check_looks_like_utf8(self, head: bytes) -> None:
        for magic, what in _UNREADABLE.items():
            if head.startswith(magic):
                raise Error(f"{self.name} is {what}")
        # UTF-16 without a mark is often valid UTF-8, but has a NUL beside every line end.
        if head.count(b"\0") >= max(1, head.count(b"\n")):
            raise Error(
                f"{self.name} is full of NUL bytes: if it is UTF-16, pass --encoding utf-16-le "
                "or utf-16-be; to keep the bytes as they are, pass --binary"
            )

    def _undecodable(self, number: int) -> Error:
        encoding = self._file.encoding.removesuffix("-sig").upper()
        return Error(
            f"{self.name}, line {number}: the text is not valid {encoding}; name its encoding, "
            "as in --encoding cp1252, or take lines as raw bytes with --binary"
        )


class TextSource(Source):
    """A source whose places are lines."""

    def __init__(self, text: Text) -> None:
        self.text = text

    def where(self) -> str:
        return self.text.where()


class LinesSource(TextSource):
    """A key a line. Whatever follows the first tab is the value."""

    def __init__(self, text: Text, layout: Layout) -> None:
        super().__init__(text)
        self._binary = layout.binary

    def parts(self) -> Iterator[Part]:
        kind = "bytes" if self._binary else "str"
        yield Part("", {"keys": kind, "values": kind}, self._pairs)

    def _pairs(self, keys: str, values: str) -> Iterator[Pair]:
        parse_key, parse_value = NOTATIONS[keys].parse, NOTATIONS[values].parse
        ends = "\n" if self._binary else "\r\n"
        for line in self.text.lines:
            key, _, value = line.rstrip(ends).partition("\t")
            if key or value.strip("\t"):
                yield parse_key(key), parse_value(value)
