"""The value codec "auto", as docs/values.md states it."""

import zlib

import zstandard

from tests.format_reader.fields import Reader, bits_of

COPIES = [*range(4, 28), 32, 48, 64, 96, 128, 192, 256, 384]
ESCAPE = None


class Auto:
    """`tokens` has bytes for a string, and a size for a copy. It is empty without a model."""

    def __init__(self, saved):
        assert saved[:6] == b"\1auto\n" and saved[-4:] == zlib.crc32(saved[:-4]).to_bytes(
            4, "little"
        )
        self.verbatim, self.tokens = saved[6], []
        if deflated := saved[7:-4]:
            model = Reader(zlib.decompress(deflated, -15))
            self._read_tokens(model)
            self._read_tables(model)
            assert not model.rest()

    def _read_tokens(self, model):
        count, strings = model.varint(), [b""]
        shared, others = ([model.varint() for _ in range(count)] for _ in range(2))
        for start, size in zip(shared, others, strict=True):
            strings.append(strings[-1][:start] + model.take(size))
            assert strings[-2] < strings[-1] and 2 <= len(strings[-1]) <= 28
        self.tokens = [bytes([byte]) for byte in range(256)] + COPIES + strings[1:]

    def _read_tables(self, model):
        n, k = len(self.tokens), model.varint()
        self.base = n + 1 + k
        self.below = [n + 1 + model.varint() for _ in range(n + 1)] + [self.base] * k
        listed = []
        for table, size in enumerate([model.varint() for _ in range(self.base + 1)]):
            tokens = [-1]
            for _ in range(size - (table < self.base)):
                tokens.append(tokens[-1] + 1 + model.varint())
            listed.append(tokens[1:] + [ESCAPE] * (size > 0 and table < self.base))
        assert listed[-1] == list(range(n))
        self.tables = []
        for tokens in listed:
            table, used = {}, 0
            for length, i in sorted((model.varint(), i) for i in range(len(tokens))):
                table[format(used, "016b")[:length]] = tokens[i]
                used += 1 << (16 - length)
            assert not table or used == 1 << 16
            self.tables.append(table)

    def form(self, stored):
        """How a value is stored."""
        if len(stored) <= self.verbatim or stored[0] == 0:
            return "verbatim" if len(stored) <= self.verbatim else "plain"
        (reader := Reader(stored)).varint()
        body = reader.rest()
        return "zstd" if body[0] == 255 and body[1] != 255 else "tokens"

    def decode(self, stored):
        if (form := self.form(stored)) in ("verbatim", "plain"):
            return stored[form == "plain" :]
        size, body = (reader := Reader(stored)).varint(), reader.rest()
        body = body.removeprefix(b"\xff")
        if form == "zstd":
            stream = zstandard.ZstdDecompressor().decompressobj()
            value = stream.decompress(b"\x28\xb5\x2f\xfd\x00" + body)
            spare = bits_of(stream.unused_data)
        else:
            value, code, parts = bytearray(), Reader(body), min(max(size // 256, 1), 8)
            for i in range(parts):
                bits = bits_of(code.sized() if i < parts - 1 else code.rest())
                table = self.base if i else len(self.tokens)
                spare = self._read_part(bits, table, value, size * (i + 1) // parts)
                assert i == parts - 1 or spare in "0" * 7
        assert len(value) == size and "1" not in spare
        assert len(spare) < 8 or len(stored) == self.verbatim + 1
        return bytes(value)

    def _read_part(self, bits, table, value, end):
        """Extend the value, and return the bits that are left."""
        at = 0
        while len(value) < end:
            token = ESCAPE
            if codewords := self.tables[table]:
                word = next(w for n in range(1, 17) if (w := bits[at : at + n]) in codewords)
                token, at = codewords[word], at + len(word)
            table = self.below[table] if token is ESCAPE else token
            if token is not ESCAPE and isinstance(self.tokens[token], bytes):
                value += self.tokens[token]
            elif token is not ESCAPE:
                width = len(value).bit_length()
                distance, at = int(bits[at : at + width], 2), at + width
                for _ in range(self.tokens[token]):
                    value.append(value[-distance])
        assert len(value) == end
        return bits[at:]
