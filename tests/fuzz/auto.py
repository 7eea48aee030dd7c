"""The fuzz target of the value codec "auto"."""

import zlib

from keystore.codec._values import snapshot

from ..records import records, text
from .targets import attempt, choose, split, with_crc


def _load(verbatim, model):
    deflated = zlib.compress(model, 1)[2:-4]
    return snapshot.load(with_crc(b"\1auto\n" + bytes([verbatim]) + deflated))


class Auto:
    """Stored values under a sound model, models that are mutated once inflated, and samples."""

    def __init__(self):
        self.values = [*records(6, 1), text(2200), bytes(700), bytes(range(256)) * 3]
        saved = snapshot.train("auto", records(60) + [text(900)] * 2, 3).to_bytes()
        model = zlib.decompress(saved[7:-4], -15)
        self.sound = [_load(verbatim, model) for verbatim in (0, 64)]
        self.stored = [list(map(each.encode, self.values)) for each in self.sound]
        self.seeds = [bytes([i]) + coded for i in (0, 1) for coded in self.stored[i][4:]]
        self.seeds += [b"\2" + model] * 4 + [b"\3" + b"".join(self.values[:7])]

    def __call__(self, data):
        form, data = choose(range(4), data)
        if form == 3:
            coder, stored = snapshot.train("auto", split(data) * 4, 100), []
        elif form == 2:
            coder, stored = _load(len(data) % 2 * 8, data), self.stored[0]
        else:
            coder, stored = self.sound[form], [data, *self.stored[form], *split(data)[:70]]
        alone = [attempt(coder.decode, coded) for coded in stored]
        valid = [coded for coded, value in zip(stored, alone, strict=True) if value is not None]
        assert coder.decode_many(valid) == [value for value in alone if value is not None]
        assert (attempt(coder.decode_many, stored) is None) == (valid != stored)
        values = [*self.values, data, data * 3]
        assert coder.decode_many(list(map(coder.encode, values))) == values
        if form < 2:
            coder.decode(data)
