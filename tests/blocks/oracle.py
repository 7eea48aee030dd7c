"""Blocks and pages as their modules describe them, written with Python's exact integers."""

from itertools import accumulate, pairwise

from keystore._blocks.entries import INLINE
from keystore._support.seal import crc32c, seal

VARYING, FIXED, LITTLE, BIG = range(4)


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def sized(data):
    return varint(len(data)) + data


def shared_start(codes):
    low, high = min(codes, default=b""), max(codes, default=b"")
    return low[: next((i for i, byte in enumerate(low) if byte != high[i]), len(low))]


def values_section(rows):
    """The layout that is smallest, and the values in it."""
    values = [value for _, value, _ in rows]
    width = len(values[0]) if rows else 0
    if any(kind != INLINE or len(value) != width for _, value, kind in rows):
        lengths = b"".join(varint(2 * len(value) + kind) for _, value, kind in rows)
        return VARYING, sized(lengths) + b"".join(values)
    choices = [(FIXED, varint(width) + b"".join(values))]
    for layout, order in ((LITTLE, "little"), (BIG, "big")) if 1 <= width <= 8 else ():
        numbers = [int.from_bytes(value, order) for value in values]
        least = min(numbers)
        bits = (max(numbers) - least).bit_length()
        joined = sum(number - least << i * bits for i, number in enumerate(numbers))
        if bits <= 56:
            head = bytes([width, bits]) + least.to_bytes(width, order)
            choices.append((layout, head + joined.to_bytes((bits * len(rows) + 7) // 8, "little")))
    return min(choices, key=lambda choice: len(choice[1]))


def digits(number, width):
    return f"{number:0{width}b}" if width else ""


def front_coded(earlier, code):
    """A code's branch, its zero bytes, and its tail as a string of bits."""
    size = max(len(earlier), len(code))
    a, b = (int.from_bytes(each.ljust(size, b"\0"), "big") for each in (earlier, code))
    branch = 8 * size - (a ^ b).bit_length()
    return (
        branch,
        len(code) - len(code.rstrip(b"\0")),
        digits(b, 8 * size)[branch + 1 :].rstrip("0"),
    )


def block(rows):
    coded = [front_coded(a[0], b[0]) for a, b in pairwise(rows)]
    base = min((branch for branch, _, _ in coded), default=0)
    heads = [(branch - base, zeros, len(tail)) for branch, zeros, tail in coded]
    widths = [max((head[i] for head in heads), default=0).bit_length() for i in range(3)]
    widths[0] = max(widths[0], 1)
    bits = "".join(digits(*field) for head in heads for field in zip(head, widths, strict=True))
    bits += "".join(tail[:-1] for _, _, tail in coded)
    packed = int(bits + "0" * (-len(bits) % 8) or "0", 2).to_bytes((len(bits) + 7) // 8, "big")
    layout, values = values_section(rows)
    first = layout | widths[0] << 2 | widths[2] << 7 | widths[1] << 12
    return first.to_bytes(2, "little") + varint(base) + sized(packed) + values


def page(name, groups, origin=bytes(8)):
    """A page with a block for each group of rows. Without an origin it is one of format 2."""
    blocks = [block(rows) for rows in groups]
    prefix = shared_start([rows[0][0] for rows in groups])
    firsts = [rows[0][0][len(prefix) :] for rows in groups]
    columns = (
        [0, *accumulate(4 + len(each) for each in blocks)][:-1],
        accumulate(map(len, groups)),
        accumulate(map(len, firsts)),
    )
    table = b"".join(n.to_bytes(2, "little") for row in zip(*columns, strict=True) for n in row)
    directory = bytes([len(groups), 0x41 if origin else 0x40]) + origin
    directory += sized(prefix) + table + b"".join(firsts)
    body = b"".join(bytes(4) + each for each in blocks) + bytes(8 if blocks else 0)
    return sealed(name, directory + body)


def _directory(body):
    """Its rows and its size, from a page without its first seal."""
    size = shift = 0
    start = 10 if body[1] == 0x41 else 2
    for at, byte in enumerate(body[start : start + 5], start + 1):  # noqa: B007
        size, shift = size | (byte & 127) << shift, shift + 7
        if byte < 128:
            break
    at += size
    numbers = [int.from_bytes(body[i : i + 2], "little") for i in range(at, at + 6 * body[0], 2)]
    rows = [numbers[i : i + 3] for i in range(0, len(numbers), 3)]
    return rows, at + 6 * len(rows) + (rows[-1][2] if rows else 0)


def block_counts(record):
    ends = [0] + [row[1] for row in _directory(record[4:])[0]]
    return [high - low for low, high in pairwise(ends)]


def sealed(name, body):
    """A record of any bytes, with every checksum right that a reader of pages would look for."""
    if len(body) < 3 or body[1] not in (0x40, 0x41) or (body[1] == 0x41 and len(body) < 11):
        return seal(name, body)
    rows, size = _directory(body)
    directory, out = body[:size], bytearray(body)
    starts = [size + row[0] for row in rows] + [len(body)]
    for i, (start, end) in enumerate(pairwise(starts)):
        if start + 4 <= min(end, len(body)):
            checksum = crc32c(directory, bytes([i]) + out[start + 4 : end])
            out[start : start + 4] = checksum.to_bytes(4, "little")
    return crc32c(directory, name).to_bytes(4, "little") + out


def format_1_block(name, rows):
    prefix = shared_start([code for code, _, _ in rows])
    is_bare = bool(rows) and rows[0][0] == prefix
    heads = firsts = tails = earlier = b""
    for code in (row[0][len(prefix) :] for row in rows):
        shared = len(shared_start([earlier, code]))
        tail = (varint(shared - 7) if shared >= 7 else b"") + code[shared + 1 :]
        heads += bytes([min(shared, 7) << 5 | min(len(tail), 31)])
        firsts += code[shared : shared + 1] or b"\0"
        tails += (varint(len(tail) - 31) if len(tail) >= 31 else b"") + tail
        earlier = code
    layout, values = values_section(rows)
    head = bytes([len(rows), layout + 128 * is_bare]) + sized(prefix) + varint(len(tails))
    return seal(name, head + heads + firsts + tails + values)
