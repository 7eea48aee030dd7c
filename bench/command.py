"""What the two commands that measure have in common: options, and running parts on a set."""

import argparse
import gc
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable
from importlib.util import find_spec
from pathlib import Path

from bench import results
from bench.sets import KeySet, UrlSet
from bench.trial import Settings, Trial

Parts = dict[str, Callable[[Trial], None]]

# Each engine as --engines calls it, and the module that it needs.
MODULES = {
    "keystore": "keystore",
    "py-lmdb": "lmdb",
    "rocksdb": "rocksdict",
    "rocksdb-small": "rocksdict",
    "sqlite": "sqlite3",
    "diskcache": "diskcache",
    "lexindex": "lexindex",
    "marisa-trie": "marisa_trie",
    "xz": "lzma",
}


def at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return integer


def parser(program: str, about: str, parts: Parts, usual: Iterable[str]) -> argparse.ArgumentParser:
    listed = (f"  {name:10}{part.__doc__.splitlines()[0]}" for name, part in parts.items())
    made = argparse.ArgumentParser(
        prog=program,
        description=about,
        epilog="\n".join(["parts:", *listed]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )

    def add(name: str, default: object, about: str, **options: object) -> None:
        shown = " ".join(default) if isinstance(default, list) else default
        made.add_argument(name, default=default, help=f"{about} (default: {shown})", **options)

    add("--parts", list(usual), "to run", nargs="+", choices=parts, metavar="PART")
    add("--engines", list(MODULES), "to measure", nargs="+", choices=MODULES, metavar="NAME")
    add("--repeats", 5, "rounds of each read", type=at_least(1))
    add("--operations", 20_000, "gets in a round, and others in proportion", type=at_least(100))
    add("--out", results.DEFAULT_FOLDER, "for the results and the stores", type=Path)
    add("--cache", results.DEFAULT_FOLDER / "sizes", "for the peers' sizes", type=Path)
    return made


class Run:
    """Measures parts and saves each. One that fails does not stop the others."""

    def __init__(self, options: argparse.Namespace, **more: int) -> None:
        families = [name for name in options.engines if find_spec(MODULES[name])]
        for name in sorted(set(options.engines) - set(families)):
            print(f"Leaving out {name}: {MODULES[name]} is not installed", file=sys.stderr)
        self.settings = Settings(
            families, options.repeats, options.operations, options.cache, **more
        )
        self.out, self.chosen = options.out, options.parts
        self.out.mkdir(parents=True, exist_ok=True)
        self.began = time.monotonic()
        self.failed: list[str] = []

    def wants(self, parts: Parts) -> bool:
        return any(part in self.chosen for part in parts)

    def measure(
        self, parts: Parts, name: str, data: KeySet | UrlSet, kind: type[Trial] = Trial
    ) -> None:
        gc.freeze()  # or each collection would walk the lists of keys
        with tempfile.TemporaryDirectory(dir=self.out) as folder:
            trial = kind(name, data, Path(folder), self.settings)
            for part in filter(self.chosen.__contains__, parts):
                self._announce(f"{name}: {part}")
                trial.samples = {}
                try:
                    parts[part](trial)
                except Exception:
                    traceback.print_exc()
                    self.failed.append(f"{part} on {name}")
                    results.path_of(self.out, part, name).unlink(missing_ok=True)
                else:
                    if trial.samples:
                        results.save(self.out, part, name, trial.samples)
        gc.unfreeze()

    def finish(self) -> None:
        self._announce(f"For the tables: python -m bench.report {self.out}")
        if self.failed:
            sys.exit(f"Failed, and not saved: {', '.join(self.failed)}")

    def _announce(self, text: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self.began), 60)
        print(f"[{minutes}:{seconds:02}] {text}", file=sys.stderr)
