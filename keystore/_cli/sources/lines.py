"""Plain lines: a key on each, and after a tab its value."""

import re
from collections.abc import Iterator

from keystore._cli.notation import NOTATIONS, excerpt, to_bytes
from keystore._cli.sources.columns import looks_like_header
from keystore._cli.sources.json_records import is_one_flat_array
from keystore._cli.sources.layout import FOR_FILES, Layout
from keystore._cli.sources.source import Pair, Part
from keystore._cli.sources.text import Text, TextSource, check_key_text
from keystore._errors import Error
from keystore._types.options import MAX_VALUE


class LinesSource(TextSource):
    """Whatever follows a line's first delimiter is the value. Nothing else is interpreted."""

    def __init__(self, text: Text, layout: Layout, suffix: str) -> None:
        super().__init__(text)
        flags = ("delimiter", "header", "null", "binary", "raw")
        layout.allow_only("lines, which have no columns or fields", *FOR_FILES, *flags)
        self._layout = layout
        # The file names that --null is for may hold tabs.
        self._delimiter = layout.delimiter or ("\0" if layout.null else "\t")
        self._guessed = not (layout.format or layout.null or layout.raw or layout.delimiter)
        if self._guessed and layout.header is None and _looks_like_table(text.head, suffix):
            self.notes.append(
                f"{self.name} looks like a table, but is read as lines, with any header and "
                "quotes: to read it by columns or fields pass --key, and --value or --row; "
                "--format lines confirms this reading"
            )
        # Where most lines have a value, one without may be a title, a footer or a broken row.
        lines = (line.rstrip(text.ends + self._delimiter) for line in text.head if line.strip())
        with_value = [self._delimiter in line for line in lines]
        self._expects_values = not layout.format and 2 * sum(with_value) > len(with_value)

    def parts(self) -> Iterator[Part]:
        kind = "bytes" if self._layout.as_bytes else "str"
        yield Part("", {"keys": kind, "values": kind}, self._pairs)

    def _limit(self, start: str) -> int:
        key = start.partition(self._delimiter)[0]
        check_key_text(key)
        return len(to_bytes(key + self._delimiter)) + MAX_VALUE

    def _pairs(self, keys: str, values: str) -> Iterator[Pair]:
        if self._guessed and keys != "tuple" and is_one_flat_array(self.text):
            raise Error(
                f"{self.name} is one JSON array: for a key from each element pass --format json, "
                "and for the line as one key --format lines"
            )
        parse_key, parse_value = NOTATIONS[keys].parse, NOTATIONS[values].parse
        delimiter, ends, at_header = self._delimiter, self.text.ends, self._layout.header
        for line in self.text.lines(self._limit, "the value"):
            if delimiter == " ":  # a run of spaces counts as one, since columns are often aligned
                key, _, value = line.rstrip(ends).lstrip(" ").partition(" ")
                value = value.lstrip(" ")
            else:
                key, _, value = line.rstrip(ends).partition(delimiter)
            if not (key or value.strip(delimiter)):
                continue
            if at_header:
                at_header = False
                continue
            if self._expects_values and not value.strip(delimiter):
                self._expects_values = False
                self.notes.append(
                    f"{self.where()}: {excerpt(key)} is loaded as a key with no value, "
                    "though most lines have one"
                )
            yield parse_key(key), parse_value(value)


def _looks_like_table(head: list[str], suffix: str) -> bool:
    """Whether the first lines look like rows of fields, and not like keys with their values."""
    lines = [line.rstrip("\r\n") for line in head if line.strip()]
    if suffix in (".csv", ".tsv"):
        return True
    if len(lines) < 2:
        return False
    if all(re.match(r'\s*(\{\s*".*\}\s*$|"[^"]*"[\t,;])', line) for line in lines):
        return True
    rows = [line.split("\t") for line in lines if "\t" in line]
    if 2 * len(rows) > len(lines):
        wide = all(len(row) > 2 for row in rows)
        keys_repeat = len({row[0] for row in rows}) <= 0.75 * len(rows)
        quoted = any(re.fullmatch('".*"', row[0]) for row in rows)
        if wide or keys_repeat or quoted or looks_like_header(rows):
            return True
    keys = [re.sub(r'"[^"]*"', "", line.partition("\t")[0]) for line in lines]
    # A delimiter that a space follows is more likely prose, or a pair of coordinates.
    counts = ({len(re.findall(f"[{mark}](?! )", key)) for key in keys} for mark in ",;|")
    return any(len(found) == 1 and found != {0} for found in counts)
