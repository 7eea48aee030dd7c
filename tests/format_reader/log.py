"""An epoch's log."""

from typing import NamedTuple

from tests.format_reader.fields import Reader, crc32c, unseal

RECORD_BYTES = 4076
DELETE, CANCEL, FOLDED, SWEPT = 4, 5, 6, 7


class Position(NamedTuple):
    offset: int
    count: int
    checksum: int


class Log:
    """`waiting` maps a code to its last (operation, value). `operations` has every number."""

    def __init__(self, records, run, start, mark, end):
        self.start, self.mark, self.end = start, mark, end
        self.waiting, self.operations, self.sweep_position = {}, [], b""
        stream = Reader(self._stream(records, b"\2" + run.to_bytes(4, "big") + b"l"))
        assert crc32c(stream.data, start.checksum) == end.checksum
        sweep_began = start
        while stream.at < len(stream.data):
            at = stream.at
            code_size, operation = divmod(stream.varint(), 8)
            value_size = 0 if operation in (DELETE, CANCEL, SWEPT) else stream.varint()
            if operation == SWEPT and not self.sweep_position:
                checksum = crc32c(stream.data[:at], start.checksum)
                sweep_began = (start.offset + at, start.count + len(self.operations), checksum)
            self._apply(operation, stream.take(code_size), stream.take(value_size))
            self.operations.append(operation)
        assert start.count + len(self.operations) == end.count
        assert mark == sweep_began
        assert bool(self.waiting) == bool(self.operations)

    def _stream(self, records, prefix):
        start, end = self.start.offset, self.end.offset
        indexes = range(start // RECORD_BYTES, -(-end // RECORD_BYTES))
        self.record_keys = [prefix + (2**64 - 1 - i).to_bytes(8, "big") for i in indexes]
        assert [key for key in records if key.startswith(prefix)] == self.record_keys[::-1]
        bodies = [unseal(key, records[key]) for key in self.record_keys]
        assert all(len(body) == RECORD_BYTES for body in bodies[:-1])
        data = b"".join(bodies)[start % RECORD_BYTES :]
        assert len(data) == end - start
        return data

    def _apply(self, operation, code, value):
        if operation <= DELETE:
            self.waiting[code] = operation, value
        elif operation == CANCEL:
            self.waiting.pop(code, None)
        elif operation == FOLDED:
            self._forget(code, value)
        else:
            self._forget(self.sweep_position, code)
            self.sweep_position = code

    def _forget(self, low, high):
        for code in [code for code in self.waiting if low <= code and (not high or code < high)]:
            del self.waiting[code]

    def laid_over(self, entries):
        """The (code, value, 1 if large) of the pages, with the waiting writes applied."""
        merged = {code: (value, large) for code, value, large in entries}
        for code, (operation, value) in self.waiting.items():
            assert (code in merged) == (operation >= 2)
            if operation == DELETE:
                del merged[code]
            else:
                merged[code] = value, operation & 1
        return [(code, *merged[code]) for code in sorted(merged)]
