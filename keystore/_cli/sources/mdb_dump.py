"""The output of LMDB's `mdb_dump`. For each database it has a header, then two lines an entry:

VERSION=3
format=bytevalue        or "print", which leaves printable characters as they are
database=fruit          only for a sub-database
HEADER=END
 70656172               a space, and the key
 32                     a space, and the value
DATA=END
"""

import re
import struct
from collections.abc import Iterator
from functools import partial

from keystore._cli.notation import excerpt, parse_hex, to_bytes, to_text
from keystore._cli.sources.plain_lmdb import DESCRIPTOR_BYTES, describe_lost_order, unpack_entries
from keystore._cli.sources.source import Pair, Part
from keystore._cli.sources.text import Text, TextSource, check_key_text
from keystore._errors import Error
from keystore._storage import header
from keystore._types.options import MAX_VALUE

_START = re.compile(r"\s*VERSION=\d+\s+(\w+=[^\r\n]*[\r\n]+)*?(format|type|HEADER)=\w+\s")
_ESCAPE = re.compile(rb"\\(\\|[0-9a-fA-F]{2})?")
_WITHOUT_P = "some versions of `mdb_dump -p` do not escape backslashes: dump without -p"


def is_mdb_dump(start: str) -> bool:
    return bool(_START.match(start))


def _describes_sub_database(value: bytes) -> bool:
    """Whether this is an `MDB_db`, the record that the main database has for a sub-database."""
    if len(value) != DESCRIPTOR_BYTES:
        return False
    pad, flags, depth, branches, leaves, _, entries, root = struct.unpack("=IHH5Q", value)
    if root == 2**64 - 1:
        return flags < 0x80 and not (depth or branches or leaves or entries)
    sizes_fit = pad < 2**16 and flags < 0x80 and 1 <= depth <= 32 and 2 <= root < 2**40
    return bool(sizes_fit and depth - 1 <= branches < leaves <= entries < 2**48)


class MdbDumpSource(TextSource):
    """The main database is the default table, and a sub-database a named one."""

    def __init__(self, text: Text) -> None:
        super().__init__(text)
        self._lines = (line.rstrip("\r\n") for line in text.lines(self._limit, "the value"))
        self._printable = False
        self._at_value = False
        self._escapes_noted = False
        self._entries_read = 0
        self._sub_databases: list[str] = []  # that the main database only points to

    def _limit(self, start: str) -> int:
        check_key_text("" if self._at_value else start)
        return 1 + (3 if self._printable else 2) * MAX_VALUE

    def parts(self) -> Iterator[Part]:
        names = set()
        with self.locating_errors():
            while settings := self._read_header():
                name = settings.get("database", "")
                names.add(name)
                entries = self._read_entries(name)
                pairs = partial(self._pairs, name, settings, entries)
                yield Part(name, {"keys": "bytes", "values": "bytes"}, pairs)
                for _ in entries:  # those that the caller did not want
                    pass
        if absent := [name for name in self._sub_databases if name not in names]:
            message = (
                f"{self.name} names sub-databases, such as {absent[0]!r}, but does not hold their "
                "entries: `mdb_dump -a` dumps them"
            )
            if not self._entries_read:
                raise Error(message)
            self.notes.append(message)

    def _read_header(self) -> dict[str, str] | None:
        """The next database's settings, or None at the end of the file."""
        settings: dict[str, str] = {}
        for line in filter(str.strip, self._lines):
            name, is_setting, value = line.partition("=")
            if not is_setting or (not settings and name != "VERSION"):
                raise ValueError(f"expected a line of mdb_dump's header, not {excerpt(line)}")
            if name == "VERSION" and value != value.strip():
                raise ValueError("spaces were added to the dump's lines, so its data is in doubt")
            settings[name] = value
            if name == "HEADER":
                known = {
                    "VERSION": ("2", "3"),
                    "format": ("bytevalue", "print"),
                    "type": ("btree",),
                }
                for name, values in known.items():
                    if settings.get(name, values[0]) not in values:
                        raise ValueError(f"a dump with {name}={settings[name]!r} cannot be read")
                self._printable = settings.get("format") == "print"
                return settings
        if settings:
            raise ValueError("the dump is cut short within a header")
        return None

    def _read_entries(self, name: str) -> Iterator[tuple[bytes, bytes]]:
        for line in self._lines:
            if line.rstrip() == "DATA=END":
                return
            key, self._at_value = self._decode(line), True
            if (second := next(self._lines, None)) is None:
                break
            value, self._at_value = self._decode(second), False
            if not name and key == header.KEY:
                raise Error(f"{self.name} shows the insides of a store: load the store's folder")
            if not name and _describes_sub_database(value):
                self._sub_databases.append(to_text(key.rstrip(b"\0")))
            else:
                self._entries_read += 1
                yield key, value
        raise ValueError("the dump is cut short: a database must end with DATA=END")

    def _pairs(
        self,
        name: str,
        settings: dict[str, str],
        entries: Iterator[tuple[bytes, bytes]],
        keys: str,
        values: str,
    ) -> Iterator[Pair]:
        if "1" in (settings.get("integerkey"), settings.get("reversekey")):
            self.notes.append(describe_lost_order(name))
        return unpack_entries(entries, keys, values)

    def _decode(self, line: str) -> bytes:
        if not line.startswith(" "):
            what = "value" if self._at_value else "key"
            raise ValueError(f"expected a space and a {what}, not {excerpt(line)}")
        if not self._printable:
            return parse_hex(line[1:])
        if "\\" in line and not self._escapes_noted:
            self._escapes_noted = True
            self.notes.append(
                f"{self.where()}: backslashes are read as escapes. If the data had any of its own, "
                f"beware that {_WITHOUT_P}"
            )
        return _ESCAPE.sub(_unescape, to_bytes(line[1:]))


def _unescape(match: re.Match[bytes]) -> bytes:
    if match[1] in (b"\\", b"5c"):
        return b"\\"
    # mdb_dump never escapes a printable character, so then too the backslash stood for itself.
    if match[1] is None or 0x20 <= int(match[1], 16) < 0x7F:
        raise ValueError(f"a backslash starts no escape, so the dump is ambiguous; {_WITHOUT_P}")
    return bytes([int(match[1], 16)])
