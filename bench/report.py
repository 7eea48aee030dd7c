"""Print the tables of saved results, write them into the docs, or compare two runs."""

import argparse
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from bench.engines import Keystore, Lmdb
from bench.output import number, table
from bench.results import DEFAULT_FOLDER, Results
from bench.tables import TABLES, ratio, summary

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "docs" / "benchmarks.md", ROOT / "docs" / "sharing.md"]
MARKED = re.compile(r"^<!-- bench: (\S+) -->\n.*?^<!-- end -->$", re.MULTILINE | re.DOTALL)


def rewrite(page: Path, results: Results) -> None:
    """Replace what is between each pair of markers. A table without results stays as it is."""

    def replacement(marked: re.Match[str]) -> str:
        name = marked[1]
        if name not in TABLES:
            raise ValueError(f"{page} asks for a table {name}; there are {', '.join(TABLES)}")
        if text := TABLES[name](results):
            return f"<!-- bench: {name} -->\n\n{text}\n\n<!-- end -->"
        print(f"{page.name}: no results for the table {name}, which stays", file=sys.stderr)
        return marked[0]

    page.write_text(MARKED.sub(replacement, page.read_text(encoding="utf-8")), encoding="utf-8")


def comparison(old: Results, new: Results) -> Iterator[list[str]]:
    """keystore's figures on the sets that both runs have. py-lmdb's show the machine's drift."""
    for part in new.distinct("part"):
        before = old.figures(part)
        for measure, row in new.figures(part).items():
            rows = before.get(measure, {}), row
            for engine in (name for name in row if not _is_peer(name)):
                shared = [name for name in row[engine] if name in rows[0].get(engine, row[engine])]
                for sets in ([name] for name in shared) if part.startswith("scale") else [shared]:
                    was, now = (summary(measure, each.get(engine, {}), sets) for each in rows)
                    drift = (summary(measure, each.get(Lmdb.name, {}), sets) for each in rows[::-1])
                    label = measure if engine == Keystore.name else f"{measure} ({engine})"
                    figures = was, now, ratio(now, was), ratio(*drift)
                    yield [part, label, " ".join(sets), *map(number, figures)]


def _is_peer(engine: str) -> bool:
    return engine.startswith(
        (Lmdb.name, "RocksDB", "SQLite", "diskcache", "lexindex", "marisa-trie", "xz")
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.report", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DEFAULT_FOLDER, help="of results")
    action = parser.add_mutually_exclusive_group().add_argument
    action("--write", action="store_true", help="rewrite the marked tables of README.md and docs/")
    action("--against", type=Path, metavar="FOLDER", help="print these older results beside them")
    options = parser.parse_args(arguments)
    try:
        results = Results(options.folder)
        if options.against:
            header = ["Part", "Measure", "Sets", "Old", "New", "New over old", "py-lmdb's"]
            print(table(header, comparison(Results(options.against), results)))
        elif options.write:
            for page in PAGES:
                rewrite(page, results)
        else:
            print(f"keystore {', and '.join(results.distinct('keystore'))}.")
            for name, render in TABLES.items():
                if text := render(results):
                    print(f"\n## {name}\n\n{text}")
    except (OSError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
