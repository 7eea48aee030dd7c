"""The saved results: a JSON file for each part and set, with every sample."""

import json
import os
import platform
import re
import sqlite3
import subprocess
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from pathlib import Path
from statistics import median

import keystore

DEFAULT_FOLDER = Path(__file__).parent / "out"

Samples = dict[str, dict[str, list[float]]]  # by measure and engine
Figures = dict[str, dict[str, dict[str, float]]]  # medians, by measure, engine and set


def _commit() -> str:
    command = ["git", "-C", Path(keystore.__file__).parent, "describe", "--always", "--dirty"]
    try:
        found = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return "outside git"
    return f"at commit {found.strip()}"


@cache
def machine() -> str:
    """The hardware, and the versions of the peers."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    facts = [
        f"{model[1] if model else platform.machine()} with {os.cpu_count()} cores",
        f"{memory / 2**30:.0f} GiB",
        f"{platform.system()} {'.'.join(platform.release().split('.')[:2])}",
        f"Python {platform.python_version()}",
        f"SQLite {sqlite3.sqlite_version}",
    ]
    for name in ("lmdb", "rocksdict", "diskcache", "lexindex", "marisa-trie"):
        facts += [f"{name} {found.version}" for found in metadata.distributions(name=name)][:1]
    return ", ".join(facts)


def path_of(folder: Path, part: str, set_name: str) -> Path:
    return folder / f"{part}.{set_name}.json"


def save(folder: Path, part: str, set_name: str, samples: Samples) -> None:
    result = {"part": part, "set": set_name, "machine": machine(), "keystore": _commit()}
    text = json.dumps(result | {"samples": samples}, indent=1, ensure_ascii=False)
    path_of(folder, part, set_name).write_text(text + "\n", encoding="utf-8")


class Results:
    """All that is saved in a folder."""

    def __init__(self, folder: Path) -> None:
        files = sorted(folder.glob("*.*.json"))
        if not files:
            raise ValueError(f"there are no results in {folder}")
        self.saved = [json.loads(path.read_text(encoding="utf-8")) for path in files]

    def distinct(self, field: str) -> list[str]:
        return list(dict.fromkeys(result[field] for result in self.saved))

    def figures(self, *parts: str) -> Figures:
        found: Figures = {}
        for result in (r for part in parts for r in self.saved if r["part"] == part):
            for measure, engines in result["samples"].items():
                for engine, samples in engines.items():
                    by_set = found.setdefault(measure, {}).setdefault(engine, {})
                    by_set[result["set"]] = median(samples)
        return found


def engines_of(figures: Figures) -> list[str]:
    return _merged(figures.values())


def sets_of(figures: Figures) -> list[str]:
    return _merged(by_set for engines in figures.values() for by_set in engines.values())


def _merged(groups: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for group in groups for name in group))
