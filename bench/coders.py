"""Measure the one-pass coders: python -m bench.coders [FILES]

Prints the tables of docs/coders.md, and saves them with their plot in bench/out/. Each file joins
the built-in sources as a stream, and its lines serve as values.
"""

import argparse
import math
import platform
import random
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from pydoc_data.topics import topics

import zstandard
from matplotlib.figure import Figure

from bench import huffman
from bench.output import table
from keystore.codec import Coder, coder
from keystore.codec._values import snapshot as _values

MB = 10**6
MEGABYTES = (1, 2, 5, 10)
TARGET_SPEED = 10  # MB/s, for all but `simple`
ELL = 4
COSTS = ((1, 2), (1, 10))

# Each coder, and its theorem's bound in bits per symbol above H, less the O(n log m) / m term.
CODERS = {
    "simple": (coder("simple"), 1.0),
    "dynamic": (coder("dynamic"), 1.0),
    "length-restricted": (
        coder("length-restricted", ell=ELL),
        1 + 1 / ((2**ELL - 1) * math.log(2)),
    ),
    "alphabetic": (coder("alphabetic"), 2.0),
    "unequal-cost": (coder("unequal-cost"), 1.0),
}
UNEQUAL = {costs: coder("unequal-cost", costs=costs) for costs in COSTS}
TIMED = {name: each for name, (each, _) in CODERS.items()} | {
    f"unequal-cost {costs}": each for costs, each in UNEQUAL.items()
}


def texts(files: list[Path]) -> dict[str, bytes]:
    """Real text: the files, and the language reference that comes with Python."""
    manual = "\n".join(topics[name] for name in sorted(topics)).encode()
    return {path.stem: path.read_bytes() for path in files} | {"Python manual": manual}


def random_sources(size: int) -> dict[str, bytes]:
    rng = random.Random(0)

    def draw(weights: list[float], size: int = size) -> bytes:
        return bytes(rng.choices(rng.sample(range(256), len(weights)), weights, k=size))

    zipf, fibonacci = [1 / rank for rank in range(1, 257)], [1.0, 1.0]
    while len(fibonacci) < 28:
        fibonacci.append(fibonacci[-1] + fibonacci[-2])
    return {
        "Zipf": draw(zipf),
        "Fibonacci": draw(fibonacci),
        "99% one byte": draw([99.0] + [1 / 15] * 15),
        "switching": draw(zipf[:32], size // 2) + draw(zipf[:32], size // 2),
        "uniform": rng.randbytes(size),
    }


@dataclass
class Sizes:
    """One source's results, each per symbol."""

    entropy: float
    static_huffman: float
    dynamic_huffman: float
    dynamic_huffman_ones: float
    zstd: float
    bits: dict[str, float]
    cost: dict[tuple[int, int], float]


def measure_sizes(data: bytes) -> Sizes:
    m, counts = len(data), Counter(data).values()
    baseline = "".join(huffman.dynamic_codewords(data))
    return Sizes(
        entropy=sum(count * math.log2(m / count) for count in counts) / m,
        static_huffman=huffman.static_bits(counts) / m,
        dynamic_huffman=len(baseline) / m,
        dynamic_huffman_ones=baseline.count("1") / m,
        zstd=8 * len(zstandard.compress(data, 3)) / m,
        bits={name: each.cost(data) / m for name, (each, _) in CODERS.items()},
        cost={costs: each.cost(data) / m for costs, each in UNEQUAL.items()},
    )


def round_trip_seconds(
    encode: Callable[[bytes], bytes],
    decode: Callable[[bytes], bytes],
    inputs: list[bytes],
    runs: int = 3,
) -> tuple[float, float]:
    """The least CPU time to encode the inputs, and to decode them."""
    encoding = decoding = math.inf
    for _ in range(runs):
        start = time.process_time()
        encoded = list(map(encode, inputs))
        middle = time.process_time()
        decoded = list(map(decode, encoded))
        encoding = min(encoding, middle - start)
        decoding = min(decoding, time.process_time() - middle)
        if decoded != inputs:
            raise SystemExit("a round trip changed the data")
    return encoding, decoding


def speeds(each: Coder, data: bytes, size: int) -> tuple[float, float]:
    """MB/s in each direction, on the data repeated to a size."""
    stream = (data * (size // len(data) + 1))[:size]
    runs = 1 if each.name == "simple" else 3
    encoding, decoding = round_trip_seconds(each.encode, each.decode, [stream], runs)
    return size / MB / encoding, size / MB / decoding


def report_bits(sizes: dict[str, Sizes]) -> Iterator[str]:
    yield "### Bits per symbol"
    yield table(
        ["Source", "H", "Huffman", "FGK", *CODERS, "zstd"],
        (
            [
                source,
                *(f"{bits:.3f}" for bits in (s.entropy, s.static_huffman, s.dynamic_huffman)),
                *(f"{s.bits[name]:.3f} ({s.entropy + CODERS[name][1]:.2f})" for name in CODERS),
                f"{s.zstd:.3f}",
            ]
            for source, s in sizes.items()
        ),
    )
    over = [
        f"`{name}` on {source}"
        for source, s in sizes.items()
        for name, (_, bound) in CODERS.items()
        if s.bits[name] > s.entropy + bound
    ]
    gaps = [s.bits["dynamic"] - s.dynamic_huffman for s in sizes.values()]
    yield (
        f"Over the bound: {', '.join(over) or 'none'}. `dynamic` is shorter than FGK on "
        f"{sum(gap < 0 for gap in gaps)} of {len(gaps)} sources, and differs from it by "
        f"{min(gaps):+.3f} to {max(gaps):+.3f} bits."
    )


def capacity(zero: float, one: float) -> float:
    """The C that solves exp(-C * zero) + exp(-C * one) = 1, by bisection."""
    low, high = 0.0, 1 / min(zero, one)
    while high - low > 1e-12:
        middle = (low + high) / 2
        too_low = math.exp(-middle * zero) + math.exp(-middle * one) > 1
        low, high = (middle, high) if too_low else (low, middle)
    return low


def report_costs(sizes: dict[str, Sizes]) -> Iterator[str]:
    header, rows = ["Source"], {source: [source] for source in sizes}
    for zero, one in COSTS:
        header += [f"Least at {zero, one}", "unequal-cost", "FGK"]
        for source, s in sizes.items():
            least = s.entropy * math.log(2) / capacity(zero, one)
            baseline = s.dynamic_huffman * zero + s.dynamic_huffman_ones * (one - zero)
            cost = f"{s.cost[zero, one]:.2f} ({least + one:.2f})"
            rows[source] += [f"{least:.2f}", cost, f"{baseline:.2f}"]
    yield "### Cost per symbol"
    yield table(header, rows.values())


Scaling = dict[str, list[tuple[float, float]]]


def report_speeds(scaling: Scaling, sources: dict[str, bytes], unit: int) -> Iterator[str]:
    rows, slow = [], []
    for name, each in TIMED.items():
        every = [speeds(each, data, unit) for data in sources.values()] + scaling[name]
        slowest = min(pair[0] for pair in every), min(pair[1] for pair in every)
        first, last = scaling[name][0], scaling[name][-1]
        growth = [MEGABYTES[-1] / MEGABYTES[0] * a / b for a, b in zip(first, last, strict=True)]
        rows.append([name, *(f"{a:.1f} / {b:.1f}" for a, b in [*scaling[name], growth, slowest])])
        if name != "simple" and min(slowest) < TARGET_SPEED:
            slow.append(f"`{name}`")
    lengths = [f"{size * unit / MB:g} MB" for size in MEGABYTES]
    yield "### Speed in MB/s, encoding / decoding"
    yield table(["Coder", *lengths, f"Time, {lengths[-1]} over {lengths[0]}", "Slowest"], rows)
    yield f"Under {TARGET_SPEED} MB/s on any source, `simple` aside: {', '.join(slow) or 'none'}."


def report_values(sources: dict[str, bytes], unit: int) -> Iterator[str]:
    specs, rows = [*CODERS, "zstd"], []
    for source, data in sources.items():
        lines = data.splitlines()
        random.Random(0).shuffle(lines)
        del lines[max(1, len(lines) * 3 * unit // len(data)) :]
        raw = sum(map(len, lines))
        if not raw:
            continue
        row = [source, f"{raw / len(lines):.0f}"]
        for spec in specs:
            snapshot = _values.train(spec, lines[: len(lines) // 5])
            ratio = raw / sum(len(snapshot.encode(line)) for line in lines)
            timed = lines[:2000]
            _, seconds = round_trip_seconds(snapshot.encode, snapshot.decode, timed)
            row.append(f"{ratio:.2f} ({seconds / len(timed) * 1e6:.1f})")
        rows.append(row)
    yield "### Values: ratio (µs to decode one)"
    yield table(["Lines of", "Mean bytes", *specs], rows)


def plot(sizes: dict[str, Sizes], scaling: Scaling, unit: int, path: Path) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplot_mosaic([["bits", "bits"], ["Encoding", "Decoding"]])
    colours = {name: f"C{index}" for index, name in enumerate(TIMED)}
    bars = {
        "static Huffman": ("0.75", [s.static_huffman - s.entropy for s in sizes.values()]),
        "dynamic Huffman (FGK)": ("0.4", [s.dynamic_huffman - s.entropy for s in sizes.values()]),
    } | {
        name: (colours[name], [s.bits[name] - s.entropy for s in sizes.values()]) for name in CODERS
    }
    top, width = axes["bits"], 0.85 / len(bars)
    for index, (name, (colour, excess)) in enumerate(bars.items()):
        places = [k + (index - (len(bars) - 1) / 2) * width for k in range(len(sizes))]
        top.bar(places, excess, width, color=colour, label=name)
        if name in CODERS:
            label = "theorem's bound" if name == "simple" else None
            top.plot(places, [CODERS[name][1]] * len(places), "k_", label=label)
    top.set_xticks(range(len(sizes)), [f"{k}\nH = {s.entropy:.2f}" for k, s in sizes.items()])
    top.set_ylabel("bits per symbol above H")
    top.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    lengths = [size * unit / MB for size in MEGABYTES]
    for direction, title in enumerate(["Encoding", "Decoding"]):
        for name, results in scaling.items():
            seconds = [size / pair[direction] for size, pair in zip(lengths, results, strict=True)]
            axes[title].loglog(lengths, seconds, "o-", color=colours[name], label=name)
        target = [size / TARGET_SPEED for size in lengths]
        axes[title].loglog(lengths, target, "k:", label=f"linear, at {TARGET_SPEED} MB/s")
        axes[title].set(title=title, xlabel="MB of text", ylabel="CPU seconds")
        axes[title].set_xticks(lengths, [f"{size:g}" for size in lengths])
        axes[title].minorticks_off()
    axes["Decoding"].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.coders", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--size", type=int, default=MB, help="bytes in a source (default: 1 MB)")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "out")
    options = parser.parse_args(arguments)
    for path in options.files:
        if not path.is_file() or not path.stat().st_size:
            parser.error(f"{path} is not a file with data in it")

    real, unit = texts(options.files), options.size
    sources = {name: data[:unit] for name, data in real.items()} | random_sources(unit)
    sections = []

    def show(report: Iterable[str]) -> None:
        for section in report:
            print(section, end="\n\n", flush=True)
            sections.append(section)

    show([f"Python {platform.python_version()} on {platform.machine()}."])
    sizes = {name: measure_sizes(data) for name, data in sources.items()}
    show(report_bits(sizes))
    show(report_costs(sizes))
    text = next(iter(sources.values()))
    scaling = {
        name: [speeds(each, text, size * unit) for size in MEGABYTES]
        for name, each in TIMED.items()
    }
    show(report_speeds(scaling, sources, unit))
    show(report_values(real, unit))

    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "coders.md").write_text("\n\n".join(sections) + "\n", encoding="utf-8")
    plot(sizes, scaling, unit, options.out / "coders.png")


if __name__ == "__main__":
    main()
