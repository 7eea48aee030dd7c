"""From bytes to blocks of text: which encoding, and where it fails."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from keystore._cli.sources.layout import Layout
from keystore._cli.sources.unpacking import CHUNK, Content
from keystore._errors import Error

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CONTROLS = re.compile("[\0-\x08\x0e-\x1f]")  # which text seldom holds
# A line with more NUL bytes than this suggests that they end the keys, and that the line feeds are
# within keys.
_NULS_IN_A_LINE = 20

# A decoder's exception would lose the text before the bad bytes, and with it their line. So they
# are decoded to a character that valid text never holds, which is then looked for.
_UNDECODABLE = "\udfff"
_MARK_ERRORS = "keystore.mark"
codecs.register_error(_MARK_ERRORS, lambda error: (_UNDECODABLE, error.end))


def count_line_ends(text: str) -> int:
    """Of LF, CRLF and CR."""
    returns = text.count("\r") - text.count("\r\n") if "\r" in text else 0
    return text.count("\n") + returns


def decode(name: str, content: Content, layout: Layout) -> Iterator[str]:
    """The text in blocks, none of which is empty or ends in the middle of a CRLF."""
    marked = next((it for mark, it in _MARKS.items() if content.head.startswith(mark)), None)
    if not layout.raw and (layout.binary or not (marked or layout.encoding)):
        _check_nul_bytes(name, content.head, layout)
    encoding = "utf-8" if layout.as_bytes else marked or layout.encoding or "utf-8"
    errors = "surrogateescape" if layout.as_bytes else _MARK_ERRORS
    try:
        "".encode(encoding)  # which also refuses a codec that is not for text, such as base64
    except (LookupError, UnicodeError):
        raise Error(f"--encoding: {encoding!r} is not a known text encoding") from None
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    line, held = 1, ""
    for chunk in chain(content.chunks, [b""]):
        try:
            block = held + decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            raise Error(f"{name}: {error}; name the byte order, as in utf-16-le") from None
        block, held = (block[:-1], "\r") if chunk and block.endswith("\r") else (block, "")
        valid, bad, _ = block.partition(_UNDECODABLE)
        line += valid.count("\0") if layout.null else count_line_ends(valid)
        if bad:
            what = f"the text is not valid {encoding.removesuffix('-sig').upper()}"
            raise Error(f"{name}, line {line}: {what}{_advice(bool(marked), layout, chunk)}")
        if block:
            yield block


def _advice(marked: bool, layout: Layout, chunk: bytes) -> str:
    """What to do about text that cannot be decoded, of which `chunk` is a piece."""
    advice = ", which its byte-order mark names"
    if not marked and layout.encoding:
        advice = f"; name another encoding, as in --encoding {_other(layout.encoding, chunk)}"
    elif not marked:
        advice = "; name its encoding, as in --encoding cp1252"
    if layout.key or layout.encoding or layout.format not in (None, "lines"):
        return advice
    return f"{advice}; or take lines as bytes with --binary"


def _other(failed: str, chunk: bytes) -> str:
    """A common encoding, other than the one that `failed`, in which `chunk` is text."""
    for encoding in ("utf-8", "cp1252"):
        # The chunk may start or end within a character.
        inner = chunk.lstrip(bytes(range(0x80, 0xC0))) if encoding == "utf-8" else chunk
        text = codecs.getincrementaldecoder(encoding)(_MARK_ERRORS).decode(inner)
        if _UNDECODABLE not in text and not codecs.lookup(failed).name.startswith(encoding):
            return encoding
    return "latin-1"  # in which any bytes are text


def _check_nul_bytes(name: str, head: bytes, layout: Layout) -> None:
    """Stop at a file that is divided otherwise than the flags say. It would pass for UTF-8."""
    nuls, line_feeds = head.count(b"\0"), head.count(b"\n")
    if layout.null:
        if line_feeds and not nuls:
            raise Error(f"{name} has line feeds, and no NUL bytes: leave out --null")
        return
    ended_by_nuls = len(head) == CHUNK or head.endswith(b"\0") or nuls > 1
    ended_by_nuls &= nuls > line_feeds and b"\0\0" not in head
    null_advice = "if a NUL ends each key, as from `find -print0`, pass --null"
    if layout.binary:
        ends_with_nul = len(head) < CHUNK and head.endswith(b"\0")
        if ended_by_nuls and (ends_with_nul or nuls > _NULS_IN_A_LINE * line_feeds):
            raise Error(
                f"{name} has few or no line feeds: {null_advice}; "
                "for one key a line all the same, pass --raw"
            )
    elif nuls >= max(1, line_feeds):
        advice = [f"if it is {it.upper()}, pass --encoding {it}" for it in _wide_encoding(head)]
        if not _CONTROLS.search(head.decode("latin-1").replace("\0", "")):
            advice.append(null_advice)
        advice = advice or ["to take its lines as bytes, pass --raw"]
        raise Error(f"{name} is full of NUL bytes: {'; '.join(advice)}")


def _wide_encoding(head: bytes) -> list[str]:
    """The UTF-16 or UTF-32 in which these bytes are most like text, if they are text in any."""
    found = {}
    for encoding in _WIDE_ENCODINGS:
        decoder = codecs.getincrementaldecoder(encoding)(_MARK_ERRORS)
        text = decoder.decode(head, final=len(head) < CHUNK)
        plain = len(text.encode("ascii", "ignore"))
        readable = _UNDECODABLE not in text and not _CONTROLS.search(text)
        if readable and (count_line_ends(text) or plain == len(text)):
            found[encoding] = plain
    return [max(found, key=found.__getitem__)] if found else []
