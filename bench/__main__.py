"""Compare keystore with py-lmdb, RocksDB and SQLite, on a folder of key files or on built-in sets.

Prints the tables, and saves them with every sample and the plots. The stores are made in the output
folder too, so that is the disk which is measured.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from bench import engines, output, plots, ratios, report, sets, workloads
from bench.output import Results
from bench.scale import stages
from bench.timing import WrongDataError

MIN_KEYS = 100


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add, enough = parser.add_argument, output.at_least(MIN_KEYS)
    add("folder", nargs="?", type=Path, help="holds *.txt files, each with a key a line")
    add("--sets", nargs="+", metavar="NAME", help="run only these sets")
    add("--repeats", type=output.at_least(1), default=5, help="of each timing")
    add("--operations", type=enough, default=20_000, help="gets in a repeat; others in proportion")
    add("--size", type=enough, default=100_000, help="keys in a generated set")
    add("--load-keys", type=enough, default=1_000_000, help="keys in the large load")
    add("--out", type=Path, default=output.DEFAULT_FOLDER, help="the output folder")
    return parser


def _choose_sets(options: argparse.Namespace) -> dict[str, list[bytes]]:
    found = sets.from_folder(options.folder) if options.folder else sets.built_in(options.size)
    if not found:
        raise ValueError(f"{options.folder} is not a folder with *.txt files")
    for name in options.sets or found:
        if name not in found:
            raise ValueError(f"there is no set {name}; choose from {', '.join(found)}")
        if len(_fitting(found[name])) < MIN_KEYS:
            raise ValueError(f"{name} has fewer than {MIN_KEYS} distinct keys that LMDB takes")
    return {name: found[name] for name in options.sets or found}


def _fitting(keys: list[bytes]) -> list[bytes]:
    return [key for key in keys if len(key) <= engines.LMDB_MAX_KEY]


def _measure(chosen: dict[str, list[bytes]], options: argparse.Namespace, scratch: Path) -> Results:
    settings = ("repeats", "operations", "size", "load_keys")
    results = output.begin({name: getattr(options, name) for name in settings})
    results["sets"] = {}
    for name, keys in chosen.items():
        print(f"Measuring {name}", file=sys.stderr)
        fitting = _fitting(keys)
        results["sets"][name] = {
            "keys": len(keys),
            "mean_bytes": sum(map(len, keys)) / len(keys),
            "left_out": len(keys) - len(fitting),
            "codecs": ratios.of_set(name, keys, options.repeats),
            "samples": workloads.measure(
                fitting, scratch / "set", options.repeats, options.operations
            ),
        }
    print("Measuring keys of fixed form, and the large load", file=sys.stderr)
    results["fixed_forms"] = ratios.of_fixed_forms(options.size)
    large = stages.Stages(options.load_keys, scratch / "large", min(3, options.repeats))
    large.load([engines.Keystore, engines.Lmdb, engines.LmdbSorting])
    results["load"] = large.samples[stages.LOAD]
    return results


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        chosen = _choose_sets(options)
        options.out.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    try:
        with tempfile.TemporaryDirectory(dir=options.out) as scratch:
            results = _measure(chosen, options, Path(scratch))
    except WrongDataError as error:
        sys.exit(str(error))
    output.save_json(results, options.out / "results.json")
    output.save_markdown(report.sections(results), options.out / "results.md")
    plots.sizes(results, options.out / "sizes.png")
    plots.times(results, options.out / "times.png")
    plots.key_ratios(results, options.out / "ratios.png")


if __name__ == "__main__":
    main()
