"""A second reader of formats 1 and 2, in plain Python, as docs/format.md states them.

It shares no code with the package, so it is the oracle both for the kernels and for that page.
Whatever the page promises of a store, it asserts. Of the value codecs it decodes only `auto`.
"""

from tests.format_reader.fields import Reader, crc32c, unseal
from tests.format_reader.key_codecs import key_codec
from tests.format_reader.pages import block_entries, read_page
from tests.format_reader.store import read_records, tables

__all__ = [
    "Reader",
    "block_entries",
    "crc32c",
    "key_codec",
    "read_page",
    "read_records",
    "tables",
    "unseal",
]
