"""From the costs of the two letters to the integers that Krause's code runs on."""

import decimal
import math
from fractions import Fraction
from functools import lru_cache
from numbers import Real
from typing import NamedTuple

from keystore._errors import InvalidError

_UNARY_RATIO = 257
_ONE = 2**64


class Letters(NamedTuple):
    share: int  # the cheap letter's part of 2**64, or 0 for the unary code
    cheap: int  # 0 or 1


def checked_costs(costs: object) -> tuple[float, float]:
    """Two positive numbers in one spelling each: 2.0 becomes 2."""
    if not isinstance(costs, tuple | list):
        raise TypeError(f"costs must be a pair of numbers, not {type(costs).__name__}")
    if len(costs) != 2:
        raise InvalidError(f"costs must be two numbers, for a 0 and for a 1, not {len(costs)}")
    return _checked_cost(costs[0]), _checked_cost(costs[1])


def _checked_cost(cost: object) -> float:
    if isinstance(cost, bool) or not isinstance(cost, Real):
        raise TypeError(f"a cost must be a number, not {type(cost).__name__}")
    try:
        number = float(cost)
    except OverflowError:
        number = math.inf
    if not 0 < number < math.inf:
        raise InvalidError(f"a cost must be positive and finite, not {number}")
    return int(number) if number.is_integer() and number < 2**53 else number


@lru_cache
def letters(costs: tuple[float, float], symbols: int = 0) -> Letters:
    """How to split an interval between the letters, in a code for this many symbols.

    Krause's codewords lengthen without limit as the costs draw apart. But once their ratio
    reaches the number of symbols, the unary code (k - 1 cheap letters and a dear one, for rank k)
    meets his bound as well, and is short. It takes over there, though never below a ratio of 257.
    """
    ratio = Fraction(max(costs)) / Fraction(min(costs))
    unary = ratio >= max(symbols, _UNARY_RATIO)
    return Letters(0 if unary else _cheap_share(ratio), int(costs[1] < costs[0]))


def _cheap_share(ratio: Fraction) -> int:
    """The root of p + p**ratio = 1, which is exp(-C * the lower cost), to the nearest 2**-64.

    Decimal's ln and exp are correctly rounded, so unlike a float's they agree on every machine.
    """
    context = decimal.Context(50, decimal.ROUND_HALF_EVEN, -999_999, 999_999, clamp=0, traps=[])
    exponent = context.divide(ratio.numerator, ratio.denominator)
    low, high = _ONE // 2, _ONE - 1
    while low < high:
        middle = (low + high) // 2
        p = context.divide(2 * middle + 1, 2 * _ONE)
        if context.add(p, context.exp(context.multiply(exponent, context.ln(p)))) > 1:
            high = middle
        else:
            low = middle + 1
    return low
