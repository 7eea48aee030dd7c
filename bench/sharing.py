"""Measure a shared store beside a plain table, on a PostgreSQL server of its own. Needs Linux.

The server listens on loopback, with its default settings and its files in a temporary folder.
"""

from bench import command
from bench.parts import sharing
from bench.sets import UrlSet

PARTS: command.Parts = {"sharing": sharing.sharing, "streaming": sharing.streaming}


def main(arguments: list[str] | None = None) -> None:
    parser = command.parser("python -m bench.sharing", __doc__, PARTS, PARTS)
    parser.add_argument(
        "--size", type=command.at_least(1000), default=10**6, help="in keys (default: a million)"
    )
    options = parser.parse_args(arguments)
    run = command.Run(options)
    # `sharing` has results at one size, and `streaming` keeps those of each.
    run.measure({"sharing": sharing.sharing}, "urls", UrlSet(options.size))
    run.measure({"streaming": sharing.streaming}, str(options.size), UrlSet(options.size))
    run.finish()


if __name__ == "__main__":
    main()
