"""The fuzz target for one page of a run, or one block of format 1."""

import random
from bisect import bisect_left

from keystore._blocks.entries import INLINE, LARGE, Entries
from keystore._blocks.page import PageView, draft, named

from .. import keysets
from ..blocks import oracle
from ..blocks.rows import as_a_codec_gives, entries_of, rows_of
from .targets import attempt

NAME = b"name"


class Pages:
    """`search` and `unpack`. Whatever comes out is packed again, and must then be found."""

    def __init__(self):
        rng = random.Random(0)
        values = [
            lambda i: (b"", INLINE),
            lambda i: (rng.randbytes(11), INLINE),
            lambda i: ((1000 + i).to_bytes(4, "little"), INLINE),
            lambda i: (rng.getrandbits(56).to_bytes(8, "big"), INLINE),
            lambda i: (rng.randbytes(20), LARGE) if i % 3 else (rng.randbytes(i), INLINE),
        ]
        long = [b"p" * 40 + b"q" * i + rng.randbytes(40) for i in range(0, 200, 30)]
        zeros = [b"", b"\0\1" + bytes(9), b"a" + bytes(200), b"b"]
        self.seeds = []
        for codes in ([], [b"a", b"ab"], keysets.words(40), keysets.urls(20), long, zeros):
            for value in values:
                rows = [(code, *value(i)) for i, code in enumerate(sorted(codes))]
                groups = [rows[i : i + 15] for i in range(0, len(rows), 15)]
                self.seeds += [oracle.page(NAME, groups)[4:], oracle.format_1_block(NAME, rows)[4:]]

    def __call__(self, data):
        page = PageView(NAME, oracle.sealed(NAME, data), "the run")
        for code in (b"", b"\x80", b"\xff" * 3, data[3:8], data[3:60]):
            attempt(page.search, code)
        rows = rows_of(page.unpack(Entries()))
        assert len(rows) == page.count
        for code, _, _ in rows[:: 1 + len(rows) // 100]:
            for near in (code, code[:-1], code + b"\0"):
                rank, _ = attempt(page.search, near) or (0, None)
                assert 0 <= rank <= page.count

        stored = {code: (value, kind) for code, value, kind in rows[:300]}
        rows = [(code, *stored[code]) for code in as_a_codec_gives(stored)]
        packed, end = draft(entries_of(rows), 0, 4080, 100)
        page, codes = PageView(NAME, named(NAME, packed), "the run"), [row[0] for row in rows[:end]]
        try:
            assert rows_of(page.unpack(Entries())) == rows[:end]
            for code in codes:
                assert page.search(code) == (bisect_left(codes, code), stored[code])
                assert page.search(code + b"\0")[0] == bisect_left(codes, code + b"\0")
        except Exception as error:
            raise AssertionError("a page that was just packed is misread") from error
