"""The shape of a CSV or TSV file, from its first lines: the delimiter, header and columns.

Each guess leaves a note. Where the lines allow two readings, an error names the flag that decides.
"""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from keystore._cli.notation import excerpt
from keystore._cli.sources.layout import Layout
from keystore._cli.sources.text import HEAD_LINES, Text
from keystore._cli.sources.titles import is_remark, resembles_header, used_width
from keystore._errors import Error

DELIMITERS = ",;\t|"
# In a file of one column, at most this many lines above the header may look like its keys and still
# be taken for a title.
_TITLE_LINES = 3
_NUMBER = re.compile(r"[-+]?\.?[0-9][-0-9.,:/ ]*([eE][-+]?[0-9]+)?")  # or a date, or a time
_NO_NUMBER = re.compile(
    r"#?n/?a|nan|null|none|-?inf|\\n|[-?]", re.IGNORECASE
)  # where one is missing


class Row(NamedTuple):
    lines: range  # of the text's head
    cells: list[str]


class Shape(NamedTuple):
    """Where the entries are in a file."""

    delimiter: str
    width: int  # columns, up to the last that is in use
    columns: list[int]  # the key's, then the value's if there is one
    header: Row | None = None
    spaced: bool = False  # whether spaces after a delimiter are skipped
    even: bool = False  # whether a row with fewer fields than the others is an error
    quoted: bool = False  # whether the first lines show that quotes enclose fields


def find_name(name: str, names: Iterable[str]) -> list[int]:
    """The positions of a column or field name: exact matches, or else those in another case."""
    names = list(names)
    exact = [at for at, other in enumerate(names) if other == name]
    return exact or [at for at, other in enumerate(names) if _fold(other) == _fold(name)]


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def is_position(name: str) -> bool:
    return name.isascii() and name.isdigit() and len(name) < 10


def show_delimiter(delimiter: str) -> str:
    """As it is written after --delimiter."""
    return "tab" if delimiter == "\t" else repr(delimiter)


def looks_like_header(rows: list[list[str]]) -> bool:
    """Whether the first row has only words, one of them above a column of numbers."""
    if len(rows) < 3 or any(_NUMBER.fullmatch(cell.strip()) for cell in rows[0]):
        return False
    return any(
        name.strip()
        and not _NO_NUMBER.fullmatch(name.strip())
        and all(_NUMBER.fullmatch(cell.strip()) for cell in cells)
        for name, *cells in zip(*rows, strict=False)
    )


def _mostly_split(rows: list[Row]) -> bool:
    return 2 * sum(len(row.cells) > 1 for row in rows) > len(rows)


def _style(line: str) -> tuple[bool, bool, bool]:
    """What can tell a title from the keys of one column: quotes, spaces, and being a number."""
    return line.startswith('"'), " " in line.strip(), bool(_NUMBER.fullmatch(line.strip('"\r\n')))


def _is_label(line: str, first_cell: str) -> bool:
    """Whether a line is a comment, Excel's "sep=;", or a label as in "Exported:,2024-12-31"."""
    return bool(re.match("#|sep=.$", line.strip())) or first_cell.endswith(":")


class ShapeFinder:
    """`expected` is the delimiter that the file's name or --format suggests, if there is one."""

    def __init__(self, text: Text, layout: Layout, expected: str | None, notes: list[str]) -> None:
        self._text, self._layout, self._expected, self._notes = text, layout, expected, notes
        self._names = [*layout.key] if layout.value is None else [*layout.key, layout.value]
        self._delimiters = sorted(layout.delimiter or DELIMITERS, key=lambda it: it != expected)
        self.quoting: Any = csv.QUOTE_NONE if layout.quotes is False else csv.QUOTE_MINIMAL

    def find(self) -> Shape:
        shape = self._by_number() if self._is_numbered() else self._by_name()
        guesses = []
        if not self._layout.delimiter:
            split = any(len(row.cells) > 1 for row in self._rows(shape.delimiter))
            guess = f"the delimiter is {show_delimiter(shape.delimiter)}"
            guesses.append(f"{guess if split else 'there is one column'} (--delimiter changes it)")
        if shape.spaced and shape.delimiter != " ":
            guesses.append("spaces after a delimiter are skipped")
        if shape.header and (shape.header.lines.start or not self._layout.header):
            above = ", and what is above it is skipped" * bool(shape.header.lines.start)
            guesses.append(f"the header is on line {self._line(shape.header)}{above}")
        if not shape.header and self._layout.header is None:
            guesses.append("there is no header (--header says that the first row is one)")
        if guesses:
            self._notes.append(f"{self._text.name}: {'; '.join(guesses)}")
        return shape._replace(quoted=self._shows_quoting(shape))

    def _shows_quoting(self, shape: Shape) -> bool:
        """Whether the header or every row starts with a quote, which stray quotes do not explain.

        In one column every line looks like a row, so there the file's name decides.
        """
        head, header = self._text.head, shape.header
        if shape.width == 1 and self._expected == ",":
            return True
        if header and head[header.lines.start].startswith('"'):
            return True
        rows = self._rows(shape.delimiter, header.lines.stop if header else 0)
        return len(rows) > 1 and all(head[row.lines.start].startswith('"') for row in rows)

    def _line(self, row: Row) -> int:
        return self._text.number + row.lines.start + 1

    def _rows(self, delimiter: str, skip: int = 0, spaced: bool = False) -> list[Row]:
        """The head's rows that are not empty, from line `skip` on."""
        head, start, rows = self._text.head, skip, []
        spaced |= delimiter == " "
        reader = csv.reader(
            head[skip:], delimiter=delimiter, quoting=self.quoting, skipinitialspace=spaced
        )
        with suppress(csv.Error):  # the real reading reports it, with its line
            for cells in reader:
                if used_width(cells):
                    rows.append(Row(range(start, skip + reader.line_num), cells))
                start = skip + reader.line_num
        whole = self._text.whole and len(head) < HEAD_LINES
        return rows if whole else rows[:-1] or rows  # the head may end within a quoted field

    def _is_numbered(self) -> bool:
        """Whether the flags give columns by position. Digits can also be a name, such as a year."""
        if not all(map(is_position, self._names)):
            if self._layout.header is False:
                raise Error("with --no-header, give columns by number, as in --key 1 --value 2")
            return False
        header, last = self._layout.header, max(map(int, self._names))
        return header is False or not any(
            set(self._names) <= set(row.cells) and (header or len(row.cells) < last)
            for delimiter in self._delimiters
            for row in self._rows(delimiter)[:1]
        )

    def _by_name(self) -> Shape:
        delimiter, header = self._find_header()
        columns = []
        for name in self._names:
            column, *others = find_name(name, header.cells)
            if others:
                raise Error(
                    f"{self._text.name}, line {self._line(header)}: two columns are named "
                    f"{name!r}; pass --header, and give the columns by number"
                )
            columns.append(column)
        line = self._text.head[header.lines.start]
        spaced = delimiter == " " or line.count(delimiter + " ") == line.count(delimiter) > 0
        width = used_width(header.cells)
        shape = Shape(delimiter, width, columns, header, spaced, even=delimiter == " ")
        if header.lines.start:
            self._check_earlier_header(header)
            check = self._check_title if width > 1 else self._check_title_of_one_column
            check(shape, header)
        return shape

    def _find_header(self) -> tuple[str, Row]:
        """The widest row that has every name, since a title may have them too."""
        for skip in range(3):  # a quote left open in a title would swallow the header
            if found := list(self._possible_headers(skip)):
                return max(found, key=lambda it: (used_width(it[1].cells), -it[1].lines.start))
        raise self._no_header()

    def _possible_headers(self, skip: int) -> Iterator[tuple[str, Row]]:
        # One column is read as TSV, so that its commas are text, unless it is CSV that holds tabs.
        unused = "," if self._expected == "," and "\t" in "".join(self._text.head) else "\t"
        for delimiter in self._delimiters:
            for spaced in (False, True):
                rows = self._rows(delimiter, skip, spaced)
                for at, row in enumerate(rows):
                    if not all(find_name(name, row.cells) for name in self._names):
                        continue
                    if len(row.cells) > 1:
                        fits = at in (0, len(rows) - 1) or _mostly_split(rows[at:])
                    else:
                        fits = delimiter == unused and not self._splits(row.lines.start)
                    if fits or self._layout.delimiter:
                        yield delimiter, row

    def _splits(self, line: int) -> bool:
        """Whether some delimiter divides this line, and most rows from there on."""
        tables = (self._rows(delimiter, line) for delimiter in self._delimiters)
        return any(_mostly_split(rows[:1]) and _mostly_split(rows) for rows in tables)

    def _check_earlier_header(self, header: Row) -> None:
        """Fail if a narrower header is above this one, with rows of its own."""
        for delimiter in self._delimiters:
            above = [it for it in self._rows(delimiter) if it.lines.stop <= header.lines.start]
            for at, earlier in enumerate(above):
                width = used_width(earlier.cells)
                named = all(find_name(name, earlier.cells) for name in self._names)
                if width == 1:  # a title may be the column's name too, but is seldom spelled alike
                    named &= earlier.cells[0] in header.cells
                if not (named or resembles_header(earlier.cells, header.cells)):
                    continue
                for row in above[at + 1 :]:
                    if len(row.cells) >= min(width, 2) and not is_remark(row.cells[0]):
                        last = self._line(header)
                        raise Error(
                            f"{self._text.name}: lines {self._line(earlier)} and {last} are "
                            f"different headers, and line {self._line(row)} looks like data: load "
                            f"each part from a file of its own, or to drop what is above line "
                            f"{last}, pass --skip {last - 1}"
                        )

    def _check_title(self, shape: Shape, header: Row) -> None:
        """Fail if a line above the header has as many fields as a row."""
        below = self._rows(shape.delimiter, header.lines.stop)
        like_data = min([shape.width, *(max(2, len(row.cells)) for row in below[:1])])
        for at, line in enumerate(self._text.head[: header.lines.start]):
            # In a title's prose, a space follows each comma.
            plain = line if shape.spaced else re.sub("[,;] ", " ", line)
            with suppress(csv.Error):
                cells = next(csv.reader([plain], delimiter=shape.delimiter, quoting=self.quoting))
                if used_width(cells) < like_data or _is_label(line, cells[0]):
                    continue
            raise self._data_above(at, header)

    def _check_title_of_one_column(self, shape: Shape, header: Row) -> None:
        """Fail if the lines above the header are more likely keys than a title.

        Both are just text, so only lines that are written like some key are in doubt. One such
        line is a title, and so are a few phrases, unless the file was sorted with its header.
        """
        above = [line.strip() for line in self._text.head[: header.lines.start]]
        if not above[-1].strip('"'):
            return  # an empty row sets the title apart
        below = self._rows(shape.delimiter, header.lines.stop)
        keys = [self._text.head[row.lines.start].strip() for row in below]
        styles = set(map(_style, keys))
        doubted = [
            line
            for line in above
            if line.strip('"')
            and not _is_label(line, line)
            and (len(keys) < 2 or _style(line) in styles)
        ]
        lines = [*doubted, header.cells[0], *keys]
        is_sorted = lines in (sorted(lines), sorted(lines, key=str.casefold))
        phrases = len(doubted) <= _TITLE_LINES and any(" " in line for line in doubted)
        is_title = bool(keys) and (len(doubted) == 1 or (phrases and not is_sorted))
        for line in doubted:
            has_words = any(map(str.isalpha, line)) and not line.startswith("```")
            if not (is_title and has_words) or line in keys:
                raise self._data_above(above.index(line), header)

    def _data_above(self, at: int, header: Row) -> Error:
        first, last = self._text.number + at + 1, self._line(header)
        return Error(
            f"{self._text.name}: line {last} has the columns' names, but line {first} looks "
            f"like data: to drop what is above line {last}, pass --skip {last - 1}; if there "
            "is no header, give columns by number, as in --key 1"
        )

    def _no_header(self) -> Error:
        rows = [row.cells for it in self._delimiters for row in self._rows(it)[:10]]
        if not rows:
            return Error(f"{self._text.name} is empty: it has no header")
        likeliest = max(rows, key=used_width)
        missing = next((it for it in self._names if not find_name(it, likeliest)), self._names[0])
        advice = "if it has no header, give columns by number, as in --key 1 --value 2"
        if "," in missing:
            advice = "for a key of several columns, repeat --key"
        elif missing in rows[0][0].split() and not self._layout.delimiter:
            advice = "if spaces divide the columns, pass --delimiter ' '"
        among = ", ".join(map(excerpt, likeliest[:20]))
        return Error(f"{self._text.name} has no column {missing!r} among {among}; {advice}")

    def _by_number(self) -> Shape:
        columns = [int(name) - 1 for name in self._names]
        if min(columns) < 0:
            raise Error("columns are numbered from 1")
        delimiter = self._layout.delimiter or self._delimiter_of_rows()
        rows = self._rows(delimiter)
        later_cells = [cell for row in rows for cell in row.cells[1:] if cell]
        padded = bool(later_cells) and all(cell.startswith(" ") for cell in later_cells)
        spaced = delimiter == " " or (padded and not self._layout.delimiter)
        if self._layout.header is None and looks_like_header([row.cells for row in rows]):
            raise Error(
                f"{self._text.name}, line {self._line(rows[0])} looks like a header: pass "
                "--header to skip it, or --no-header to load it as an entry"
            )
        header = rows[0] if rows and self._layout.header else None
        # Rows that differ in width show that the delimiter also occurs within fields, unless it
        # is known to be right. A space does that so often that it must never cut a value.
        known = delimiter in ("\t", self._layout.delimiter) or self._expected == ","
        even = not known or (delimiter == " " and (len(columns) > 1 or bool(self._layout.row)))
        width = max((len(row.cells) for row in (rows[:1] if even else rows)), default=1)
        if header or (rows and delimiter == " " and even):
            width = used_width(rows[0].cells)
        if (
            not header
            and len(rows) > 1
            and used_width(rows[0].cells) == 1 < used_width(rows[1].cells)
        ):
            line = self._line(rows[0])
            self._notes.append(
                f"{self._text.name}, line {line} is loaded as an entry, but has only one field: "
                f"if it is a title, pass --skip {line}"
            )
        return Shape(delimiter, width, columns, header, spaced, even)

    def _title_advice(self, rows: list[Row]) -> str:
        first = next(row for row in rows if len(row.cells) > 1)
        above = self._line(first) - 1
        return "" if first is rows[0] else f"; if it is a title, pass --skip {above}"

    def _delimiter_of_rows(self) -> str:
        """Without names to look for, the delimiter is the one that divides every row."""
        tables = {it: self._rows(it) for it in self._delimiters}
        counts = {it: sum(len(row.cells) > 1 for row in rows) for it, rows in tables.items()}
        fitting = [it for it, count in counts.items() if count == len(tables[it]) > 0]
        # The wrong delimiter leaves in place the quotes that enclose the right one's fields.
        quotes = {it: sum("".join(row.cells).count('"') for row in tables[it]) for it in fitting}
        fitting = [
            it for it in fitting if it == self._expected or quotes[it] == min(quotes.values())
        ]
        if len(fitting) > 1 and not fitting[0] == self._expected == "\t":
            first, second = map(show_delimiter, fitting[:2])
            raise Error(
                f"{self._text.name}: the delimiter could be {first} or {second}: "
                f"pass --delimiter {first} or --delimiter {second}"
            )
        if fitting:
            return fitting[0]
        for delimiter, rows in tables.items():
            partly = _mostly_split(rows) or (delimiter == "," and counts[delimiter])
            if partly and "\t" not in (delimiter, self._expected):
                whole = next(row for row in rows if len(row.cells) == 1)
                shown = show_delimiter(delimiter)
                raise Error(
                    f"{self._text.name}, line {self._line(whole)} has no {shown}, as other lines "
                    f"do: to divide those at it, pass --delimiter {shown}; to keep them whole, "
                    f"pass --delimiter tab{self._title_advice(rows)}"
                )
        return "\t"
