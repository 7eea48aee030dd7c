"""The static codes that the coders come from, as functions from counts to codewords."""

import operator
from collections.abc import Mapping
from typing import Any, TypeVar

from keystore._errors import InvalidError
from keystore.codec._coders.costs import checked_costs, letters
from keystore.codec._coders.model import MAX_TOTAL
from keystore.codec._coders.shannon import shannon_lengths
from keystore.codec._coders.unequal_cost import krause_codewords
from keystore.codec._trees.minimax import minimax_codewords
from keystore.codec._trees.splay import midpoint_codeword

Symbol = TypeVar("Symbol")


def shannon_code(counts: Mapping[Symbol, int]) -> dict[Symbol, str]:
    """Shannon's code, built by Golumbic's minimax algorithm in linear time.

    A symbol with count c of m gets at most ceil(log2(m / c)) bits, so a lone symbol gets none.
    Symbols with a count of 0 are left out.

    >>> shannon_code({"a": 4, "b": 2, "c": 1, "d": 1})
    {'a': '1', 'b': '01', 'c': '001', 'd': '000'}
    """
    present = {symbol: count for symbol, count in _checked(counts).items() if count}
    if not present:
        return {}
    weights = [-length for length in shannon_lengths(list(present.values()))]
    return dict(zip(present, minimax_codewords(weights), strict=True))


def mehlhorn_code(counts: Mapping[Symbol, int]) -> dict[Symbol, str]:
    """Mehlhorn's alphabetic code: the codewords sort as the symbols do. Takes O(n log n).

    Each of the n symbols gets exactly ceil(log2((m + n) / (c + 1))) + 1 bits, even if c is 0.

    >>> mehlhorn_code({"a": 0, "b": 5, "c": 0})
    {'a': '0001', 'b': '10', 'c': '1111'}
    """
    checked: dict[Any, int] = _checked(counts)
    total = sum(checked.values()) + len(checked)
    code, start = {}, 0
    for symbol in sorted(checked):
        width = checked[symbol] + 1
        codeword = midpoint_codeword({"start": start, "width": width}, total)
        code[symbol] = f"{codeword['bits']:0{codeword['length']}b}"
        start += width
    return code


def krause_code(counts: Mapping[Symbol, int], costs: tuple[float, float]) -> dict[Symbol, str]:
    """Krause's code, where a 0 costs `costs[0]` and a 1 costs `costs[1]`. Takes O(n log n).

    A symbol with count c of m costs at most ln(m / c) / C + max(costs), where the capacity C solves
    exp(-C * costs[0]) + exp(-C * costs[1]) = 1. Symbols with a count of 0 are left out.

    >>> krause_code({"a": 4, "b": 2, "c": 1, "d": 1}, costs=(1, 3))
    {'a': '00', 'b': '01', 'c': '1000', 'd': '101'}
    """
    present = {symbol: count for symbol, count in _checked(counts).items() if count}
    ranked = sorted(present, key=present.__getitem__, reverse=True)
    share, cheap = letters(checked_costs(costs), len(ranked))
    codewords = krause_codewords([present[symbol] for symbol in ranked], share, cheap)
    return dict(zip(ranked, codewords, strict=True))


def _checked(counts: Mapping[Symbol, int]) -> dict[Symbol, int]:
    if not isinstance(counts, Mapping):
        raise TypeError(f"counts must map symbols to counts, not be a {type(counts).__name__}")
    checked = {symbol: operator.index(count) for symbol, count in counts.items()}
    for symbol, count in checked.items():
        if count < 0:
            raise InvalidError(f"the count of {symbol!r} is negative")
    if sum(checked.values()) >= MAX_TOTAL:
        raise InvalidError("the counts must add up to less than 2**54")
    return checked
