"""Markdown tables, and the numbers in them."""

from collections.abc import Iterable

NOTHING = "-"


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def number(value: float | None) -> str:
    """At least three digits, and no exponent. What would round to 0 keeps its first digit."""
    if value is None:
        return NOTHING
    decimals = sum(abs(value) < limit for limit in (100, 10, 1)) if value else 0
    while value and not round(value, decimals):
        decimals += 1
    return f"{value:,.{decimals}f}"
