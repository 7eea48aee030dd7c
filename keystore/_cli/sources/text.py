"""Text that is read once, by lines or by blocks, and never held in memory past its limit."""

import io
import re
import tempfile
from collections import deque
from collections.abc import Callable, Iterator

from keystore._cli.sources.layout import Layout
from keystore._cli.sources.source import Source
from keystore._types.options import MAX_KEY, MAX_VALUE

HEAD_LINES = 100
_MIN_START = 1 << 17  # characters that are looked at before the format is chosen

# A line or field of more characters than this is long. It waits in a temporary file until its end
# has been seen, so one that is over its limit is refused without having filled the memory.
LONG = 1 << 20

# Where in a block the text that is being read ends, or None if it goes on. It is called on
# consecutive blocks, and may keep a state between them.
FindEnd = Callable[[str], int | None]
# Given the start of a long text, the most bytes that all of it may have. It raises `ValueError` if
# that start already shows a key to be too long.
Limit = Callable[[str], int]


def check_key_text(text: str) -> None:
    """Refuse the text of a key that is too long in any notation. The store checks the others."""
    if len(text) > LONG // 2:
        raise ValueError(f"the key is over the limit of {MAX_KEY:,} bytes")


class Text:
    """The text of a file. These attributes show how it begins, after the lines that --skip drops:

    start   at least the first hundred lines, or else a long piece of them
    head    the first hundred lines or fewer, with their ends
    whole   whether `start` is all of the text
    """

    def __init__(self, name: str, blocks: Iterator[str], layout: Layout) -> None:
        self.name = name
        self.number = 0  # of the line that was read last
        self.ends = "\0" if layout.null else "\n" if layout.as_bytes else "\r\n"
        self._end = re.compile(r"\r\n?|\n" if self.ends == "\r\n" else self.ends)
        self._errors = "surrogateescape" if layout.as_bytes else "surrogatepass"
        self._blocks = blocks
        # What has been taken from `blocks` and not yet read: whole lines, then the rest.
        self._lines: deque[str] = deque()
        self._rest = ""
        self._skip(layout.skip or 0)
        self.start, self.whole = self._look_ahead()
        lines = self._split(self.start)
        self.head: list[str] = (lines if self.whole else lines[:-1] or lines)[:HEAD_LINES]

    def _split(self, block: str) -> list[str]:
        """The lines of a block, with their ends."""
        if self.ends == "\0":
            return re.findall("[^\0]+\0?|\0", block)
        return io.StringIO(block, newline="\n" if self.ends == "\n" else "").readlines()

    def _skip(self, count: int) -> None:
        while self.number < count and (block := self.read_block()):
            lines = self._split(block)
            skipped = lines[: count - self.number]
            self.number += sum(line[-1] in self.ends for line in skipped)
            self._rest = "".join(lines[len(skipped) :])

    def _look_ahead(self) -> tuple[str, bool]:
        start = ""
        while block := self.read_block():
            start += block
            lines = max(map(start.count, self.ends))
            if len(start) > (_MIN_START if lines > HEAD_LINES else LONG):
                break
        self._rest = start
        return start, not block

    def read_block(self) -> str:
        """Some more of the text, or "" at its end. This does not advance `number`."""
        block = "".join(self._lines) + self._rest
        self._lines.clear()
        self._rest = ""
        return block or next(self._blocks, "")

    def unread(self, text: str) -> None:
        """Give back the end of the block that was read last."""
        self._rest = text

    def lines(self, limit: Limit, what: str) -> Iterator[str]:
        """The lines, with their ends. `what` names a line that is over its limit."""
        ready = self._lines
        while True:
            self.number += 1
            if not ready:
                ready.extend(self._split(self.read_block()))
                if ready and ready[-1][-1] not in self.ends:
                    self._rest = ready.pop()
                    if not ready:
                        ready.append(self.read_until(self._find_line_end, limit, what))
            if not ready:
                self.number -= 1
                return
            yield ready.popleft()

    def _find_line_end(self, block: str) -> int | None:
        match = any(end in block for end in self.ends) and self._end.search(block)
        return match.end() if match else None

    def read_until(
        self, find_end: FindEnd, limit: Limit, what: str, at_eof: Callable[[], None] | None = None
    ) -> str:
        """The text up to where `find_end` says, or else to the end of the file.

        In that case `at_eof` is called first, and may raise. This does not advance `number`.
        """
        pieces = self._pieces_until(find_end, at_eof)
        start = ""
        for piece in pieces:
            start += piece
            if len(start) > LONG:
                break
        else:
            return start
        allowed = limit(start)
        with tempfile.TemporaryFile() as file:
            piece = start
            while piece:
                file.write(piece.encode("utf-8", self._errors))
                line_end = len(piece) - len(piece.rstrip(self.ends))
                if file.tell() - line_end > allowed:
                    raise ValueError(f"{what} is over the limit of {MAX_VALUE:,} bytes (1 GiB)")
                piece = next(pieces, "")
            file.seek(0)
            return file.read().decode("utf-8", self._errors)

    def _pieces_until(self, find_end: FindEnd, at_eof: Callable[[], None] | None) -> Iterator[str]:
        while block := self.read_block():
            end = find_end(block)
            if end is not None:
                self._rest = block[end:]
                yield block[:end]
                return
            yield block
        if at_eof:
            at_eof()


class TextSource(Source):
    """A source whose places are lines."""

    def __init__(self, text: Text) -> None:
        super().__init__(text.name)
        self.text = text

    def where(self) -> str:
        return f"{self.name}, line {self.text.number}"
