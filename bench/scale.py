"""Measure stores of millions of generated URLs: time, size and memory. Needs Linux.

Saves a JSON file for each part and size, from which `python -m bench.report` makes the tables.
The stores are made in the output folder too, so that is the disk which is measured.
"""

from bench import command
from bench.parts import growth, large
from bench.sets import UrlSet

PARTS: command.Parts = {
    "load": large.load,
    "reads": large.reads,
    "writes": large.writes,
    "cold": large.cold,
    "move": large.move,
    "grown": growth.grown_alone,
    "extended": growth.extended,
    "replaced": growth.replaced,
}
PREFIX = "scale-"  # of these parts' names in the results


def main(arguments: list[str] | None = None) -> None:
    parser = command.parser("python -m bench.scale", __doc__, PARTS, PARTS)
    parser.add_argument(
        "--sizes",
        nargs="+",
        type=command.at_least(1000),
        default=[10**6, 10**7],
        help="in keys (default: 1 and 10 million)",
    )
    options = parser.parse_args(arguments)
    options.parts = [PREFIX + name for name in options.parts]
    try:
        run = command.Run(options)
    except OSError as error:
        parser.error(str(error))
    parts = {PREFIX + name: part for name, part in PARTS.items()}
    for size in sorted(set(options.sizes)):
        run.measure(parts, str(size), UrlSet(size), large.LargeTrial)
    run.finish()


if __name__ == "__main__":
    main()
