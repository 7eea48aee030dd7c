"""Questions about an LMDB data file, answered from its pages without opening it in LMDB.

Is it a store? A store's lock file is for the storage layer alone to open, so this must be known
first. Is it truncated? LMDB maps the file, and touching a missing page would kill the process.
Has a writer committed? That is asked for every entry, and LMDB's own answer is slow.

The layouts are `MDB_page`, `MDB_node` and `MDB_meta` of LMDB's mdb.c, on a 64-bit machine.
"""

import mmap
import os
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from keystore._errors import Error
from keystore._storage import header

_MAGIC = struct.pack("=I", 0xBEEFC0DE)
_PAGE_HEADER_SIZES = (16, 24)  # in LMDB 0.9 and 1.0. The first page's magic number follows.
_META = struct.Struct("=24xI36xQ40xQQQ")
_NODE = struct.Struct("=IHH")  # the value's size, flags, and the key's size
_BRANCH_PAGE, _LEAF_PAGE = 1, 2
_VALUE_ON_OWN_PAGES = 1
_NO_PAGE = 2**64 - 1
_MAX_DEPTH = 32
_ATTEMPTS = 100


class Meta(NamedTuple):
    """What a commit records in one of the file's first two pages."""

    page_size: int
    free_root: int  # of the tree that lists the free pages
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
                pages = _Pages(file.fileno())
                meta = pages.newest_meta()
                for key, _ in islice(pages.entries(meta.main_root, with_values=False), 1):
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
            pages = _Pages(file.fileno())
            meta = pages.newest_meta()
            present = os.fstat(file.fileno()).st_size // meta.page_size
            missing = range(present, meta.last_page + 1)
            lists = pages.entries(meta.free_root, with_values=True) if missing else ()
            free = {page for _, listed in lists for page in _page_list(listed) if page in missing}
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


def _page_list(record: bytes) -> tuple[int, ...]:
    (count,) = struct.unpack_from("=Q", record)
    return struct.unpack_from(f"={count}Q", record, 8)


class _Pages:
    """Reads an LMDB file. A missing or malformed page raises `ValueError` or `struct.error`."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._header_size = page_header_size(self._read(0, 32)) or 0
        self._page_size = self._meta(0).page_size
        if not self._header_size or self._page_size < 256:
            raise ValueError("the first page is malformed")

    def newest_meta(self) -> Meta:
        return max(self._meta(0), self._meta(self._page_size), key=lambda meta: meta.commit)

    def entries(
        self, root: int, with_values: bool, depth: int = 0
    ) -> Iterator[tuple[bytes, bytes]]:
        """The keys of the tree under the page `root`, in order, with their values or with b""."""
        if root == _NO_PAGE:
            return
        page = self._read(root * self._page_size, self._page_size)
        kind, end = struct.unpack_from("=HH", page, self._header_size - 6)
        if depth > _MAX_DEPTH or not kind & (_BRANCH_PAGE | _LEAF_PAGE):
            raise ValueError(f"page {root} is no part of a tree")
        # LMDB 0.9 counts offsets from the page's start, and 1.0 from the end of its header.
        base = 0 if self._header_size == _PAGE_HEADER_SIZES[0] else self._header_size
        for (offset,) in struct.iter_unpack("=H", page[self._header_size : base + end]):
            size, flags, key_size = _NODE.unpack_from(page, base + offset)
            if kind & _BRANCH_PAGE:  # here the size and the flags make up the child's number
                yield from self.entries(size | flags << 32, with_values, depth + 1)
                continue
            body = page[base + offset + _NODE.size :]
            value = self._value(body[key_size:], size, flags) if with_values else b""
            yield body[:key_size], value

    def _value(self, after_key: bytes, size: int, flags: int) -> bytes:
        if not flags & _VALUE_ON_OWN_PAGES:
            return after_key[:size]
        (first_page,) = struct.unpack_from("=Q", after_key)
        return self._read(first_page * self._page_size + self._header_size, size)

    def _meta(self, page_start: int) -> Meta:
        return Meta._make(_META.unpack(self._read(page_start + self._header_size, _META.size)))

    def _read(self, offset: int, size: int) -> bytes:
        if offset + size > os.fstat(self._descriptor).st_size:
            raise ValueError("the file ends too soon")
        return os.pread(self._descriptor, size, offset)
