"""The fuzz target for our reader of LMDB's pages."""

import os
import random
import struct
import tempfile

from keystore import CorruptionError
from keystore._storage import system
from keystore._storage.handle import Handle

PAGE = 4096
END = b"\xff" * 511


class File:
    """A tree of three levels. An input is patches to it, each a page, an offset and two bytes.

    Nothing is sealed, as no checksum covers these pages. A sanitizer cannot see into a map, but a
    read beyond the file's end kills the process.
    """

    PATCH = struct.Struct("<HH2s")

    def __init__(self):
        self.folder, rng = tempfile.TemporaryDirectory(), random.Random(0)
        self.handle = Handle(self.folder.name, False, False, True)
        self.keys = [b"\2" + rng.randbytes(rng.choice([1, 9, 20, 500, 500])) for _ in range(150)]
        with self.handle.begin(write=True) as records:
            for key in self.keys:
                records.put(key, bytes(rng.choices([0, 8, 300, 5000], [5, 5, 5, 1])[0]))
            records.commit()
        self.file = open(os.path.join(self.folder.name, "data.mdb"), "r+b", buffering=0)  # noqa: SIM115
        self.sound = self.file.read()
        self.seeds = []
        for page in range(2, len(self.sound) // PAGE):
            start = page * PAGE
            node = int.from_bytes(self.sound[start + 18 : start + 20], "little") % (PAGE - 10)
            places = [(10, 12, 16, 18), (node, node + 4, node + 6, node + 8)][page % 2]
            self.seeds.append(
                b"".join(self.PATCH.pack(page - 2, at, self.sound[start + at :]) for at in places)
            )

    def __call__(self, data):
        patches = self.PATCH.iter_unpack(data[: len(data) - len(data) % self.PATCH.size])
        pages, fd, places = len(self.sound) // PAGE - 2, self.file.fileno(), []
        try:
            for page, at, junk in patches:
                places.append((2 + page % pages) * PAGE + at % (PAGE - 1))
                system.write_at(fd, junk, places[-1])
            self.read()
        finally:
            for at in places:
                system.write_at(fd, self.sound[at : at + 2], at)

    def read(self):
        failures = []
        for write in (False, True):
            with self.handle.begin(write=write) as records:
                for read in (self.search, self.scan):
                    try:
                        read(records)
                    except CorruptionError as error:
                        failures.append(error)
        if failures:
            raise failures[0]

    def search(self, records):
        for key in self.keys[::5]:
            records.cursor.get(key)
            if records.is_writer:
                records.delete_range(key, key[:2] + b"\xff")
                records.put(key + b"\0", b"")

    def scan(self, records):
        for step, key, sign in ((records.cursor.after, b"", 1), (records.cursor.before, END, -1)):
            while record := step(key):
                assert sign * ((record[0] > key) - (record[0] < key)) > 0
                key = record[0]
