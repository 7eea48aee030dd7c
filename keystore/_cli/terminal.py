"""Output: exact in a pipe, and harmless on a terminal."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

Progress = Callable[[int, int | None], None]

# Controls, line separators, marks that reorder text, and bytes that were not UTF-8.
_UNSAFE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def escape(text: str) -> str:
    """Spell out the characters that a terminal would act on instead of showing."""
    return _UNSAFE.sub(_spell, text)


def _spell(match: re.Match[str]) -> str:
    if "\udc80" <= match[0] <= "\udcff":
        return f"\\x{ord(match[0]) - 0xDC00:02x}"
    return match[0].encode("unicode_escape").decode()


def note(message: str) -> None:
    """Write one line to standard error."""
    print(f"keystore: {escape(message)}", file=sys.stderr)


def say(*lines: str) -> None:
    """Write lines that are meant for people."""
    encoding = sys.stdout.encoding
    for line in lines:
        print(escape(line).encode(encoding, "backslashreplace").decode(encoding))


def write_rows(rows: Iterable[Iterable[str]]) -> None:
    """Write stored text: a line a row, with tabs between its fields."""
    if sys.stdout.isatty():
        rows = (map(escape, row) for row in rows)
    write = sys.stdout.buffer.write
    for row in rows:
        line = "\t".join(row) + "\n"
        try:
            write(line.encode("utf-8", "surrogateescape"))
        except UnicodeEncodeError:  # a lone surrogate that stands for no byte
            write(line.encode("utf-8", "backslashreplace"))


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lay out a table, with its first column to the left and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]


def size(count: float) -> str:
    """A number of bytes, as in `2.4 MB`."""
    if count < 1000:
        return f"{count:.0f} B"
    for unit in ("kB", "MB", "GB", "TB"):  # noqa: B007
        count /= 1000
        if count < 999.95:
            break
    return f"{count:.1f} {unit}"


def counted(count: int, one: str, many: str = "") -> str:
    """A number with its noun, as in `1 row` and `2,000 rows`."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


@contextmanager
def progress_bar(action: str, unit: str = " entries", *, shown: bool = True) -> Iterator[Progress]:
    """A `progress(done, total)` callback, which draws only if standard error is a terminal."""
    if not (shown and sys.stderr.isatty()):
        yield lambda done, total: None
        return

    from tqdm import tqdm  # slow to import, and scripts never need it

    with tqdm(desc=action, unit=unit, unit_scale=True, leave=False) as bar:

        def advance(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance
