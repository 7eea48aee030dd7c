"""CSV and TSV. The header, found by the names that the user gave, tells the delimiter."""

import csv
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from keystore._cli.notation import NOTATIONS, excerpt
from keystore._cli.sources.source import Layout, Pair, Part
from keystore._cli.sources.text import Text, TextSource
from keystore._cli.terminal import counted, note
from keystore._errors import Error

DELIMITERS = ",;\t|"
MAX_FIELD = 2**30


class Row(NamedTuple):
    lines: range  # counted from 0
    cells: list[str]


class Shape(NamedTuple):
    """Where the entries are in a file."""

    delimiter: str
    width: int  # columns, up to the last that is in use
    columns: list[int]  # the key's, then the value's if there is one
    header: range = range(0)  # its lines
    spaced: bool = False  # whether a space follows each delimiter


def find_name(name: str, names: Iterable[str]) -> list[int]:
    """The positions of a column or field name: exact matches, or else those in another case."""
    names = list(names)
    exact = [at for at, other in enumerate(names) if other == name]
    return exact or [at for at, other in enumerate(names) if _fold(other) == _fold(name)]


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _width(row: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell.strip()), default=0)


class CsvSource(TextSource):
    """Rows of fields. Columns go by name or, in a file with no header, by number."""

    def __init__(self, text: Text, key: str, layout: Layout, usual_delimiter: str) -> None:
        super().__init__(text)
        csv.field_size_limit(MAX_FIELD)
        self._names = [key] if layout.value is None else [key, layout.value]
        self._quoting: Any = csv.QUOTE_NONE if layout.no_quotes else csv.QUOTE_MINIMAL
        self._delimiters = sorted(DELIMITERS, key=lambda other: other != usual_delimiter)
        self._row_start = 0
        self._shape = self._shape_by_number() if self._is_numbered() else self._shape_by_header()

    def where(self) -> str:
        return f"{self.text.name}, line {self._row_start}"

    def parts(self) -> Iterator[Part]:
        yield Part("", {"keys": "str", "values": "str"}, self._pairs)

    def _is_numbered(self) -> bool:
        """Digits are positions, unless the first row has them and is too short for that: years."""
        if not all(name.isascii() and name.isdigit() for name in self._names):
            return False
        return not any(
            len(row) < max(map(int, self._names)) and set(self._names) <= set(row)
            for delimiter in self._delimiters
            for _, row in islice(self._head_rows(delimiter), 1)
        )

    def _head_rows(self, delimiter: str, skip: int = 0, spaced: bool = False) -> Iterator[Row]:
        """The first rows that are not empty, from line `skip` on."""
        lines, start = self.text.head[skip:], skip
        reader = csv.reader(
            lines, delimiter=delimiter, quoting=self._quoting, skipinitialspace=spaced
        )
        with suppress(csv.Error):  # the real reading reports it, with its line
            for cells in reader:
                if _width(cells):
                    yield Row(range(start, skip + reader.line_num), cells)
                start = skip + reader.line_num

    def _find_header(self) -> tuple[str, Row]:
        """The widest row that has every name, since a title may have them too."""
        for skip in range(3):  # a quote left open in a title would swallow the header
            found = [
                (delimiter, row)
                for delimiter in self._delimiters
                for spaced in (False, True)
                for row in self._head_rows(delimiter, skip, spaced)
                if all(find_name(name, row.cells) for name in self._names)
            ]
            if found:
                return max(found, key=lambda it: (_width(it[1].cells), -it[1].lines.start))
        raise self._no_header()

    def _shape_by_header(self) -> Shape:
        delimiter, (lines, row) = self._find_header()
        columns = []
        for name in self._names:
            column, *others = find_name(name, row)
            if others:
                raise Error(f"{self.text.name}, line {lines.stop}: two columns are named {name!r}")
            columns.append(column)
        header = self.text.head[lines.start]
        spaced = header.count(delimiter + " ") == header.count(delimiter) > 0
        if any(line.strip() for line in self.text.head[: lines.start]):
            note(f"the header is on line {lines.start + 1}; what is above it is skipped")
        if spaced:
            note("the header has a space after each delimiter, so such spaces are skipped")
        return Shape(delimiter, _width(row), columns, lines, spaced)

    def _no_header(self) -> Error:
        rows = [row for other in self._delimiters for _, row in islice(self._head_rows(other), 10)]
        if not rows:
            return Error(f"{self.text.name} is empty: it has no header")
        likeliest = max(rows, key=_width)
        missing = next(name for name in self._names if not find_name(name, likeliest))
        return Error(
            f"{self.text.name} has no column {missing!r} among "
            f"{', '.join(map(excerpt, likeliest[:20]))}; "
            "if it has no header, give columns by number, as in --key 1 --value 2"
        )

    def _shape_by_number(self) -> Shape:
        """With no header, the delimiter is the one that splits every row alike."""
        columns = [int(name) - 1 for name in self._names]
        if min(columns) < 0:
            raise Error("columns are numbered from 1")
        fitting = []
        for delimiter in self._delimiters:
            widths = [len(row) for _, row in self._head_rows(delimiter)]
            if widths and min(widths) > 1:
                fitting.append(Shape(delimiter, max(widths), columns))
        usual = self._delimiters[0]
        if len(fitting) > 1 and usual != "\t":
            raise Error(
                f"{self.text.name}: the delimiter could be {fitting[0].delimiter!r} or "
                f"{fitting[1].delimiter!r}; add a header, and give the columns by name"
            )
        first_row = next((row for _, row in self._head_rows(usual)), [])
        return fitting[0] if fitting else Shape(usual, len(first_row), columns)

    def _rows(self) -> Iterator[list[str]]:
        text, shape = self.text, self._shape
        reader = csv.reader(
            islice(text.lines, shape.header.stop, None),
            delimiter=shape.delimiter,
            quoting=self._quoting,
            skipinitialspace=shape.spaced,
            strict=True,
        )
        self._row_start = shape.header.stop + 1
        try:
            for row in reader:
                if "".join(row).strip():
                    yield row
                self._row_start = text.number + 1
        except csv.Error as error:
            raise ValueError(
                f"the row is malformed ({error}); if quotes are ordinary text, pass --no-quotes"
            ) from None

    def _pairs(self, keys: str, values: str) -> Iterator[Pair]:
        parse_key, parse_value = NOTATIONS[keys].parse, NOTATIONS[values].parse
        width, columns = self._shape.width, self._shape.columns
        key_at, value_at, needed = columns[0], columns[-1], max(columns) + 1
        for row in self._rows():
            if len(row) < needed:
                raise ValueError(f"the row has {counted(len(row), 'field')}, and needs {needed}")
            if len(row) > width and _width(row) > width:
                raise ValueError(
                    f"the row has {_width(row)} fields, not {width}: "
                    f"a field that holds {self._shape.delimiter!r} must be in quotes"
                )
            if not row[key_at]:
                raise ValueError(f"the key, in column {self._names[0]!r}, is empty")
            yield parse_key(row[key_at]), parse_value(row[value_at] if columns[1:] else "")
