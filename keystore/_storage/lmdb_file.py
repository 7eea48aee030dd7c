"""Reads any LMDB file in plain Python: another program's, a truncated one, or a damaged one.

A store in use is read by `pages`, which is fast, but knows only sound files of LMDB 0.9. This one
serves imports and salvage. It maps no page that may be missing, as touching one would kill the
process, and it never opens the file in LMDB, which would create or lock a lock file.

The layouts are `MDB_page`, `MDB_node` and `MDB_meta` of LMDB's mdb.c, on a 64-bit machine.
"""

import mmap
import os
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from keystore._errors import Error
from keystore._storage import header, system

_MAGIC = struct.pack("=I", 0xBEEFC0DE)
_PAGE_HEADER_SIZES = (16, 24)  # in LMDB 0.9 and 1.0. The first page's magic number follows.
_META = struct.Struct("=24xI4x3Q8xQ8x3QQQQQ")
_NODE = struct.Struct("=IHH")  # the value's size, flags, and the key's size
_VALUE_ON_OWN_PAGES = 1

BRANCH, LEAF, OVERFLOW = 1, 2, 4  # the kinds of page
NO_PAGE = 2**64 - 1
_MAX_DEPTH = 32
_ATTEMPTS = 100


class Meta(NamedTuple):
    """What a commit records in one of the file's first two pages."""

    page_size: int
    used_pages: int  # by both trees
    free_root: int  # of the tree that lists the free pages
    records: int  # of the main tree
    main_root: int
    last_page: int
    commit: int


def page_header_size(head: bytes) -> int | None:
    """The size of a page's header if these are the first bytes of an LMDB file, or else None."""
    return next((size for size in _PAGE_HEADER_SIZES if head.startswith(_MAGIC, size)), None)


def find_data_file(path: Path) -> Path | None:
    """The LMDB file that `path` is, or holds as a folder. Any other folder is an error."""
    if path.is_dir():
        data = path / "data.mdb"
        if not data.is_file():
            raise Error(f"{path} is a folder, and holds no LMDB database or store")
        if not find_data_file(data):
            raise Error(f"{data} is not an LMDB file, or its start is damaged or truncated")
        return data
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return path if page_header_size(file.read(32)) else None


def may_be_overwritten(snapshot: int, newest: int) -> bool:
    """Whether a writer that knows of no reader may have reused the pages of the commit `snapshot`.

    LMDB spares the pages of the two newest commits.
    """
    return newest > snapshot + 1


def is_store(data: Path) -> bool:
    """Whether the file's first key is that of a store's header, even with one letter damaged."""
    with data.open("rb", buffering=0) as file:
        for _ in range(_ATTEMPTS):  # no lock is held, so a writer may reuse the pages meanwhile
            with suppress(ValueError, struct.error):
                pages = Pages(file.fileno())
                meta = pages.newest_meta()
                for key, *_ in islice(pages.leaf_nodes(meta.main_root), 1):
                    same = sum(a == b for a, b in zip(key, header.KEY, strict=False))
                    if len(key) == len(header.KEY) <= same + 1 and key[0] == header.KEY[0]:
                        return True
                if not may_be_overwritten(meta.commit, pages.newest_meta().commit):
                    break
    return False


def is_truncated(data: Path) -> bool:
    """Whether a page that is in use lies past the file's end.

    A sound file can be shorter than its last page, since LMDB does not write pages that a commit
    both takes and frees. If there may be a writer, the caller must hold a read transaction.
    """
    with data.open("rb", buffering=0) as file:
        try:
            pages = Pages(file.fileno())
            meta = pages.newest_meta()
            present = os.fstat(file.fileno()).st_size // meta.page_size
            missing = range(present, meta.last_page + 1)
            free = {page for page in pages.free_pages(meta) if page in missing} if missing else ()
        except (ValueError, struct.error):
            return True
    return len(free) < len(missing)


@contextmanager
def watch_commits(data: Path, page_size: int) -> Iterator[Callable[[], int]]:
    """A quick function that returns the number of the file's newest commit."""
    with (
        data.open("rb") as file,
        mmap.mmap(file.fileno(), 2 * page_size, access=mmap.ACCESS_READ) as pages,
        memoryview(pages).cast("Q") as words,
    ):
        first = ((page_header_size(pages[:32]) or 0) + _META.size) // 8 - 1
        second = first + page_size // 8
        yield lambda: words[first] if words[first] > words[second] else words[second]


class Node(NamedTuple):
    key: bytes
    size: int  # of the value
    page: int | None  # in a branch the child, and in a leaf the first of a large value's pages
    small_value: bytes


def trim(data: Path) -> None:
    """Cut off what follows the last page of a file that nobody has open.

    On some systems LMDB leaves the file as long as its map.
    """
    with data.open("r+b", buffering=0) as file:
        meta = Pages(file.fileno()).newest_meta()
        if (used := (meta.last_page + 1) * meta.page_size) < os.fstat(file.fileno()).st_size:
            file.truncate(used)


class Pages:
    """Reads an LMDB file. A missing or malformed page raises `ValueError` or `struct.error`."""

    def __init__(self, descriptor: int, page_size: int | None = None) -> None:
        """With a `page_size`, the file is taken for LMDB 0.9's whatever its first page says."""
        self._descriptor = descriptor
        self.header_size = _PAGE_HEADER_SIZES[0]
        if page_size is None:
            self.header_size = page_header_size(self.read(0, 32)) or 0
            page_size = _META.unpack(self.read(self.header_size, _META.size))[0]
        if not self.header_size or page_size < 256:
            raise ValueError("the first page is malformed")
        self.page_size = page_size

    def meta(self, number: int) -> Meta:
        data = self.read(number * self.page_size + self.header_size, _META.size)
        if not data.startswith(_MAGIC):
            raise ValueError(f"page {number} is no meta page")
        size, *numbers = _META.unpack(data)
        return Meta(size, sum(numbers[:3] + numbers[4:7]), numbers[3], *numbers[7:])

    def newest_meta(self) -> Meta:
        return max(self.meta(0), self.meta(1), key=lambda meta: meta.commit)

    def header(self, number: int) -> tuple[int, int]:
        """A page's kind, and how many pages it fills if that is OVERFLOW."""
        data = self.read(number * self.page_size, self.header_size)
        if struct.unpack_from("=Q", data)[0] != number:
            raise ValueError(f"page {number} has another number")
        kind, count = struct.unpack_from("=HI", data, self.header_size - 6)
        return kind & (BRANCH | LEAF | OVERFLOW), count

    def nodes(self, number: int) -> tuple[int, list[Node], bool]:
        """A tree page's kind, those of its nodes that lie within it, and whether it is tidy.

        In a tidy page of LMDB 0.9 the nodes fill the space behind the offsets, so none is lost.
        """
        kind, _ = self.header(number)
        if kind not in (BRANCH, LEAF):
            raise ValueError(f"page {number} is no part of a tree")
        page = self.read(number * self.page_size, self.page_size)
        end, start = struct.unpack_from("=HH", page, self.header_size - 4)
        # LMDB 0.9 counts offsets from the page's start, and 1.0 from the end of its header.
        base = 0 if self.header_size == _PAGE_HEADER_SIZES[0] else self.header_size
        nodes, spans = [], []
        for (offset,) in struct.iter_unpack("=H", page[self.header_size : base + end & ~1]):
            if (at := base + offset + _NODE.size) > len(page):
                spans.append((0, 0))
                continue
            size, flags, key_size = _NODE.unpack_from(page, base + offset)
            is_large = flags & _VALUE_ON_OWN_PAGES
            stop = at + key_size + (0 if kind == BRANCH else 8 if is_large else size)
            spans.append((base + offset, stop + stop % 2))
            key, rest = page[at : at + key_size], page[at + key_size : stop]
            if stop > len(page):
                continue
            if kind == BRANCH:  # here the size and the flags make up the child's number
                nodes.append(Node(key, 0, size | flags << 32, b""))
            elif is_large:
                nodes.append(Node(key, size, struct.unpack("=Q", rest)[0], b""))
            else:
                nodes.append(Node(key, size, None, rest))
        edges = [base + start, *chain.from_iterable(sorted(spans)), len(page)]
        return kind, nodes, bool(nodes) and edges[::2] == edges[1::2]

    def leaf_nodes(self, root: int, depth: int = 0) -> Iterator[Node]:
        """Those of the tree under the page `root`, in order."""
        if root == NO_PAGE:
            return
        if depth > _MAX_DEPTH:
            raise ValueError(f"page {root} lies below itself")
        kind, nodes, _ = self.nodes(root)
        for node in nodes:
            yield from [node] if kind == LEAF else self.leaf_nodes(node.page or 0, depth + 1)

    def value(self, node: Node) -> bytes:
        if node.page is None:
            return node.small_value
        return self.read(node.page * self.page_size + self.header_size, node.size)

    def free_pages(self, meta: Meta) -> Iterator[int]:
        for node in self.leaf_nodes(meta.free_root):
            listed = self.value(node)
            (count,) = struct.unpack_from("=Q", listed)
            if count >= len(listed) // 8:
                raise ValueError("a list of free pages is malformed")
            yield from memoryview(listed)[8 : 8 + 8 * count].cast("Q")

    def read(self, offset: int, size: int) -> bytes:
        if offset + size > os.fstat(self._descriptor).st_size:
            raise ValueError("the file ends too soon")
        return system.read_at(self._descriptor, size, offset)
