"""Reading what is left of an epoch's pages when some are damaged, and saying what is not."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from keystore._blocks.entries import Entries
from keystore._blocks.page import PageView
from keystore._blocks.run import MAX_BOUND, TAG_SIZE, Run
from keystore._errors import CorruptionError
from keystore._storage.cursor import Cursor
from keystore._tables import layout
from keystore._tables.epoch_view import EpochView
from keystore._tables.view import TableView
from keystore.codec._keys.key_codec import prefix_end


class Hole(NamedTuple):
    """The codes from `low` up to `high`, among which lie entries that cannot be read."""

    low: bytes
    high: bytes | None


class PageRemains(NamedTuple):
    name: bytes
    page: PageView | None  # None if its directory is damaged
    entries: Entries  # of its sound blocks
    hole: Hole | None  # from its first damaged block to its last
    bound: bytes | None  # no later page has a code below this. None for the last page.


def read_page(run: Run, name: bytes, record: bytes, low: bytes) -> PageRemains:
    """`low` is the bound of the page before."""
    entries, stem = Entries(), name[TAG_SIZE : TAG_SIZE + MAX_BOUND]
    high: bytes | None = None if name == run.last else stem
    is_labelled = len(name) > TAG_SIZE + MAX_BOUND
    try:
        page = PageView(name, record, run.where)
        blocks = page.blocks()
    except CorruptionError:
        hole = Hole(low, prefix_end(stem) if is_labelled else high)
        return PageRemains(name, None, entries, hole, high and max(high, low))
    ends = [first for first, _ in blocks[1:]] + [prefix_end(stem) if is_labelled else high]
    holes = []
    for (first, block), end in zip(blocks, ends, strict=False):
        if block is None:
            holes.append(Hole(first, end))
        else:
            entries.extend(block, 0, len(block))
    if is_labelled and entries:
        high = max(stem, entries.key(len(entries) - 1) + b"\0")
    whole = Hole(holes[0].low, holes[-1].high) if holes else None
    return PageRemains(name, page, entries, whole, high)


def pages(cursor: Cursor, run: Run, code: bytes = b"") -> Iterator[PageRemains]:
    """The pages from the first that may hold `code` on. Each may be changed before the next."""
    name = run.tag + code[:MAX_BOUND]
    low = _key(cursor.before(name + b"\0"), run)[TAG_SIZE : TAG_SIZE + MAX_BOUND]
    while name != run.last:
        found = cursor.after(name)
        name = _key(found, run)
        assert found is not None
        remains = read_page(run, name, found[1], low)
        if remains.hole and len(name) > TAG_SIZE + MAX_BOUND:
            remains = remains._replace(hole=_narrowed(cursor, run, name, remains.hole))
        yield remains
        low = remains.bound or b""


def _narrowed(cursor: Cursor, run: Run, name: bytes, hole: Hole) -> Hole:
    """A labelled page's name does not tell where it ends, but the next readable page does."""
    while name != run.last:
        name = _key(cursor.after(name), run)
        with suppress(CorruptionError):
            for first, _ in PageView(name, cursor.get(name) or b"", run.where).blocks():
                return Hole(hole.low, min(hole.high or first, first))
    return hole


def _key(record: tuple[bytes, bytes] | None, run: Run) -> bytes:
    if record is None or not run.tag <= record[0] <= run.last:
        raise CorruptionError(f"{run.where}: pages are missing")
    return record[0]


def keys_around(
    cursor: Cursor, view: TableView, part: EpochView, hole: Hole
) -> tuple[bytes | None, bytes | None]:
    """The raw keys of the nearest sound entries below and above a hole, or None for none."""
    place = view.epochs.index(part)
    below = _key_below(cursor, part, hole.low)
    above = None if hole.high is None else _key_from(cursor, part, hole.high)
    for earlier in reversed(view.epochs[:place]):
        below = _key_below(cursor, earlier, None) if below is None else below
    for later in view.epochs[place + 1 :]:
        above = _key_from(cursor, later, b"") if above is None else above
    return below, above


def _key_below(cursor: Cursor, part: EpochView, code: bytes | None) -> bytes | None:
    run = part.epoch.run
    name = run.last if code is None else _last_page_for(cursor, run, code)
    while name != run.tag:
        entries = read_page(run, name, cursor.get(name) or b"", b"").entries
        if count := len(entries) if code is None else entries.bisect(code):
            return _raw_key(part, entries, count - 1)
        name = _key(cursor.before(name), run)
    return None


def _last_page_for(cursor: Cursor, run: Run, code: bytes) -> bytes:
    return next(
        page.name for page in pages(cursor, run, code) if not page.bound or code < page.bound
    )


def _key_from(cursor: Cursor, part: EpochView, code: bytes) -> bytes | None:
    for page in pages(cursor, part.epoch.run, code):
        if (index := page.entries.bisect(code)) < len(page.entries):
            return _raw_key(part, page.entries, index)
    return None


def _raw_key(part: EpochView, entries: Entries, index: int) -> bytes:
    return Entries().extend(entries, index, index + 1).decoded(part.epoch.kernel).key(0)


def hole_error(cursor: Cursor, view: TableView, part: EpochView, page: PageRemains) -> Exception:
    """The error for a damaged page, which says what range to delete in order to heal it."""
    assert page.hole is not None
    damaged = f"{part.epoch.run.where}: page {page.name[:24].hex()} fails its checksum"
    if layout.is_index(view.schema.name):  # whose keys no program can name
        return CorruptionError(f"{damaged}. That loses no entry, and salvage makes the index anew")
    around = keys_around(cursor, view, part, page.hole)
    below, above = (None if raw is None else view.schema.keys.unpack(raw) for raw in around)
    bounds = [f"after {below!r}"] * (below is not None) + [f"before {above!r}"] * (
        above is not None
    )
    return CorruptionError(
        f"{damaged}. Deleting "
        f"{'the range of keys ' + ' and '.join(bounds) if bounds else 'all keys'} heals that"
    )
