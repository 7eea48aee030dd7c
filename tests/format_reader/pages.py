"""The pages of a run, and the blocks of format 1 that may stand in their place."""

from dataclasses import dataclass, field

from tests.format_reader.fields import Reader, bits_of, bytes_of, crc32c, unseal


@dataclass
class Page:
    name: bytes
    format: int
    entries: list = field(default_factory=list)  # (code, value, 1 if large)
    layouts: list = field(default_factory=list)  # of each block's values
    stamp: int = 0
    digest: int = 0  # what it adds to the page sum


def read_run(records, number):
    """A run's pages, each checked against its bounds."""
    tag, last = (b"\x10" + (2 * number + i).to_bytes(4, "big") for i in (0, 1))
    assert unseal(tag, records[tag]) == b"" and last in records
    pages = [read_page(name, records[name]) for name in records if tag < name <= last]
    below = b""
    for page in pages:
        assert page.entries or page.name == last
        for code, _, _ in page.entries:
            assert below <= code
            assert page.name == last or len(page.name) > 485 or code < page.name[5:]
            below = code + b"\0"
        below = max(below, page.name[5:485])
    return pages


def read_page(name, record):
    if record[5] not in (0x40, 0x41):
        return Page(name, 1, block_entries(unseal(name, record)), [record[5] & 127])
    page, reader = Page(name, 2 + record[5] - 0x40), Reader(record)
    seal, (blocks, _) = reader.number(4), reader.take(2)
    if page.format == 3:
        assert reader.number(4) == int.from_bytes(name[1:5], "big") // 2
        page.stamp = reader.number(4)
    prefix = reader.sized()
    rows = [(reader.number(2), reader.number(2), reader.number(2)) for _ in range(blocks)]
    firsts = Reader(reader.take(rows[-1][2] if rows else 0))
    directory, body = record[4 : reader.at], reader.rest()
    assert seal == crc32c(directory + name)
    assert body[-8:] == (bytes(8) if rows else b"")
    for i, (start, total, first_end) in enumerate(rows):
        is_last = i == blocks - 1
        sealed = Reader(body[start : None if is_last else rows[i + 1][0]])
        seal, block = sealed.number(4), sealed.rest()
        assert seal == crc32c(directory + bytes([i]) + block)
        page.digest += seal if page.format == 3 else 0
        first, count = prefix + firsts.take(first_end - firsts.at), total - len(page.entries)
        page.entries += _entries(Reader(block[:-8] if is_last else block), first, count)
        page.layouts.append(block[0] & 3)
    return page


def _entries(block, first, count):
    widths, base, bits = block.number(2), block.varint(), Reader(bits_of(block.sized()))
    head_widths = widths >> 2 & 31, widths >> 12, widths >> 7 & 31
    heads = [[int("0" + bits.take(width), 2) for width in head_widths] for _ in range(count - 1)]
    codes = [first]
    for branch, zeros, tail in heads:
        shared = bits_of(codes[-1]).ljust(base + branch, "0")[: base + branch]
        ending = bits.take(tail - 1) + "1" if tail else ""
        codes.append(bytes_of(shared + "1" + ending) + bytes(zeros))
    assert bits.rest() in ("0" * spare for spare in range(8))
    values = _block_values(block, widths & 3, count)
    assert not block.rest()
    return [(code, *value) for code, value in zip(codes, values, strict=True)]


def block_entries(body):
    """The entries of a block of format 1, given without its seal."""
    block = Reader(body)
    count, layout = block.take(2)
    prefix, tails_size = block.sized(), block.varint()
    heads, firsts, tails = block.take(count), block.take(count), Reader(block.take(tails_size))
    codes, code = [], b""
    for head, first in zip(heads, firsts, strict=True):
        shared, size = divmod(head, 32)
        tail = Reader(tails.take(size + tails.varint() if size == 31 else size))
        shared += tail.varint() if shared == 7 else 0
        code = b"" if layout >= 128 and not codes else code[:shared] + bytes([first]) + tail.rest()
        codes.append(prefix + code)
    values = _block_values(block, layout & 127, count)
    assert not tails.rest() and not block.rest()
    return [(code, *value) for code, value in zip(codes, values, strict=True)]


def _block_values(block, layout, count):
    if layout == 0:
        lengths = Reader(block.sized())
        pairs = [divmod(lengths.varint(), 2) for _ in range(count)]
        return [(block.take(length), large) for length, large in pairs]
    if layout == 1:
        width = block.varint()
        return [(block.take(width), 0) for _ in range(count)]
    order, (width, bits) = {2: "little", 3: "big"}[layout], block.take(2)
    least = int.from_bytes(block.take(width), order)
    packed = int.from_bytes(block.take((bits * count + 7) // 8), "little")
    numbers = [least + (packed >> i * bits) % 2**bits for i in range(count)]
    return [(number.to_bytes(width, order), 0) for number in numbers]
