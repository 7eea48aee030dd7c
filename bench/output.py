"""What the commands share: options, the machine's description, tables and the saved files."""

import argparse
import json
import os
import platform
import re
import sqlite3
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

import lmdb

from bench import engines

DEFAULT_FOLDER = Path(__file__).parent / "out"
NOTHING = "-"

Results = dict[str, Any]  # as saved in JSON


def at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return integer


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def number(value: float | None) -> str:
    """At least three digits, and no exponent."""
    if value is None:
        return NOTHING
    decimals = sum(value < limit for limit in (100, 10, 1)) if value else 0
    return f"{value:,.{decimals}f}"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "not installed"


def _machine() -> dict[str, str]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return {
        "Processor": f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores",
        "Memory": f"{memory / 2**30:.0f} GiB",
        "System": platform.platform(),
        "Python": platform.python_version(),
        "py-lmdb": f"{_version('lmdb')} (LMDB {'.'.join(map(str, lmdb.version()))})",
        "rocksdict": _version("rocksdict"),
        "SQLite": sqlite3.sqlite_version,
        "zstandard": _version("zstandard"),
    }


def begin(settings: dict[str, int]) -> Results:
    return {"machine": _machine(), "rocksdb": bool(engines.rocksdict), "settings": settings}


def preamble(results: Results) -> Iterable[str]:
    yield "; ".join(f"{name}: {value}" for name, value in results["machine"].items()) + "."
    if not results["rocksdb"]:
        yield "RocksDB was skipped: rocksdict is not installed. It comes with the `bench` extra."


def save_json(results: Results, path: Path) -> None:
    path.write_text(json.dumps(results, indent=1) + "\n", encoding="utf-8")


def save_markdown(sections: Iterable[str], path: Path) -> None:
    """Also print them."""
    text = "\n\n".join(sections)
    path.write_text(text + "\n", encoding="utf-8")
    print(text)
