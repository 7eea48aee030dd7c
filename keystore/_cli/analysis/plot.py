"""The picture that `analyze --plot` draws. matplotlib is an extra, imported at first use."""

import importlib.util
from pathlib import Path
from typing import Any

from keystore._cli.analysis.measure import Analysis, Figures
from keystore._cli.terminal import note
from keystore._errors import Error

SUFFIXES = (".png", ".svg", ".pdf")
MAX_TABLES = 12
_OURS, _REFERENCE = "#2b6cb0", "#8a8f98"


def check_can_plot(path: Path) -> None:
    """Fail before the measuring, not after it."""
    if not importlib.util.find_spec("matplotlib"):
        raise Error("--plot needs matplotlib: pip install 'shannon-keystore[plot]'")
    if path.suffix.lower() not in SUFFIXES:
        raise Error(f"--plot needs a file name that ends in one of {', '.join(SUFFIXES)}")
    if not path.parent.is_dir():
        raise Error(f"--plot: there is no folder {path.parent}")


def plot(analyses: list[Analysis], path: Path) -> None:
    """A row of panels for each table: its keys, its values if it has any, and its size on disk."""
    from matplotlib.figure import Figure

    if len(analyses) > MAX_TABLES:
        note(f"the plot shows the first {MAX_TABLES} tables; choose another with --table")
        analyses = analyses[:MAX_TABLES]
    figure = Figure(figsize=(12, 3 * len(analyses)), layout="constrained")
    rows = figure.subfigures(len(analyses), squeeze=False)[:, 0]
    for row, analysis in zip(rows, analyses, strict=True):
        if analysis.table or len(analyses) > 1:
            title = f"Table {analysis.table!r}" if analysis.table else "The default table"
            row.suptitle(title, parse_math=False, fontweight="bold")
        both = {"Keys": analysis.keys, "Values": analysis.values}
        measured = {title: figures for title, figures in both.items() if figures.codecs}
        *panels, last = row.subplots(1, len(measured) + 1, squeeze=False)[0]
        for axes, (title, figures) in zip(panels, measured.items(), strict=True):
            _draw_codecs(axes, title, figures)
        _draw_disk(last, analysis)
    figure.savefig(path, dpi=120)


def _draw_codecs(axes: Any, title: str, figures: Figures) -> None:
    references = {"raw": 8.0, "order-0 entropy": figures.entropy_bits_per_byte}
    ours = {codec.name: 8 / codec.ratio for codec in figures.codecs}
    _draw_bars(axes, title, "bits a byte, held out", references, ours)


def _draw_disk(axes: Any, analysis: Analysis) -> None:
    disk = analysis.disk
    ours = {"keystore": disk.keystore_bytes / 1e6}
    if disk.value_codec != "none":
        ours[f"keystore,\n{disk.value_codec} values"] = disk.keystore_with_value_codec_bytes / 1e6
    plain = {"plain LMDB": disk.lmdb_bytes / 1e6}
    _draw_bars(axes, f"On disk, {disk.entries:,} entries", "MB", plain, ours)


def _draw_bars(
    axes: Any, title: str, unit: str, references: dict[str, float], ours: dict[str, float]
) -> None:
    for bars, colour in ((references, _REFERENCE), (ours, _OURS)):
        drawn = axes.barh(list(bars), list(bars.values()), color=colour)
        axes.bar_label(drawn, fmt="%.2f", padding=3)
    axes.set(title=title, xlabel=unit)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.spines[["top", "right"]].set_visible(False)
