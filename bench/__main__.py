"""Compare keystore with its peers, on a folder of key files or on built-in sets.

Saves a JSON file for each part and set, from which `python -m bench.report` makes the tables.
The stores are made in the output folder too, so that is the disk which is measured.
"""

import argparse
from pathlib import Path

from bench import command, sets
from bench.parts import (
    cache,
    codecs,
    growth,
    loads,
    ordered,
    ordinary,
    reads,
    records,
    values,
    waiting,
    writes,
)

MIN_KEYS = 400

ON_EACH_SET: command.Parts = {
    "load": loads.load,
    "reads": reads.reads,
    "keys": loads.keys_alone,
    "waiting": waiting.waiting,
    "writes": writes.writes,
    "grown": growth.grown,
    "extended": growth.extended,
    "replaced": growth.replaced,
    "codecs": codecs.codecs,
}
ON_RECORDS: command.Parts = {"cache": cache.cache, "records": records.records}
ON_GENERATED_KEYS: command.Parts = {
    "ordered": ordered.ordered,
    "ordinary": ordinary.ordinary,
    "values": values.values,
    "blobs": values.blobs,
    "memory": values.memory,
    "forms": codecs.forms,
}
ONLY_IF_NAMED = ("codecs", "forms")


def _parser() -> argparse.ArgumentParser:
    parts = ON_EACH_SET | ON_RECORDS | ON_GENERATED_KEYS
    usual = [part for part in parts if part not in ONLY_IF_NAMED]
    parser = command.parser("python -m bench", __doc__, parts, usual)
    add, enough = parser.add_argument, command.at_least(MIN_KEYS)
    add("folder", nargs="?", type=Path, help="holds *.txt files, each with a key a line")
    add("--records", type=Path, metavar="FOLDER", help="holds *.jsonl files of [key, value] lines")
    add("--sets", nargs="+", metavar="NAME", help="run only these sets of keys")
    add("--size", type=enough, default=300_000, help="of a generated set (default: %(default)s)")
    add("--update-mb", type=command.at_least(1), default=5000, help="for `memory` (default: 5000)")
    return parser


def _sources(options: argparse.Namespace) -> dict[str, sets.Source]:
    found = sets.from_folder(options.folder) if options.folder else sets.built_in(options.size)
    if not found:
        raise ValueError(f"{options.folder} is not a folder with *.txt files")
    for name in options.sets or ():
        if name not in found:
            raise ValueError(f"there is no set {name}; choose from {', '.join(found)}")
    return {name: found[name] for name in options.sets or found}


def _record_sources(options: argparse.Namespace) -> dict[str, sets.RecordSource]:
    if not options.records:
        return sets.built_in_records(options.size)
    if found := sets.records_in(options.records):
        return found
    raise ValueError(f"{options.records} is not a folder with *.jsonl files")


def _key_set(name: str, source: sets.Source) -> sets.KeySet:
    data = sets.KeySet(source())
    if data.size < MIN_KEYS:
        raise ValueError(f"{name} has fewer than {MIN_KEYS} distinct keys that LMDB takes")
    return data


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        sources, record_sources = _sources(options), _record_sources(options)
        run = command.Run(options, update_mb=options.update_mb)
        if run.wants(ON_EACH_SET):
            for name, source in sources.items():
                run.measure(ON_EACH_SET, name, _key_set(name, source))
        if run.wants(ON_RECORDS):
            for name, pairs in record_sources.items():
                run.measure(ON_RECORDS, name, sets.RecordSet(pairs()))
    except (OSError, ValueError) as error:
        parser.error(str(error))
    run.measure(ON_GENERATED_KEYS, "generated", sets.UrlSet(options.size))
    run.finish()


if __name__ == "__main__":
    main()
