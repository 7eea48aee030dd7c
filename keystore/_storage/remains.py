"""What is left of a damaged data file: its meta pages, the trees that can still be walked, and the
pages that no tree leads to. Nothing here trusts a byte, and nothing writes.

It keeps a few bytes in memory for each page of the file.
"""

from __future__ import annotations

import errno
import os
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from keystore._errors import Error
from keystore._storage import folder, header, system
from keystore._storage.failures import translated
from keystore._storage.lmdb_file import BRANCH, LEAF, NO_PAGE, OVERFLOW, Meta, Node, Pages

_MALFORMED = ValueError, struct.error
_PAGE_SIZES = [folder.PAGE_SIZE, 16384, 8192, 32768, 65536]  # format 1 used the machine's
_MAX_DEPTH = 32
_MAX_UNCHECKED = 8 << 20  # bytes of a value whose size only its node gives
_PATIENCE = 10.0  # seconds to wait for a writer


class Remains(Pages):
    def __init__(self, folder_fd: int, fd: int) -> None:
        self.descriptors = folder_fd, fd
        self._size = os.fstat(fd).st_size
        super().__init__(fd, folder.PAGE_SIZE)
        self.page_size = max(_PAGE_SIZES, key=self._fit)
        self.page_count = -(-self._size // self.page_size)
        self.kinds = bytearray(map(self._kind, range(self.page_count)))
        self.metas: list[Meta] = []  # those that are still meta pages, the newest first
        for number in (0, 1):
            with suppress(*_MALFORMED):
                self.metas.append(self.meta(number))
        self.metas.sort(key=lambda meta: -meta.commit)

    def _fit(self, page_size: int) -> int:
        """How many of the first pages have their own numbers, if pages are of this size."""
        numbers = range(1, 17)
        return sum(self.read(n * page_size, 8) == struct.pack("=Q", n) for n in numbers)

    def _kind(self, number: int) -> int:
        try:
            return self.header(number)[0]
        except _MALFORMED:
            return 0

    def read(self, offset: int, size: int) -> bytes:
        """What is cut off, or what the disk cannot read, counts as zeros."""
        try:
            data = system.read_at(self.descriptors[1], size, offset) if offset < self._size else b""
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            data = b""
        if len(data) == size or offset + len(data) >= self._size:
            return data.ljust(size, b"\0")
        blocks = range(offset // 4096 * 4096, offset + size, 4096)
        if len(blocks) == 1:
            return bytes(size)
        return b"".join(self.read(at, 4096) for at in blocks)[offset % 4096 :][:size]

    def has_both_metas(self) -> bool:
        """Whether they look like those of two successive commits."""
        numbers = [meta.commit for meta in self.metas]
        if len(numbers) != 2 or numbers[0] != numbers[1] + 1:
            return False
        return self.metas[0].main_root != self.metas[1].main_root

    def unused_pages(self, meta: Meta) -> bytearray | None:
        """For each page, whether a commit leaves it unused. None if that does not add up."""
        unused = bytearray(self.page_count)
        unused[meta.last_page + 1 :] = b"\1" * max(self.page_count - meta.last_page - 1, 0)
        unlisted = meta.last_page - 1 - meta.used_pages
        try:
            for number in self.free_pages(meta):
                unlisted -= 1
                if number < self.page_count:
                    unused[number] = 1
        except _MALFORMED:
            return None
        return None if unlisted else unused

    def pages_of(self, kind: int) -> Iterator[int]:
        return (number for number, found in enumerate(self.kinds) if found == kind)

    def roots(self) -> Iterator[int]:
        """The pages from which the first records of some commit can be reached."""
        for number in (*self.pages_of(BRANCH), *self.pages_of(LEAF)):
            with suppress(*_MALFORMED, IndexError):
                kind, nodes, _ = self.nodes(number)
                for _ in range(_MAX_DEPTH):
                    if kind == BRANCH:
                        kind, nodes, _ = self.nodes(nodes[0].page or 0)
                if kind == LEAF and nodes[0].key == header.KEY:
                    yield number

    def walk(self, root: int, closed: bytearray) -> Iterator[Node | None]:
        """A tree's leaf nodes in order, with None wherever some are missing.

        A page that is `closed`, untidy or out of order is left out whole. The others are closed as
        they are entered, so the walk ends, and what stays open is what it has not read.
        """
        if root != NO_PAGE:
            yield from self._walk(root, closed, b"", None, 0)

    def _walk(
        self, number: int, closed: bytearray, low: bytes, high: bytes | None, depth: int
    ) -> Iterator[Node | None]:
        kind, nodes, is_tidy = self._nodes_or_none(number)
        keys = [node.key for node in nodes[kind == BRANCH :]]
        ascends = all(map(bytes.__lt__, keys, [*keys[1:], *([high] if high else [])]))
        if not (is_tidy and ascends and keys[:1] >= [low] * bool(keys)) or closed[number]:
            yield None
        elif kind == LEAF:
            closed[number] = 1
            yield from nodes
        elif depth < _MAX_DEPTH:
            closed[number] = 1
            for node, start, stop in zip(nodes, [low, *keys], [*keys, high], strict=True):
                yield from self._walk(node.page or 0, closed, start, stop, depth + 1)

    def _nodes_or_none(self, number: int) -> tuple[int, list[Node], bool]:
        try:
            return self.nodes(number)
        except _MALFORMED:
            return 0, [], False

    def leaf(self, number: int) -> list[Node]:
        """Whatever nodes a leaf has, in or out of order."""
        return self._nodes_or_none(number)[1]

    def value(self, node: Node) -> bytes:
        """Empty if a damaged size would take gigabytes."""
        if node.page is not None and node.size > _MAX_UNCHECKED:
            room = self._overflow_size(node.page)
            if not room - self.page_size < node.size <= room:
                return b""
        return super().value(node)

    def overflow(self, number: int) -> bytes:
        """The large value that starts in a page, and whatever follows it in its last page."""
        size = min(self._overflow_size(number), _MAX_UNCHECKED)
        return self.read(number * self.page_size + self.header_size, size)

    def _overflow_size(self, number: int) -> int:
        if number >= self.page_count or self.kinds[number] != OVERFLOW:
            return 0
        count = min(max(self.header(number)[1], 1), self.page_count - number)
        return count * self.page_size - self.header_size


@contextmanager
def opened(path: str) -> Iterator[Remains]:
    """The remains of the store in a folder. Writers wait meanwhile, where locks work."""
    with translated(path):
        folder.require(path)
        with folder.Opened(path) as folder_fd, open(folder.data_file(path), "rb", 0) as file:
            deadline = time.monotonic() + _PATIENCE
            with suppress(OSError):
                while not system.try_lock(file.fileno(), shared=True):
                    if time.monotonic() > deadline:
                        raise Error(f"{path} is being written to; stop its writers first")
                    time.sleep(0.002)
            yield Remains(folder_fd, file.fileno())
