"""A table's large values."""

import struct

from tests.format_reader.fields import Reader, crc32c, unseal

IN_HEAP = 1 << 63
LISTS = 1 << 62


class Heap:
    """`extents` has each heap record's (address, bytes), and `whole` the values of format 1."""

    def __init__(self, records, table):
        self._prefix = b"\3" + table.to_bytes(4, "big")
        self.extents, self.whole, self.gaps = [], {}, []
        for key in (key for key in records if key.startswith(self._prefix)):
            address = int.from_bytes(key[5:], "big")
            if address < LISTS:
                self.whole[address] = records[key]
                continue
            if address < IN_HEAP:
                listed, end = Reader(unseal(key, records[key])), address + LISTS
                while listed.at < len(listed.data):
                    start = end + listed.varint()
                    end = start + listed.varint()
                    self.gaps.append(range(start, end))
                continue
            record = Reader(records[key])
            seal, count = record.number(4), record.number(2)
            places = [(record.number(8), record.number(2)) for _ in range(count)]
            assert seal == crc32c(key + record.data[4 : record.at]) and places[0][0] == address
            self.extents.append([(start, record.take(size)) for start, size in places])
            assert not record.rest()

    @property
    def size(self):
        """The bytes of all values."""
        in_extents = sum(len(data) for record in self.extents for _, data in record)
        return in_extents + sum(map(len, self.whole.values())) - sum(map(len, self.gaps))

    def load(self, reference):
        """A stored value, and its raw size."""
        address, size, raw_size, checksum = struct.unpack("<QIII", reference)
        if address < IN_HEAP:
            value = self.whole[address]
        else:
            value = b"".join(
                data[max(address - start, 0) : address + size - start]
                for record in self.extents
                for start, data in record
                if start < address + size
            )
        assert len(value) == size
        assert crc32c(self._prefix + address.to_bytes(8, "big") + value) == checksum
        return value, raw_size
