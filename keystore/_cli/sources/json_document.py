"""One JSON array or object of any size, read a member at a time.

The standard library's decoder parses each member, so a document gives exactly the values that the
same JSON gives in JSON Lines. Only the brackets, commas and colons between members are read here.
(ijson's C parser turns a lone surrogate into "?", takes quadratic time on a long string, and
tells no line numbers.)
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from keystore._cli.notation import check_depth, excerpt, parse_json, show_json
from keystore._cli.sources.decoding import count_line_ends
from keystore._cli.sources.text import Limit, Text, check_key_text
from keystore._errors import InvalidError

Member = tuple[str | None, Any]  # a name, or None for an array's element, and a value

_SPACE = re.compile(r"[ \t\r\n]*")
_AFTER_VALUE = re.compile(r"[ \t\r\n,:\]}]")
_STRING_OR_BRACKET = re.compile(r'"[^"]*("|\Z)|[\[\]{}]')
_decode = json.JSONDecoder().raw_decode


def read_document(text: Text, limit: Limit, *, objects_are_records: bool) -> Iterator[Member]:
    """The members of the document. `text.number` follows the line on which each starts.

    With `objects_are_records`, an object is not divided but is one element, and more may follow.
    """
    reader = _Reader(text, limit)
    if not objects_are_records:
        yield from reader.members()
        if reader.peek():
            raise ValueError("more follows the document: for several records, pass --key")
    while first := reader.peek():
        yield from [(None, reader.value())] if first == "{" else reader.members()


def read_records(text: Text, limit: Limit, path: str) -> Iterator[Member]:
    """The members of the array or object at `path`, in each of the documents of the text."""
    reader = _Reader(text, limit)
    while reader.peek():
        search = _Search(reader, path)
        yield from search.within(path)
        if not search.found:
            among = ", ".join(map(excerpt, search.nearest)) or "none"
            raise ValueError(f"--records: the document has no {path!r}; the nearest are {among}")


class _Search:
    """Reads one document, and passes over all that is not at a path."""

    def __init__(self, reader: "_Reader", path: str) -> None:
        self._reader, self._path = reader, path
        self.found = False
        self.nearest: list[str] = []  # the paths on offer where the search got furthest

    def within(self, rest: str) -> Iterator[Member]:
        """The records in the value that comes next, from which `rest` of the path leads on."""
        reader, passed = self._reader, self._path.removesuffix(rest)
        if reader.peek() not in ("[", "{"):
            reader.value()
            return
        seen: list[str] = []
        self.nearest = seen
        for number, name in enumerate(reader.names(), 1):
            step = str(number) if name is None else name
            if len(seen) < 20:
                seen.append(passed + step)
            if step == rest:
                yield from self._records()
            elif rest.startswith(step + "."):
                yield from self.within(rest[len(step) + 1 :])
            else:
                reader.skip()

    def _records(self) -> Iterator[Member]:
        if self.found:
            raise ValueError(f"--records: the document has {self._path!r} twice")
        self.found = True
        if self._reader.peek() not in ("[", "{"):
            found = excerpt(show_json(self._reader.value()))
            raise ValueError(f"--records: {self._path!r} is {found}, not an array or an object")
        yield from self._reader.members()


class _ValueEnd:
    """Finds the end of a JSON value, in blocks of text that start with it."""

    def __init__(self) -> None:
        self._started = False
        self._is_word = False  # a number, true, false or null
        self._depth = 0
        self._carried = ""  # how the last block ended: in a string, perhaps after a backslash

    def __call__(self, block: str) -> int | None:
        if not self._started:
            self._started, self._is_word = True, block[0] not in '"[{'
        if self._is_word:
            return match.start() if (match := _AFTER_VALUE.search(block)) else None
        carried, self._carried = self._carried, ""
        text = carried + block
        if "\\" in text:
            text = text.replace("\\\\", "  ").replace('\\"', "  ")
        for match in _STRING_OR_BRACKET.finditer(text):
            if match[1] == "":
                self._carried = '"\\' if text.endswith("\\") else '"'
                return None
            if match[1] is None:
                self._depth += 1 if match[0] in "[{" else -1
            if not self._depth:
                return match.end() - len(carried)
        return None


class _Reader:
    def __init__(self, text: Text, limit: Limit) -> None:
        self._text, self._limit = text, limit
        self._block, self._at = "", 0
        self._counted = 0  # `text.number` is the line at this position in the block
        text.number += 1

    def members(self) -> Iterator[Member]:
        for name in self.names():
            yield name, self.value()

    def skip(self) -> None:
        """Pass over a value, without holding more than about a block of it."""
        if self.peek() not in ("[", "{"):
            self.value()
            return
        try:
            self._at = _decode(self._block, self._at)[1]
        except ValueError:  # it goes on in the next block, or has a fault that will be named
            for _ in self.names():
                self.skip()

    def names(self) -> Iterator[str | None]:
        """Stop before each member's value, which the caller must read or skip."""
        closer = "]" if self._take("[{") == "[" else "}"
        if self.peek() == closer:
            self._take(closer)
            return
        while True:
            name = None
            if closer == "}":
                self._expect('"')
                name = self.value(_name_limit)
                self._take(":")
            yield name
            if self._take("," + closer) == closer:
                return

    def peek(self) -> str:
        """The next character that is not white space, or "" at the end of the file."""
        while True:
            self._at = _SPACE.match(self._block, self._at).end()  # type: ignore[union-attr]
            self._text.number += count_line_ends(self._block[self._counted : self._at])
            self._counted = self._at
            if self._at < len(self._block):
                return self._block[self._at]
            self._block, self._at, self._counted = self._text.read_block(), 0, 0
            if not self._block:
                return ""

    def _expect(self, choices: str) -> str:
        found = self.peek()
        if not found or found not in choices:
            rest = excerpt(self._block[self._at :].partition("\n")[0]) if found else "the end"
            raise ValueError(f"not valid JSON: expected {' or '.join(choices)}, and found {rest}")
        return found

    def _take(self, choices: str) -> str:
        found = self._expect(choices)
        self._at += 1
        return found

    def value(self, limit: Limit | None = None) -> Any:
        if self.peek() in ",:]}":
            raise ValueError("not valid JSON: a value is missing")
        try:
            item, end = _decode(self._block, self._at)
        except (RecursionError, ValueError) as error:
            if _is_certain(error):
                return self._parse(self._block[self._at :])
            return self._value_across_blocks(limit or self._limit)
        if not _AFTER_VALUE.match(self._block, end):  # a number may go on in the next block
            return self._value_across_blocks(limit or self._limit)
        check_depth(item, end - self._at)
        self._at = end
        return item

    def _value_across_blocks(self, limit: Limit) -> Any:
        """Read a value that the block may not hold whole."""
        self._text.unread(self._block[self._at :])
        source = self._text.read_until(_ValueEnd(), limit, "the JSON value")
        # The value stays as the block, already read, so that the next `peek` counts its lines.
        self._block, self._at, self._counted = source, len(source), 0
        return self._parse(source)

    def _parse(self, source: str) -> Any:
        """Parse one value. If it is not valid, `text.number` becomes the line of the fault."""
        try:
            return parse_json(source)
        except InvalidError as error:
            if isinstance(error.__cause__, json.JSONDecodeError):
                self._text.number += count_line_ends(source[: error.__cause__.pos])
            raise


def _is_certain(error: Exception) -> bool:
    """Whether the decoder met a fault, and not just the block's end within a string or a word."""
    if not isinstance(error, json.JSONDecodeError) or error.msg.startswith("Unterminated string"):
        return False
    return error.pos + len("\\ud83d\\ude00") < len(error.doc)


def _name_limit(start: str) -> int:
    check_key_text(start)
    return len(start)
