"""Measure large stores: time, memory, re-encoding, and reads from a cold page cache. Needs Linux.

Prints the tables, and saves them with every sample and a plot. The stores are made in the output
folder too, so that is the disk which is measured.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from bench import engines, output
from bench.engines import Keystore, Lmdb, LmdbSorting, Rocks
from bench.output import Results
from bench.scale import report
from bench.scale.stages import Stages
from bench.timing import WrongDataError


def _measure(size: int, folder: Path, repeats: int) -> Results:
    def announce(stage: str) -> None:
        print(f"{size:,} keys: {stage}", file=sys.stderr)

    kinds = engines.installed(Keystore, Lmdb, Rocks)
    announce("loading")
    stages = Stages(size, folder, repeats)
    stages.load(engines.installed(Keystore, Lmdb, LmdbSorting, Rocks))
    announce("reading")
    stages.read(kinds)
    stages.read_cold(kinds)
    announce("writing")
    stages.write(kinds)
    announce("re-encoding")
    stages.re_encode()
    parts = ("samples", "memory", "commits", "cold")
    return {"keys": size} | {part: getattr(stages, part) for part in parts}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m bench.scale",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--sizes", nargs="+", type=output.at_least(1000), default=[10**6, 10**7], help="in keys")
    add("--repeats", type=output.at_least(1), default=3, help="of each timing")
    add("--out", type=Path, default=output.DEFAULT_FOLDER, help="the output folder")
    options = parser.parse_args(arguments)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(str(error))

    results = output.begin({"repeats": options.repeats})
    results["runs"] = []
    for size in sorted(set(options.sizes)):
        try:
            with tempfile.TemporaryDirectory(dir=options.out) as scratch:
                results["runs"].append(_measure(size, Path(scratch, "stores"), options.repeats))
        except WrongDataError as error:
            sys.exit(str(error))
        output.save_json(results, options.out / "scale.json")
    output.save_markdown(report.sections(results), options.out / "scale.md")
    report.plot(results, options.out / "scale.png")


if __name__ == "__main__":
    main()
