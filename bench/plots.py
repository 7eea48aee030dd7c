"""The plots of `python -m bench`."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench import engines, ratios
from bench import workloads as w
from bench.output import Results
from bench.report import means, medians, unit

COLOURS = {
    engines.Keystore.name: "#d55e00",
    engines.KeystoreZstd.name: "#f0b070",
    engines.Lmdb.name: "#0072b2",
    engines.LmdbReadingAhead.name: "#56b4e9",
    engines.Rocks.name: "#009e73",
    engines.RocksUnfiltered.name: "#8fd4b8",
    engines.Sqlite.name: "#888888",
}


def _bars(axes: Axes, groups: list[str], series: dict[str, list[float]]) -> None:
    width = 0.85 / len(series)
    for index, (name, heights) in enumerate(series.items()):
        places = [k + (index - (len(series) - 1) / 2) * width for k in range(len(groups))]
        axes.bar(places, heights, width, color=COLOURS.get(name), label=name)
    axes.set_xticks(range(len(groups)), groups)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def sizes(results: Results, path: Path) -> None:
    panels = [(w.RANKS, w.SIZE), (w.RANKS, w.WRITTEN_SIZE), (w.RECORDS, w.SIZE)]
    figure = Figure(figsize=(10, 9), layout="constrained")
    for axes, (values, measure) in zip(figure.subplots(len(panels)), panels, strict=True):
        _bars(axes, list(results["sets"]), medians(results, values)[measure])
        axes.set(title=f"{measure}, {values}", ylabel=unit(measure))
    figure.savefig(path, dpi=90)


def times(results: Results, path: Path) -> None:
    rows = {m: row for m, row in means(results, w.RANKS).items() if unit(m).startswith("µs")}
    figure = Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplots()
    axes.axvline(1, color=COLOURS[engines.Lmdb.name], label=engines.Lmdb.name)
    for engine in rows[w.GET]:
        if engine != engines.Lmdb.name:
            over = [row[engine] / row[engines.Lmdb.name] for row in rows.values()]
            axes.semilogx(over, list(rows), "o", color=COLOURS[engine], label=engine)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(title=w.RANKS, xlabel="time over py-lmdb's, geometric mean (less is better)")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(path, dpi=90)


def key_ratios(results: Results, path: Path) -> None:
    codecs = [each["codecs"] for each in results["sets"].values()]
    series = {kind: [c[kind]["ratio"] for c in codecs] for kind in ratios.KINDS}
    if any(c["quoted"] for c in codecs):
        for peer in ("HOPE", "FSST"):
            series[f"{peer}, quoted"] = [c["quoted"].get(peer, 0) for c in codecs]
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    axes = figure.subplots()
    _bars(axes, list(results["sets"]), series)
    axes.set(title="Key ratio", ylabel="raw over encoded bytes")
    figure.savefig(path, dpi=90)
