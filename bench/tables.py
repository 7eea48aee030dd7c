"""The tables of docs/benchmarks.md and README.md. One that has no results is an empty string."""

from collections.abc import Callable, Iterable
from statistics import geometric_mean

from bench.engines import (
    Keystore,
    KeystoreAuto,
    KeystoreWaiting,
    Lmdb,
    Rocks,
    RocksDictionary,
    RocksSmall,
    Sqlite,
)
from bench.output import number, table
from bench.parts import cache, growth, loads, reads, writes
from bench.results import Figures, Results, engines_of, sets_of

OURS = Keystore.name
MEAN = "Geometric mean"
RECORDS = 'Size with records as values and `value_codec="auto"`, bytes an entry'
GROWN_OVER_LOADED = "Size when grown in commits of 100 over its own bulk load"

HEADLINE = [
    loads.SIZE,
    growth.GROWN_SIZE,
    reads.GET,
    reads.LONE_GET,
    reads.SEEK,
    reads.ITEMS,
    writes.BATCHES,
    writes.DURABLE_BATCHES,
    writes.LONE_PUT,
]


def summary(measure: str, by_set: dict[str, float], sets: Iterable[str]) -> float | None:
    """The geometric mean, but the worst of slowest commits. None unless every set has a figure."""
    figures = [by_set.get(name) for name in sets]
    if not figures or None in figures:
        return None
    if len(figures) == 1 or measure.startswith("Slowest"):
        return max(figures)
    return geometric_mean(figures) if all(figures) else 0


def ratio(first: float | None, second: float | None) -> float | None:
    return first / second if first is not None and second else None


def _only(figures: Figures, measures: Iterable[str]) -> Figures:
    return {measure: figures[measure] for measure in measures if measure in figures}


def _table(header: list[str], rows: Iterable[tuple[str, Iterable[float | None]]]) -> str:
    lines = [[name, *map(number, cells)] for name, cells in rows]
    return table(header, lines) if lines else ""


def _by_engine(figures: Figures, corner: str = "", over: tuple[str, str] | None = None) -> str:
    """A column for each engine. With `over`, one's figure over another's, and that on each set."""
    engines, sets = engines_of(figures), sets_of(figures)
    over = over if over and set(over) <= set(engines) else None
    shown = sets if over and len(sets) > 1 else []

    def cells(measure: str, row: dict[str, dict[str, float]]) -> Iterable[float | None]:
        means = {engine: summary(measure, row.get(engine, {}), sets) for engine in engines}
        yield from means.values()
        if over:
            yield ratio(*(means[engine] for engine in over))
            for name in shown:
                yield ratio(*(row.get(engine, {}).get(name) for engine in over))

    ratios = [f"Over {over[1]}", *(f"on {name}" for name in shown)] if over else []
    rows = ((measure, cells(measure, row)) for measure, row in figures.items())
    return _table([corner, *engines, *ratios], rows)


def _beside_lmdb(figures: Figures) -> str:
    return _by_engine(figures, over=(OURS, Lmdb.name))


def _by_set(corner: str, rows: dict[str, dict[str, float]]) -> str:
    sets = sets_of({corner: rows})
    return _table(
        [corner, *sets, MEAN],
        ((name, [*map(row.get, sets), summary(name, row, sets)]) for name, row in rows.items()),
    )


def _ours(figures: Figures) -> dict[str, dict[str, float]]:
    return {measure: row[OURS] for measure, row in figures.items() if OURS in row}


def _headline(results: Results) -> str:
    figures = _only(results.figures("load", "grown", "reads", "writes"), HEADLINE)
    order = [kind.name for kind in (Keystore, Lmdb, Rocks, RocksSmall, Sqlite)]
    rows = {m: {name: row[name] for name in order if name in row} for m, row in figures.items()}
    keys = _by_engine(rows, f"{MEAN} of {len(sets_of(figures))} key sets")
    return keys and "\n".join([keys, *_headline_of_records(results, engines_of(rows))])


def _headline_of_records(results: Results, engines: list[str]) -> list[str]:
    """A last row, if there are results. The small RocksDB is the smaller of the two tunings."""
    row = results.figures("records").get(loads.SIZE)
    if not row:
        return []
    means = {engine: summary("", by_set, sets_of({"": row})) for engine, by_set in row.items()}
    small = filter(None, (means.get(kind.name) for kind in (RocksSmall, RocksDictionary)))
    means |= {OURS: means.get(KeystoreAuto.name), RocksSmall.name: min(small, default=None)}
    cells = [RECORDS, *(number(means.get(engine)) for engine in engines)]
    return [f"| {' | '.join(cells)} |"]


def _records_by_set(results: Results) -> str:
    figures, rows = results.figures("records"), {}
    for measure, row in figures.items():
        ours = row.get(KeystoreAuto.name, {})
        theirs = row.get(RocksDictionary.name)
        if measure == growth.GROWN_SIZE:
            measure, theirs = GROWN_OVER_LOADED, figures[loads.SIZE][KeystoreAuto.name]
        if ours and theirs:
            rows[measure.split(", ")[0]] = {
                name: ratio(ours[name], theirs.get(name)) for name in ours
            }
    return _by_set(f"`auto` over {RocksDictionary.name}", rows)


def _machine(results: Results) -> str:
    return f"Measured on {'; and on '.join(results.distinct('machine'))}."


def _sets(results: Results) -> str:
    rows = _ours(_only(results.figures("keys"), [loads.KEYS, loads.KEY_BYTES]))
    sets = sets_of({"": rows})
    return _table(["", *sets], ((name, map(row.get, sets)) for name, row in rows.items()))


def _keys(results: Results) -> str:
    rows = results.figures("keys").get(loads.KEYS_ALONE, {})
    if OURS in rows and "lexindex" in rows:
        over = {name: ratio(size, rows["lexindex"].get(name)) for name, size in rows[OURS].items()}
        rows[f"{OURS} over lexindex"] = over
    return _by_set("Bytes a key", rows)


def _sizes(results: Results) -> str:
    measures = [loads.SIZE, loads.COUNTERS, growth.GROWN_SIZE]
    return _beside_lmdb(_only(results.figures("load", "grown"), measures))


GROWTH = [growth.GROWN, growth.EXTENDED, growth.UPDATED, growth.REPLACED]


def _growth(results: Results) -> str:
    figures = _only(results.figures("grown", "extended", "replaced"), GROWTH)
    return _by_set("Size over a bulk load's", _ours(figures))


def _writes(results: Results) -> str:
    return _beside_lmdb(
        _only(results.figures("load"), [loads.SORTED, loads.SHUFFLED])
        | results.figures("writes")
        | _only(results.figures("grown"), [growth.GROWING, growth.SLOWEST])
    )


def _waiting(results: Results) -> str:
    names = {OURS: "a bulk load", KeystoreWaiting.name: "writes waiting"}
    figures = {
        measure: {names[engine]: by_set for engine, by_set in row.items()}
        for measure, row in results.figures("waiting").items()
    }
    return _by_engine(figures, "After", over=("writes waiting", "a bulk load"))


def _codecs(results: Results) -> str:
    columns = _ours(results.figures("codecs"))
    sets = sets_of({"": columns})
    rows = [(name, [column.get(name) for column in columns.values()]) for name in sets]
    means = [(MEAN, [summary(name, column, sets) for name, column in columns.items()])]
    return _table(["Set", *columns], rows + means if rows else [])


def _by_size(figures: Figures) -> str:
    sizes = sorted(sets_of(figures), key=int)
    rows = [
        [measure, engine, *(number(by_size.get(size)) for size in sizes)]
        for measure, row in figures.items()
        for engine, by_size in row.items()
    ]
    return table(["", "Engine", *(f"{int(size):,} keys" for size in sizes)], rows) if rows else ""


def _sharing(results: Results) -> str:
    """Each row has the shared store, and one peer."""
    rows = []
    for measure, row in results.figures("sharing").items():
        (_, ours), *peers = sorted(row.items(), key=lambda it: it[0] != "keystore, shared")
        peer, theirs = peers[0] if peers else ("-", {})
        figures = ours.get("urls"), theirs.get("urls")
        rows.append(
            [measure, number(figures[0]), peer, *map(number, (figures[1], ratio(*figures)))]
        )
    return table(["", "Shared", "Peer", "Its figure", "Ratio"], rows) if rows else ""


def _scale(*parts: str) -> Callable[[Results], str]:
    return lambda results: _by_size(results.figures(*(f"scale-{part}" for part in parts)))


TABLES: dict[str, Callable[[Results], str]] = {
    "headline": _headline,
    "machine": _machine,
    "sets": _sets,
    "sizes": _sizes,
    "growth": _growth,
    "keys": _keys,
    "reads": lambda results: _beside_lmdb(results.figures("reads")),
    "waiting": _waiting,
    "writes": _writes,
    "ordered": lambda results: _by_engine(results.figures("ordered"), "Over py-lmdb"),
    "ordinary": lambda results: _beside_lmdb(results.figures("ordinary")),
    "records": lambda results: _by_engine(results.figures("records")),
    "records-by-set": _records_by_set,
    "values": lambda results: _by_engine(results.figures("values"), "File over raw data"),
    "cache": lambda results: _by_engine(results.figures("cache"), over=(OURS, cache.DISKCACHE)),
    "blobs": lambda results: _beside_lmdb(results.figures("blobs")),
    "memory": lambda results: _by_engine(results.figures("memory")),
    "scale": _scale("load", "reads", "writes"),
    "scale-growth": _scale("grown", "extended", "replaced"),
    "scale-move": _scale("move"),
    "scale-cold": _scale("cold"),
    "sharing": _sharing,
    "streaming": lambda results: _by_size(results.figures("streaming")),
    "codecs": _codecs,
    "forms": lambda results: _by_engine(results.figures("forms"), "Form"),
}
