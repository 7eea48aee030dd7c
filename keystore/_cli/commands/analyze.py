"""The `analyze` command: what a user would gain, on their own data."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import click

from keystore._cli.analysis.measure import Analysis, Figures, measure
from keystore._cli.analysis.plot import check_can_plot, plot
from keystore._cli.analysis.sample import MAX_ROWS_READ, take_sample
from keystore._cli.commands import flags
from keystore._cli.sources.layout import Layout
from keystore._cli.sources.source import Part, Source
from keystore._cli.terminal import columns, counted, say, size
from keystore._errors import Error
from keystore._types.options import KEY_TYPES, VALUE_TYPES

SMALL_GAIN = 1.25
# Below this size of plain LMDB, whole pages and the model outweigh the entries.
SMALL_FILE = 100_000


@click.command()
@flags.source
@flags.name
@click.option("--table", type=flags.text, metavar="NAME", help="The same as --from-table.")
@click.option("--all", "read_all", is_flag=True, help=f"Read past row {MAX_ROWS_READ:,}.")
@flags.as_json
@click.option("--plot", "image", type=flags.PATH, metavar="FILE", help="Draw a PNG, SVG or PDF.")
def analyze(
    source: str,
    table: str | None,
    read_all: bool,
    as_json: bool,
    image: Path | None,
    **reading: Any,
) -> None:
    """Measure how well a file or database would compress.

    SOURCE is anything that load reads. It is not changed.
    """
    from keystore._cli.sources.detection import open_source

    if image:
        check_can_plot(image)
    layout = Layout(**reading)
    with open_source(source, layout, "analyzing") as opened:
        parts = opened.chosen_parts(layout.from_table + (() if table is None else (table,)))
        analyses = [_analyze_part(opened, part, layout, read_all) for part in parts]
    found = [analysis for analysis in analyses if analysis]
    if not found:
        raise Error(f"{opened.name} has no entries to analyze")
    if as_json:
        print(json.dumps({"tables": [_to_json(analysis) for analysis in found]}, indent=2))
    else:
        say(*[line for analysis in found for line in ("", *_report(analysis))][1:])
    if image:
        plot(found, image)


def _analyze_part(source: Source, part: Part, layout: Layout, read_all: bool) -> Analysis | None:
    types = part.options | layout.types
    pack_key, pack_value = KEY_TYPES[types["keys"]].pack, VALUE_TYPES[types["values"]].pack
    pairs = part.pairs(types["keys"], types["values"])
    with source.locating_errors():
        packed = ((pack_key(key), pack_value(value)) for key, value in pairs)
        sample = take_sample(packed, read_all=read_all)
    return measure(part.name, sample) if sample.entries else None


def _to_json(analysis: Analysis) -> dict[str, Any]:
    return {
        **dataclasses.asdict(analysis),
        "gain": analysis.disk.gain,
        "verdict": _verdict(analysis),
    }


def _report(analysis: Analysis) -> list[str]:
    return [
        *_describe_input(analysis),
        "",
        *_describe_codecs("Keys", "key codec", analysis.keys),
        *_describe_codecs("Values", "value codec", analysis.values),
        *_describe_disk(analysis),
        "",
        *_recommend(analysis),
        _verdict(analysis),
    ]


def _recommend(analysis: Analysis) -> list[str]:
    disk = analysis.disk
    if disk.value_codec == "none":
        return []
    saved = 1 - disk.keystore_with_value_codec_bytes / disk.keystore_bytes
    return [f'Use value_codec="{disk.value_codec}": it makes the store {saved:.0%} smaller.']


def _describe_input(analysis: Analysis) -> list[str]:
    table = f"Table {analysis.table!r}: " if analysis.table else ""
    keys = counted(analysis.entries, "distinct key")
    lines = [
        f"{table}{counted(analysis.rows_read, 'row')} read, "
        f"{'a sample of ' if analysis.sampled else ''}{keys}.",
        "Models are trained on a fifth of the entries, and measured on the rest.",
    ]
    if not analysis.read_all:
        lines.insert(1, "These are the first rows only; --all samples the whole input.")
    return lines


def _describe_codecs(title: str, kind: str, figures: Figures) -> list[str]:
    if not figures.codecs:
        return []
    rows = [
        (
            codec.name,
            f"{codec.ratio:.2f}",
            f"{8 / codec.ratio:.2f}",
            size(codec.model_bytes),
            f"{size(codec.encode_bytes_per_second)}/s",
            f"{size(codec.decode_bytes_per_second)}/s",
        )
        for codec in figures.codecs
    ]
    return [
        f"{title}: {figures.mean_bytes:,.1f} bytes on average, "
        f"order-0 entropy {figures.entropy_bits_per_byte:.2f} bits a byte",
        *columns([(kind, "ratio", "bits a byte", "model", "encode", "decode"), *rows]),
        "",
    ]


def _describe_disk(analysis: Analysis) -> list[str]:
    disk = analysis.disk
    sizes = {"plain LMDB, sorted load": disk.lmdb_bytes, "keystore": disk.keystore_bytes}
    if disk.value_codec != "none":
        sizes[f"keystore, {disk.value_codec} values"] = disk.keystore_with_value_codec_bytes
    rows = [
        (name, size(used), f"{used / disk.entries:,.1f}", f"{disk.lmdb_bytes / used:.2f}")
        for name, used in sizes.items()
        if disk.entries
    ]
    title = "the sample on disk" if analysis.sampled else "on disk"
    lines = columns([(title, "size", "bytes an entry", "ratio"), *rows]) if rows else []
    if left_out := analysis.entries - disk.entries:
        lines.append(
            f"Sizes on disk leave out {counted(left_out, 'key')} that plain LMDB cannot hold "
            "(empty, or over 511 bytes)."
        )
    return lines


def _verdict(analysis: Analysis) -> str:
    disk = analysis.disk
    if not disk.entries:
        return "Plain LMDB cannot hold any of these keys."
    if disk.lmdb_bytes < SMALL_FILE and not analysis.sampled:
        return f"Too little data to judge: plain LMDB needs only {size(disk.lmdb_bytes)}."
    how = "" if disk.value_codec == "none" else f"with --value-codec {disk.value_codec}, "
    share = f"{how}keystore takes {1 / disk.gain:.0%} of plain LMDB's space."
    if disk.gain >= SMALL_GAIN:
        return f"The gain is {disk.gain:.1f} times: {share}"
    mostly_values = analysis.values.mean_bytes > 2 * analysis.keys.mean_bytes
    why = " Most of the data is values, which hardly compress." if mostly_values else ""
    return f"{'The gain is small' if disk.gain > 1 else 'There is no gain'}: {share}{why}"
