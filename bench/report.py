"""The tables of `python -m bench`: the targets first, and then the figures behind them."""

import math
from collections.abc import Iterator
from statistics import geometric_mean, median

from bench import ratios
from bench import workloads as w
from bench.engines import Keystore, Lmdb, LmdbSorting, Rocks, RocksUnfiltered, Sqlite
from bench.output import NOTHING, Results, number, preamble, table, verdict

KEY_RATIO = 2.76
MODEL_KB = 256
FIXED_FORM_EXCESS = 1  # bytes a key
LOAD_RATIO = 1.5
OPEN_MS = 20

# The most that keystore may take, as a multiple of a peer, with ranks as values.
LIMITS = [
    (w.SIZE, Lmdb, 0.40),
    (w.SIZE, Rocks, 0.95),
    (w.SIZE, RocksUnfiltered, 0.95),
    (w.WRITTEN_SIZE, Lmdb, 0.50),
    (w.GET, Lmdb, 2),
    (w.GET, Rocks, 1),
    (w.GET, Sqlite, 1),
    (w.ITEMS, Lmdb, 2.5),
    (w.SEEK, Lmdb, 3),
    (w.VALUES, Lmdb, 1),
    (w.COUNT, Lmdb, 0.1),
    (w.PUT, Lmdb, 1.5),
]

NOTES = {
    w.RANKS: "A value is its key's rank in the shuffled order, as a little-endian integer.",
    w.RANDOM: "No engine can compress these values.",
    w.RECORDS: "A value is a JSON record, about half of which is a random token in hex.",
}


def unit(measure: str) -> str:
    if measure in (w.SIZE, w.WRITTEN_SIZE):
        return "bytes an entry"
    each_entry = (w.ITEMS, w.VALUES, w.LOAD, w.SORTED_LOAD, w.WRITES)
    return "µs an entry" if measure in each_entry else "µs"


def medians(results: Results, values: str) -> dict[str, dict[str, list[float]]]:
    """By measure and by engine, the median on each set."""
    found: dict[str, dict[str, list[float]]] = {}
    for each in results["sets"].values():
        for measure, engines in each["samples"][values].items():
            for engine, samples in engines.items():
                found.setdefault(measure, {}).setdefault(engine, []).append(median(samples))
    return found


def means(results: Results, values: str) -> dict[str, dict[str, float]]:
    """By measure and by engine, the geometric mean over the sets."""
    return {
        measure: {engine: geometric_mean(figures) for engine, figures in engines.items()}
        for measure, engines in medians(results, values).items()
    }


def _at_most(label: str, value: float | None, limit: float) -> list[str]:
    outcome = "not measured" if value is None else verdict(value <= limit)
    return [label, number(value), f"≤ {limit:g}", outcome]


def _at_least(label: str, value: float | None, limit: float) -> list[str]:
    outcome = "not measured" if value is None else verdict(value >= limit)
    return [label, number(value), f"≥ {limit:g}", outcome]


def _excess(form: dict[str, float]) -> float:
    return form["encoded_bytes"] - math.ceil(form["entropy_bits"] / 8)


def targets(results: Results) -> Iterator[list[str]]:
    codecs = [each["codecs"] for each in results["sets"].values()]
    leads = [c["context"]["ratio"] / max(c["quoted"].values()) for c in codecs if c["quoted"]]
    yield _at_least("Key ratio", geometric_mean(c["context"]["ratio"] for c in codecs), KEY_RATIO)
    yield _at_least("Key ratio over HOPE's and FSST's, worst set", min(leads, default=None), 1)
    largest = max(c["context"]["model_bytes"] for c in codecs)
    yield _at_most("Largest saved model, KB", largest / 1000, MODEL_KB)
    excess = max(map(_excess, results["fixed_forms"].values()))
    yield _at_most("Fixed forms: bytes a key above entropy, worst", excess, FIXED_FORM_EXCESS)

    for values, suffix in ((w.RANKS, ""), (w.RANDOM, ", with random values")):
        figures = means(results, values)
        for measure, peer, limit in LIMITS:
            if engines := figures.get(measure):
                theirs = engines.get(peer.name)
                ratio = engines[Keystore.name] / theirs if theirs else None
                yield _at_most(f"{measure}{suffix}, over {peer.name}", ratio, limit)

    load = {engine: median(samples) for engine, samples in results["load"].items()}
    for peer in (Lmdb, LmdbSorting):
        label = f"Load of {results['settings']['load_keys']:,} URLs, random order, over {peer.name}"
        ratio = load[Keystore.name] / load[peer.name] if peer.name in load else None
        yield _at_most(label, ratio, LOAD_RATIO)
    yield _at_most(f"{w.OPEN}, ms", means(results, w.RANKS)[w.OPEN][Keystore.name] / 1000, OPEN_MS)


def _key_ratios(results: Results) -> str:
    header, rows = ["Set", "HOPE, quoted", "FSST, quoted"], {}
    for kind in ratios.KINDS:
        header += [f"`{kind}`", "Model, KB", "Encode, ns a byte", "Decode"]
    for name, each in results["sets"].items():
        rows[name] = [each["codecs"]["quoted"].get(peer) for peer in ("HOPE", "FSST")]
        for kind in ratios.KINDS:
            c = each["codecs"][kind]
            rows[name] += [c["ratio"], c["model_bytes"] / 1000, c["encode_ns"], c["decode_ns"]]
    columns = list(zip(*rows.values(), strict=True))
    last = [geometric_mean(column) if all(column) else None for column in columns]
    lines = [*rows.items(), ("geometric mean", last)]
    return table(header, ([name, *map(number, row)] for name, row in lines))


def _fixed_forms(results: Results) -> str:
    return table(
        ["Form", "Raw bytes", "Entropy, bits", "In whole bytes", "Encoded bytes", "Excess"],
        (
            [
                name,
                number(form["raw_bytes"]),
                number(form["entropy_bits"]),
                str(math.ceil(form["entropy_bits"] / 8)),
                f"{form['encoded_bytes']:.2f}",
                f"{_excess(form):+.2f}",
            ]
            for name, form in results["fixed_forms"].items()
        ),
    )


def _overview(results: Results, values: str) -> str:
    figures = means(results, values)
    engines = list(dict.fromkeys(engine for row in figures.values() for engine in row))
    return table(
        ["Geometric mean", "Unit", *engines],
        (
            [measure, unit(measure), *(number(row.get(engine)) for engine in engines)]
            for measure, row in figures.items()
        ),
    )


def _by_set(results: Results, measure: str, engines: dict[str, list[float]]) -> str:
    rows = [[engine, *map(number, [*row, geometric_mean(row)])] for engine, row in engines.items()]
    over = [a / b for a, b in zip(engines[Keystore.name], engines[Lmdb.name], strict=True)]
    rows.append([f"{Keystore.name} over {Lmdb.name}", *map(number, [*over, geometric_mean(over)])])
    return table([f"{measure}: {unit(measure)}", *results["sets"], "Geometric mean"], rows)


def sections(results: Results) -> Iterator[str]:
    settings = results["settings"]
    yield from preamble(results)
    yield (
        f"Times are medians of {settings['repeats']} interleaved repeats, with a warm page cache. "
        "Loads in random order are timed three times at most, and the sorted load and the random "
        "writes once. Reads are of the sorted load. "
        "Sync is on unless a measure says otherwise, and it is off for the size after random "
        "writes, after which no engine is compacted. RocksDB's size is that of its SST files."
    )
    yield "## Targets"
    yield (
        "Geometric means over the sets, unless a row says otherwise. The targets were set for "
        f"these together: {', '.join(name for name, _ in ratios.QUOTED)}."
    )
    yield table(["Measure", "Measured", "Target", "Result"], targets(results))

    yield "## Keys"
    yield table(
        ["Set", "Keys", "Mean bytes", "Too long for LMDB, and left out of the stores"],
        (
            [name, f"{s['keys']:,}", number(s["mean_bytes"]), str(s["left_out"] or NOTHING)]
            for name, s in results["sets"].items()
        ),
    )
    yield "Raw over encoded bytes. A fifth of the keys trains the codec, and the rest are encoded."
    yield _key_ratios(results)
    yield f"Keys of fixed form, {settings['size']:,} of each, with `context` by the same method."
    yield _fixed_forms(results)

    yield f"## Load of {settings['load_keys']:,} generated URLs in random order"
    yield table(
        ["Engine", "Seconds"],
        ([engine, number(median(samples))] for engine, samples in results["load"].items()),
    )
    for values, note in NOTES.items():
        yield from (f"## {values}", note, _overview(results, values))
    for values in NOTES:
        yield f"## {values}, by set"
        for measure, engines in medians(results, values).items():
            yield _by_set(results, measure, engines)
