"""Collecting the records of a damaged file in a scratch store, the most trustworthy first.

1. The tree of the newest commit. Where it cannot be followed, or a record fails, there is a *gap*.
2. The pages that this commit uses but its tree no longer leads to. LMDB's free list tells them
   from the *stale* pages of earlier commits.
3. For the gaps only: the tree of the commit before, and without a free list all other pages too.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from keystore._admin.salvage import recognise
from keystore._admin.salvage.recognise import LoosePage, progress_of
from keystore._errors import CorruptionError
from keystore._log.stream import BODY
from keystore._storage import header
from keystore._storage.lmdb_file import LEAF, OVERFLOW, Meta, Node
from keystore._storage.remains import Remains
from keystore._storage.transaction import StorageTransaction
from keystore._tables import layout, parity

# Prefixes of the scratch store's own keys. Other records keep the keys that they had.
_LOOSE = b"\x20"
_STALE_TABLES = b"\x21"
_END = b"\xff"

_COMMIT = 32 << 20  # bytes that are held in memory at most


class Finds:
    def __init__(self, remains: Remains, scratch: StorageTransaction, path: str) -> None:
        self.remains, self.scratch, self._path = remains, scratch, path
        self._gaps: list[tuple[bytes, bytes]] = []  # each between the keys of two sound records
        self._uncommitted = self._serial = 0
        root, meta = _newest_root(remains)
        self.is_newest = meta is not None  # or else some records may be of earlier commits
        self._unused = None if meta is None else remains.unused_pages(meta)
        self._closed = bytearray(self._unused or remains.page_count)
        self._follow(root, meta)
        if self._gaps:
            self._search(root)

    @property
    def knows_stale_pages(self) -> bool:
        return self._unused is not None

    def has_gap(self, start: bytes, stop: bytes) -> bool:
        """Whether the tree may have had records from `start` up to `stop` that it has lost."""
        index = bisect_left(self._gaps, stop, key=lambda gap: gap[0] + b"\0")
        return index > 0 and self._gaps[index - 1][1] > start

    def keep(self, key: bytes, record: bytes) -> None:
        self.scratch.put(key, record)
        self._uncommitted += len(record) + 128
        if self._uncommitted > _COMMIT:
            self.scratch.commit_and_continue()
            self._uncommitted = 0

    def keep_page(self, page: LoosePage, is_current: bool) -> None:
        self._serial += 1
        key = _loose_prefix(page.run, is_current) + (page.stamp << 64 | self._serial).to_bytes(
            12, "big"
        )
        self.keep(key, len(page.name).to_bytes(2, "big") + page.name + page.record)

    def loose_pages(self, run: int, current: bool) -> Iterator[tuple[bytes, bytes]]:
        """The names and records of a run's current or stale loose pages, the oldest first."""
        prefix = _loose_prefix(run, current)
        for _, kept in self.scratch.between(prefix, prefix + _END * 13):
            end = 2 + int.from_bytes(kept[:2], "big")
            yield kept[2:end], kept[end:]

    def stale_tables(self) -> Iterator[tuple[bytes, bytes]]:
        """The keys and the latest records of tables whose own records may have been lost."""
        for key, record in self.scratch.between(_STALE_TABLES, _STALE_TABLES + _END):
            yield key[1:], record

    def unknown_values(self) -> Iterator[tuple[int, bytes]]:
        """The large values that no sound record has claimed, with their pages' numbers."""
        for number in self.remains.pages_of(OVERFLOW) if self._gaps else ():
            if not self._closed[number]:
                yield number, self.remains.overflow(number)

    def claim(self, number: int) -> None:
        self._closed[number] = 1

    def _follow(self, root: int | None, meta: Meta | None) -> None:
        last, is_lost, count = b"", root is None, 0
        for node in () if root is None else self.remains.walk(root, self._closed):
            count += 1
            if node is None or (record := self._read(node)) is None:
                is_lost = True
                # A sound page under another's name comes from a mix of commits.
                if node and recognise.page_in(self.remains.value(node), ()):
                    self.is_newest = False
                continue
            if is_lost:
                self._gaps.append((last, node.key))
            last, is_lost = node.key, False
            self._keep_current(node.key, record)
        # Too few records without a gap mean that the root is only a part of the tree.
        if is_lost or (meta is not None and count < meta.records):
            self._gaps.append((last, _END))

    def _read(self, node: Node) -> bytes | None:
        """A node's record if it is sound. A damaged snapshot is kept aside, to be mended."""
        record = self.remains.value(node)
        if 0 < len(node.key) < 512 and recognise.is_sound(node.key, record):
            if node.page is not None and node.page < len(self._closed):
                self.claim(node.page)
            return record
        if layout.is_snapshot_key(node.key) and self.scratch.cursor.get(node.key) is None:
            self.keep(node.key, record)
        elif node.page is None and node.key.startswith(layout.TABLES):
            restored = recognise.with_bit_restored(node.key, record)
            if restored is not None and restored[0] == node.key:
                return restored[1]
        return None

    def _keep_current(self, key: bytes, record: bytes) -> None:
        if key == header.KEY:
            with suppress(CorruptionError):
                header.read(record, self._path)  # which refuses a newer format
        else:
            self.keep(key, record)

    def _search(self, root: int | None) -> None:
        """Read the leaves that the walk has not, and then the tree of the commit before."""
        remains = self.remains
        for number in remains.pages_of(LEAF):
            for node in () if self._closed[number] else remains.leaf(number):
                self._keep_in_gap(node, self.knows_stale_pages)
        for meta in remains.metas if self.knows_stale_pages else ():
            if meta.main_root != root:
                for found in remains.walk(meta.main_root, bytearray(remains.page_count)):
                    if found is not None and self._may_help(found):
                        self._keep_in_gap(found, False)

    def _may_help(self, node: Node) -> bool:
        """Whether a stale node may lead to a record that would otherwise be missed.

        Full pages, full log records and parity records do not count, as the scan finds those that
        are in use.
        """
        if recognise.is_log_key(node.key):
            return node.size < 4 + BODY
        if node.key == layout.parity_key(recognise.run_of(node.key)):
            return False
        return node.page is None or not recognise.is_page_name(node.key)

    def _keep_in_gap(self, node: Node, is_current: bool) -> None:
        key = node.key
        if not self.has_gap(key, key + b"\0") or (record := self._read(node)) is None:
            return
        if recognise.is_page_name(key):
            self.keep_page(recognise.with_name(key, record), is_current)
        elif key.startswith(layout.TABLES) and not is_current:
            known = self.scratch.cursor.get(_STALE_TABLES + key)
            if known is None or progress_of(known[4:]) < progress_of(record[4:]):
                self.keep(_STALE_TABLES + key, record)
        else:
            known = self.scratch.cursor.get(key)
            has_grown = recognise.is_log_key(key) and len(known or b"") < len(record)
            if known is None or has_grown or not recognise.is_sound(key, known):
                self._keep_current(key, record)

    def keep_parity(self, data: bytes) -> bool:
        """Keep the parity record that `data` starts with, if it does."""
        with suppress(CorruptionError):
            if (size := parity.size_of(data)) is not None:
                self.keep(layout.parity_key(parity.read(data[:size], "").run), data[:size])
                return True
        return False


def _loose_prefix(run: int, is_current: bool) -> bytes:
    return _LOOSE + run.to_bytes(4, "big") + bytes([is_current])


class _Age(NamedTuple):
    """What the first records of a tree say of how late its commit is."""

    next_number: int
    tables: dict[bytes, tuple[int, ...]]

    def is_before(self, other: _Age) -> bool:
        if self.next_number != other.next_number:
            return self.next_number < other.next_number
        return any(progress < other.tables.get(key, ()) for key, progress in self.tables.items())


def _age(remains: Remains, root: int) -> _Age | None:
    next_number, tables = None, {}
    for node in remains.walk(root, bytearray(remains.page_count)):
        if node is None or node.key >= layout.SNAPSHOTS:
            break
        if node.page is None and parity.is_sealed(node.key, node.small_value):
            if node.key == header.KEY:
                next_number = int.from_bytes(node.small_value[8:12], "little")
            else:
                tables[node.key] = progress_of(node.small_value[4:])
    return None if next_number is None else _Age(next_number, tables)


def _newest_root(remains: Remains) -> tuple[int | None, Meta | None]:
    """The root of the newest commit, and its meta page if that can be trusted.

    Meta pages have no checksums, so the tables' own records must bear out which is the newer. If
    they do not, or one is lost, the newest root is sought among all pages.
    """
    if remains.has_both_metas():
        new, old = (_age(remains, meta.main_root) for meta in remains.metas)
        if new is None or old is None or not new.is_before(old):
            return remains.metas[0].main_root, remains.metas[0]
    latest: _Age | None = None
    roots: list[int] = []
    for root in (*(meta.main_root for meta in remains.metas), *remains.roots()):
        if (age := _age(remains, root)) is None or (latest and age.is_before(latest)):
            continue
        if latest is None or latest.is_before(age):
            latest, roots = age, []
        roots.append(root)
    return max(roots, key=lambda root: _soundness(remains, root), default=None), None


def _soundness(remains: Remains, root: int) -> int:
    """Score a possible root by the sound records below it, less the bad ones.

    Reaching the newest records proves little: so does a subtree, or a stale root by chance.
    """
    score = 0
    for node in remains.walk(root, bytearray(remains.page_count)):
        score += 1 if node and recognise.is_sound(node.key, remains.value(node)) else -1
    return score
