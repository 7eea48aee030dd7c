"""The tables and the plot of `python -m bench.scale`."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from bench.engines import Keystore, Lmdb, LmdbSorting
from bench.output import Results, number, preamble, table, verdict
from bench.plots import COLOURS
from bench.report import LOAD_RATIO
from bench.scale.stages import LOAD, MB, UNSORTED_LMDB_KEYS

MEMORY_MB = 300


def _times(runs: list[Results], sizes: list[str]) -> str:
    rows: dict[tuple[str, str], list[float | None]] = {}
    for column, run in enumerate(runs):
        for measure, engines in run["samples"].items():
            for engine, samples in engines.items():
                rows.setdefault((measure, engine), [None] * len(runs))[column] = median(samples)
    return table(
        ["Measure", "Engine", *sizes, "Last over first"],
        (
            [*names, *map(number, [*row, row[-1] / row[0] if row[0] and row[-1] else None])]
            for names, row in rows.items()
        ),
    )


def _targets(run: Results) -> Iterator[list[str]]:
    size, load, memory = f"{run['keys']:,}", run["samples"][LOAD], run["memory"]
    for peer in (Lmdb.name, LmdbSorting.name):
        if peer in load:
            ratio = median(load[Keystore.name]) / median(load[peer])
            outcome = verdict(ratio <= LOAD_RATIO)
            yield [size, f"Load, over {peer}", number(ratio), f"≤ {LOAD_RATIO}", outcome]
    others = memory["Gets: anonymous"], memory["Re-encoding: anonymous"]
    low, high = (max(memory[f"Load: {end}"], *others) for end in ("ours, at least", "anonymous"))
    outcome = "undecided" if low <= MEMORY_MB < high else verdict(high <= MEMORY_MB)
    yield [size, "Our own memory, MB", f"{low:.0f} to {high:.0f}", f"≤ {MEMORY_MB}", outcome]


def sections(results: Results) -> Iterator[str]:
    runs = results["runs"]
    sizes = [f"{run['keys']:,} keys" for run in runs]
    yield from preamble(results)
    yield "## Targets"
    rows = (row for run in runs for row in _targets(run))
    yield table(["Keys", "Measure", "Measured", "Target", "Result"], rows)

    yield "## Time and size"
    yield (
        "Generated URLs with 4-byte ranks. Each measurement has its own process. Times are medians "
        f"of {results['settings']['repeats']} interleaved repeats, but the largest loads are timed "
        "once. py-lmdb reads and writes the file that it loaded by sorting in memory first. "
        f"Above {UNSORTED_LMDB_KEYS:,} keys it loads only in that way, as a transaction in random "
        "order would outgrow LMDB's list of dirty pages."
    )
    yield _times(runs, sizes)

    yield "## keystore's peak memory"
    yield (
        "`RssAnon` and `RssFile`, read every 5 ms. Anonymous memory includes the interpreter, the "
        "benchmark's keys and LMDB's dirty pages, so ours is at most that. In a load, no page is "
        "dirty until the input ends, and never more than the final file, which gives a lower bound."
    )
    yield table(
        ["MB", *sizes],
        ([name, *(number(run["memory"][name]) for run in runs)] for name in runs[0]["memory"]),
    )

    yield "## Commits during a re-encoding"
    yield "Keys of a new kind are written 100 a transaction, with sync off, until a move has ended."
    yield table(
        ["Keys", "Commits", "Number", "Median, ms", "Slowest, ms"],
        (
            [f"{run['keys']:,}", name, f"{len(times):,}"]
            + [number(1000 * pick(times)) for pick in (median, max)]
            for run in runs
            for name, times in run["commits"].items()
        ),
    )

    yield "## Random gets from a cold page cache"
    yield "Totals from before opening, in one run. A virtual machine's host may still cache."
    yield table(
        ["Keys", "Gets", "Engine", "µs a get", "MB from disk"],
        (
            [
                f"{run['keys']:,}",
                f"{point['gets']:,}",
                engine,
                number(point["seconds"] / point["gets"] * 1e6),
                number(point["bytes"] / MB) if point["bytes"] else "none: the cache was not cold",
            ]
            for run in runs
            for points in zip(*run["cold"].values(), strict=True)
            for engine, point in zip(run["cold"], points, strict=True)
        ),
    )


def plot(results: Results, path: Path) -> None:
    runs = results["runs"]
    figure = Figure(figsize=(5 * len(runs) + 1, 6), layout="constrained")
    for run, (top, bottom) in zip(
        runs, figure.subplots(2, len(runs), squeeze=False).T, strict=True
    ):
        for engine, points in run["cold"].items():
            gets, style = [p["gets"] for p in points], {"color": COLOURS[engine], "label": engine}
            top.semilogx(gets, [p["seconds"] for p in points], "o-", **style)
            bottom.semilogx(gets, [p["bytes"] / MB for p in points], "o-", **style)
        top.set(title=f"Cold page cache, {run['keys']:,} keys", ylabel="seconds")
        bottom.set(xlabel="random gets", ylabel="MB read from disk")
        top.legend(frameon=False)
    figure.savefig(path, dpi=90)
