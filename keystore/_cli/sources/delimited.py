"""CSV and TSV: rows of fields, in the shape that `columns` finds."""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from keystore._cli.notation import NOTATIONS, excerpt, show_json
from keystore._cli.sources.columns import ShapeFinder, show_delimiter
from keystore._cli.sources.decoding import count_line_ends
from keystore._cli.sources.layout import FOR_FILES, Layout
from keystore._cli.sources.source import Pair, Part
from keystore._cli.sources.text import LONG, Text, TextSource, check_key_text
from keystore._cli.sources.titles import is_footer, resembles_header, used_width
from keystore._cli.terminal import counted
from keystore._errors import Error
from keystore._types.options import MAX_VALUE

_IF_PLAIN_QUOTES = "if quotes are ordinary text, pass --no-quotes"


class _ClosingQuote:
    """Finds the end of a quoted field, in blocks of the text that follows its start."""

    def __init__(self) -> None:
        self._unpaired = ""  # a quote that ended the last block, and may be the first of a pair

    def __call__(self, block: str) -> int | None:
        text = self._unpaired + block
        at = text.replace('""', "  ").find('"')
        if 0 <= at < len(text) - 1:
            return at + 1 - len(self._unpaired)
        self._unpaired = '"' if at >= 0 else ""
        return None

    def require_found(self) -> None:
        """At the end of the file, only a quote that is its last character closes the field."""
        if not self._unpaired:
            raise ValueError("the row is malformed (a quote is never closed)")


class DelimitedSource(TextSource):
    """Some columns are the key. The value is another column, the whole row, or empty."""

    def __init__(self, text: Text, layout: Layout, expected_delimiter: str | None) -> None:
        super().__init__(text)
        flags = ("key", "value", "row", "delimiter", "header", "quotes")
        layout.allow_only("CSV or TSV", *FOR_FILES, *flags)
        csv.field_size_limit(MAX_VALUE)
        finder = ShapeFinder(text, layout, expected_delimiter, self.notes)
        self._layout, self._shape = layout, finder.find()
        self._key_columns = self._shape.columns[: len(layout.key)]
        self._dialect: dict[str, Any] = {
            "delimiter": self._shape.delimiter,
            "quoting": finder.quoting,
            "skipinitialspace": self._shape.spaced,
        }
        self._names = self._shape.header.cells[: self._shape.width] if self._shape.header else []
        self._row_start = 0  # the first line of the row that is being read
        self._row_lines: list[str] = []  # and those of its lines that have been read
        self._first_line = text.number + 1
        self._quote_in_doubt = False  # whether any error in this row may come from a stray quote
        self._quotes_noted = False
        self._noted: set[str] = set()
        self._note_unused_columns()

    def where(self) -> str:
        return f"{self.name}, line {self._row_start}"

    def advice(self) -> str:
        doubted = self._quote_in_doubt or len(self._row_lines) > 1
        return f"; {_IF_PLAIN_QUOTES}" if doubted and self._layout.quotes is not False else ""

    def parts(self) -> Iterator[Part]:
        keys = "tuple" if len(self._key_columns) > 1 else "str"
        yield Part("", {"keys": keys, "values": "json" if self._layout.row else "str"}, self._pairs)

    def _note_unused_columns(self) -> None:
        unused = [at for at in range(self._shape.width) if at not in self._shape.columns]
        if unused and not self._layout.row:
            names = [excerpt(self._names[at]) if self._names else str(at + 1) for at in unused]
            self.notes.append(
                f"{counted(len(unused), 'column')} left out ({', '.join(names[:10])}"
                f"{', ...' * (len(names) > 10)}): --row keeps the whole row as the value"
                f"{', in place of --value' * (self._layout.value is not None)}"
            )

    def _note_once(self, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            self.notes.append(f"{self.where()}: {message}")

    def _limit(self, start: str) -> int:
        """How many more bytes the row may have after its `_row_lines`. `start` comes next."""
        held = sum(map(len, self._row_lines))
        if held < 4 * LONG:
            with suppress(csv.Error):
                row = next(csv.reader([*self._row_lines, start], **self._dialect))
                for column in self._key_columns:
                    check_key_text(row[column] if column < len(row) else "")
        return MAX_VALUE - held

    def _lines(self) -> Iterator[str]:
        """The lines for `csv`, which asks for a row's second line only within a quoted field.

        It holds four bytes for each character, so it gets the rest of a long field only once that
        is known to end within the limit.
        """
        lines, held = self.text.lines(self._limit, "the row"), self._row_lines
        header_lines = self._shape.header.lines.stop if self._shape.header else 0
        for _ in islice(lines, header_lines):
            pass
        self._row_start = self.text.number + 1
        unchecked = 0  # characters of this row that were passed on without looking ahead
        for line in lines:
            unchecked = unchecked + len(line) if held else len(line)
            held.append(line)
            yield line
            if held and unchecked > LONG:
                unchecked = 0
                held.append(self._rest_of_quoted_field() + next(lines, ""))
                yield held[-1]

    def _rest_of_quoted_field(self) -> str:
        self._quote_in_doubt = True
        self._limit("")
        end = _ClosingQuote()
        rest = self.text.read_until(end, self._limit, "the quoted field", end.require_found)
        self.text.number += count_line_ends(rest)
        self._quote_in_doubt = False
        return rest

    def _rows(self) -> Iterator[list[str]]:
        lines = self._row_lines
        guessing_quotes, width = self._layout.quotes is None, self._shape.width
        try:
            for row in csv.reader(self._lines(), strict=True, **self._dialect):
                if guessing_quotes and '"' in lines[0]:
                    if len(lines) > 1 or len(row) < width:
                        self._check_stray_quotes(row)
                    if not self._quotes_noted:
                        self._note_removed_quotes(row)
                if "".join(row).strip():
                    yield row
                lines.clear()
                self._row_start = self.text.number + 1
        except csv.Error as error:
            self._quote_in_doubt = True
            raise ValueError(f"the row is malformed ({error})") from None

    def _check_stray_quotes(self, row: list[str]) -> None:
        """Fail if the row reads as well with its quotes as text."""
        if self._may_be_stray_quotes(row):
            raise Error(
                f"{self.where()}: a quoted field takes in what looks like other rows or fields: "
                f"{_IF_PLAIN_QUOTES}; if the field is meant, pass --quotes"
            )
        if len(self._row_lines) > 1:
            self._note_once(f"a quoted field runs over several lines; {_IF_PLAIN_QUOTES}")

    def _note_removed_quotes(self, row: list[str]) -> None:
        """Note the first field that is stored without the quotes that it had."""
        for at in range(len(row)) if self._layout.row else self._shape.columns:
            if at < len(row) and '"' + row[at].replace('"', '""') + '"' in self._row_lines[0]:
                self._quotes_noted = True
                self._note_once(f"the quotes around a field are removed; {_IF_PLAIN_QUOTES}")
                return

    def _may_be_stray_quotes(self, row: list[str]) -> bool:
        """Whether the row's lines, taken with their quotes as text, make whole rows."""
        lines, delimiter, width = self._row_lines, self._shape.delimiter, self._shape.width
        if len(lines) == 1 and delimiter != "\t":
            return False
        # Doubled quotes in the field, or a delimiter in another one, show that quotes were meant.
        meant = any('"' in cell if "\n" in cell else delimiter in cell for cell in row)
        if self._shape.quoted or (meant and len(lines) > 1):
            return False
        if delimiter != "\t" and not self._shape.spaced:
            if used_width(lines[0].split(delimiter)) > width:
                return False  # the quotes hide a delimiter for which the row has no room
            lines = [line.replace(f"{delimiter} ", "") for line in lines]  # those are prose
        first, *others = (line.count(delimiter) + 1 >= width for line in lines if line.strip())
        return first and (not others or 2 * sum(others) > len(others))

    def _check_width(self, row: list[str]) -> None:
        """Deal with a row whose number of fields differs from the table's."""
        shape, used = self._shape, used_width(row)
        shown, needed = show_delimiter(shape.delimiter), max(shape.columns) + 1
        if len(row) < needed:
            problem = f"the row has {counted(len(row), 'field')}, and needs {needed}"
            if shape.width == 1 and not self._layout.delimiter:
                other = re.search(r"\W", row[0].strip())
                example = repr(" " if " " in row[0] or not other else other[0])
                problem += f": name what divides the columns, as in --delimiter {example}"
            elif not shape.header and self._row_start <= self._first_line:
                problem += f": if it is a title, pass --skip {self._row_start}"
            raise ValueError(problem)
        may_be_wider = self._layout.delimiter and not (shape.header or shape.even)
        if (used > shape.width and not may_be_wider) or (shape.even and len(row) < shape.width):
            fix = f"a field that holds {shown} must be in quotes"
            if self._layout.quotes is False:
                fix = f"no field may hold {shown}"
            if not (self._layout.delimiter or shape.header):
                fix += f"; if rows may differ, pass --delimiter {shown}"
                if needed == 1 and shape.delimiter != "\t":
                    fix += "; to keep the lines whole, pass --delimiter tab"
            raise ValueError(f"the row has {counted(used, 'field')}, not {shape.width}: {fix}")
        if len(row) < shape.width or used > shape.width:
            self._note_once(f"rows differ in their number of fields: not all have {shape.width}")

    def _check_for_header(self, row: list[str]) -> None:
        """Deal with a row that may be a header, as where two files were joined."""
        names = self._names
        if row[: len(names)] != names or used_width(row) > len(names):
            if not resembles_header(row, names):
                return
            stored = range(len(row)) if self._layout.row else self._shape.columns
            moved = any(row[at : at + 1] != names[at : at + 1] for at in stored)
            if moved or used_width(row) > len(names):
                raise ValueError(
                    "this row is another header, with other columns: load each part from a file "
                    "of its own"
                )
        self._note_once("this row repeats the header, and is loaded as an entry")

    def _value_reader(self, values: str) -> Callable[[list[str]], Any]:
        parse, column, names = NOTATIONS[values].parse, self._shape.columns[-1], self._names
        if not self._layout.row:
            has_value = self._layout.value is not None
            return lambda row: parse(row[column] if has_value else "")
        if repeated := [name for at, name in enumerate(names) if name in names[:at]]:
            raise Error(f"{self.name}: two columns are named {repeated[0]!r}, so --row loses one")

        def whole_row(row: list[str]) -> Any:
            item = dict(zip(names, row, strict=False)) if names else row
            return item if values in ("json", "msgpack") else parse(show_json(item))

        return whole_row

    def _pairs(self, keys: str, values: str) -> Iterator[Pair]:
        self._layout.require_tuples(keys)
        parse_key, read_value = NOTATIONS[keys].parse, self._value_reader(values)
        (first, *others), width = self._key_columns, self._shape.width
        complete = max(width, max(self._shape.columns) + 1)
        names = set(self._names) - {""}
        before: list[str] = []
        last: list[str] = []
        for row in self._rows():
            before, last = last, row
            if names and not names.isdisjoint(row):
                self._check_for_header(row)
            if len(row) != complete or complete > width:
                self._check_width(row)
            elements = (row[first], *(row[at] for at in others)) if others else ()
            if not (row[first] or any(elements)):
                raise ValueError(f"the key, in column {self._layout.key[0]!r}, is empty")
            yield elements or parse_key(row[first]), read_value(row)
        if last and is_footer(last, before, first):
            self.notes.append(
                f"{self.name}: the last row, {excerpt(last[first])}, is loaded as an entry"
            )
