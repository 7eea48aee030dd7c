"""What the parts share while they measure one set: its loaded stores, and the samples."""

import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bench import results
from bench.engines import Engine
from bench.generated import Pair
from bench.results import Samples
from bench.sets import KeySet, UrlSet
from bench.timing import check, gather, seconds

MB = 10**6
CHECKED = 5_000  # the pairs that are read back after a load or a series of writes


@dataclass(frozen=True)
class Settings:
    families: list[str]  # of the engines to measure
    repeats: int
    operations: int
    cache: Path
    update_mb: int = 0


class Load(NamedTuple):
    folder: Path
    seconds: float
    bytes: int
    memory: int = 0  # the peak, if the load had a process of its own


def bulk_load(kind: type[Engine], folder: Path, pairs: Iterable[Pair], ordered: bool) -> Load:
    def run() -> None:
        with kind(folder) as engine:
            engine.load(pairs, ordered)

    return Load(folder, seconds(run), kind.file_bytes(folder))


def bring_into_cache(folder: Path) -> None:
    """The system may have dropped an engine's files while the others were loading."""
    for path in folder.iterdir():
        with path.open("rb") as file:
            while file.read(1 << 20):
                pass


@dataclass
class Trial:
    name: str
    data: KeySet | UrlSet
    folder: Path
    settings: Settings
    samples: Samples = field(default_factory=dict)
    _loads: dict[tuple[type[Engine], int, int], Load] = field(default_factory=dict)

    def among(self, *kinds: type[Engine]) -> list[type[Engine]]:
        """Those that are to be measured."""
        return [kind for kind in kinds if kind.family in self.settings.families]

    def add(self, measure: str, engine: str, value: float) -> None:
        if measure not in self.samples:
            print(f"    {measure}", file=sys.stderr)
        self.samples.setdefault(measure, {}).setdefault(engine, []).append(value)

    def loaded(self, kind: type[Engine], start: int = 0, stop: int | None = None) -> Load:
        """A bulk load of a stretch of the pairs. It is made once, so write only to a copy."""
        stop = self.data.size if stop is None else stop
        if (kind, start, stop) not in self._loads:
            made = self.make_load(kind, self.folder / f"load {len(self._loads)}", start, stop)
            self.check(kind, made.folder, "a bulk load", start, stop)
            self._loads[kind, start, stop] = made
        return self._loads[kind, start, stop]

    def make_load(self, kind: type[Engine], folder: Path, start: int, stop: int) -> Load:
        return bulk_load(kind, folder, *self.data.for_load(start, stop))

    @contextmanager
    def scratch(self, original: Path | None = None) -> Iterator[Path]:
        """A folder for a new store, or for a copy of one."""
        with tempfile.TemporaryDirectory(dir=self.folder) as parent:
            folder = Path(parent, "store")
            if original:
                shutil.copytree(original, folder)
                for path in folder.iterdir():  # or a timed commit would pay for the copy
                    with path.open("rb") as file:
                        os.fsync(file.fileno())
            yield folder

    def check(self, kind: type[Engine], folder: Path, measure: str, start: int, stop: int) -> None:
        """The closed store must have as many entries as this stretch, and a sample of its pairs."""
        numbers = range(stop - 1, start - 1, -max(1, (stop - start) // CHECKED))
        pairs = list(map(self.data.pair, numbers))
        with kind(folder) as engine:
            found = engine.entries(), gather(engine.gets([key for key, _ in pairs]))
        check(kind.name, measure, found, (stop - start, [value for _, value in pairs]))

    def add_peers_size(self, measure: str, peer: str, size: Callable[[], int]) -> None:
        """Add bytes an entry. The size is kept between runs, while keys and versions stay."""
        identity = "\n".join([measure, peer, self.data.digest, results.machine()])
        path = self.settings.cache / hashlib.sha256(identity.encode()).hexdigest()
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(f".{os.getpid()}")
            draft.write_text(str(size()))
            draft.replace(path)
        self.add(measure, peer, int(path.read_text()) / self.data.size)
