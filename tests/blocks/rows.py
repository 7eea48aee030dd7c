"""Entries as plain rows of code, value and kind, and random ones of every shape."""

from keystore._blocks.entries import INLINE, LARGE, Entries


def entries_of(rows):
    entries = Entries()
    for code, value, kind in rows:
        entries.add(code, value, kind)
    return entries


def rows_of(entries):
    return [(entries.key(i), *entries.value(i)) for i in range(len(entries))]


def random_codes(rng):
    """Codes that branch off each other at every depth, with short and long tails."""
    alphabet = rng.choice([b"\0\0\0\x80", b"\0\xff", b"\0\1\x7f\x80\xff", bytes(range(256))])
    longest = rng.choice([2, 6, 40, 200])
    codes = [bytes(rng.choices(alphabet, k=rng.choice([0, 0, 3, 150])))]
    stem = rng.choice([0, len(codes[0])])
    for _ in range(rng.choice([0, 3, 20, 254])):
        base = rng.choice(codes)
        tail = rng.choices(alphabet, k=rng.randint(0, longest))
        codes.append(base[: rng.randint(min(stem, len(base)), len(base))] + bytes(tail))
    return sorted(set(codes))


def as_a_codec_gives(codes):
    """No two keys have codes that differ only in how many zero bytes end them."""
    return sorted({code.rstrip(b"\0"): code for code in codes}.values())


def random_values(rng, count):
    width = rng.randint(0, 10)
    if rng.random() < 0.3:
        return [
            (rng.randbytes(rng.randint(0, 90)), rng.choice([INLINE, LARGE])) for _ in range(count)
        ]
    spread = 1 << rng.randint(0, 8 * width)
    least, order = rng.randint(0, 256**width - spread), rng.choice(["little", "big"])
    return [((least + rng.randrange(spread)).to_bytes(width, order), INLINE) for _ in range(count)]


def with_values(rng, codes):
    values = random_values(rng, len(codes))
    return [(code, *value) for code, value in zip(codes, values, strict=True)]


def codes_near(rng, code):
    """The code, and others that a search could mistake for it."""
    cut = code[: rng.randint(0, len(code))]
    yield from (code, code + b"\0", code[:-1], code.rstrip(b"\0"), code + bytes(9) + b"\1")
    yield from (cut, cut + rng.randbytes(1))
    if code:
        flipped = int.from_bytes(code, "big") ^ 1 << rng.randrange(8 * len(code))
        yield flipped.to_bytes(len(code), "big")
