"""Interval arithmetic: bounds on a program's value, from bounds on its variables.

They hold, up to rounding, wherever every operation has a value: sqrt of [−1, 4] is [0, 2].
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from basisgen.expressions.evaluation import apply
from basisgen.expressions.syntax import COMPARISONS, Program, fold
from basisgen.support.arrays import Array

Interval = tuple[Array, Array]  # the lower bounds and the upper

_DOMAINS = (
    dict.fromkeys(["log", "log2", "log10", "sqrt"], (0, np.inf))
    | dict.fromkeys(["asin", "acos", "atanh"], (-1, 1))
    | {"acosh": (1, np.inf)}
)


def enclose(program: Program, variables: Mapping[str, Interval]) -> Interval:
    def leaf(step: float | str) -> Interval:
        low, high = variables[step] if isinstance(step, str) else (step, step)
        return np.asarray(low, dtype=float), np.asarray(high, dtype=float)

    with np.errstate(all="ignore"):
        return fold(program, leaf, bound)


def bound(name: str, operands: list[Interval]) -> Interval:
    """One operation. The caller silences numpy's floating-point warnings."""
    low, high = _bound(name, operands)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _bound(name: str, operands: list[Interval]) -> Interval:
    first, last = operands[0], operands[-1]
    low, high = first
    match name:
        case "+" | "min" | "max":
            return apply(name, [low, last[0]]), apply(name, [high, last[1]])
        case "-":
            return low - last[1], high - last[0]
        case "*":  # an infinite bound is never reached, so zero times it is zero
            return _hull(*(np.where((a == 0) | (b == 0), 0, a * b) for a in first for b in last))
        case "/":
            return bound("*", [first, _reciprocal(last)])
        case "pow":
            return _power(first, last)
        case "abs" | "cosh" | "hypot":
            nearest, furthest = zip(*map(_sizes, operands), strict=True)
            return apply(name, list(nearest)), apply(name, list(furthest))
        case "sin" | "cos":
            crest, (least, most) = np.pi / 2 * (name == "sin"), _hull(*(apply(name, [end]) for end in first))
            return (
                np.where(_meets(first, crest + np.pi, 2 * np.pi), -1, least),
                np.where(_meets(first, crest, 2 * np.pi), 1, most),
            )
        case "tan":
            return _choose(_meets(first, np.pi / 2, np.pi), (-np.inf, np.inf), (np.tan(low), np.tan(high)))
        case "atan2":
            cut = (low <= 0) & (high >= 0) & (last[0] <= 0)
            return _choose(cut, (-np.pi, np.pi), _hull(*(np.arctan2(y, x) for y in first for x in last)))
        case "mod":
            fewest, most = np.floor(bound("/", operands))
            within = bound("-", [first, bound("*", [(fewest, most), last])])
            return _choose((fewest == most) & np.isfinite(most), within, _hull(np.zeros(()), *last))
        case "where":
            either = np.minimum(operands[1][0], last[0]), np.maximum(operands[1][1], last[1])
            return _choose((low > 0) | (high < 0), operands[1], _choose(low == high, last, either))
        case "==" | "!=":
            may = (low <= last[1]) & (last[0] <= high)
            must = may & (low == high) & (last[0] == last[1])
            return (1.0 * must, 1.0 * may) if name == "==" else (1.0 - may, 1.0 - must)
        case _ if name in COMPARISONS:
            return _hull(apply(name, [low, last[1]]), apply(name, [high, last[0]]))
    # All the others are monotone where they have a value.
    return _hull(*(apply(name, [np.clip(end, *_DOMAINS.get(name, (-np.inf, np.inf)))]) for end in first))


def _hull(*values: Array) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _choose(condition: Array, chosen: Interval | tuple[float, float], other: Interval) -> Interval:
    return np.where(condition, chosen[0], other[0]), np.where(condition, chosen[1], other[1])


def _sizes(interval: Interval) -> Interval:
    low, high = interval
    return np.abs(np.clip(0, low, high)), np.maximum(np.abs(low), np.abs(high))


def _meets(interval: Interval, place: float, period: float) -> Array:
    """Whether it holds place + k·period for a whole k."""
    return np.ceil((interval[0] - place) / period) <= np.floor((interval[1] - place) / period)


def _reciprocal(interval: Interval) -> Interval:
    low, high = interval
    ends = np.where(high == 0, -np.inf, 1 / high), np.where(low == 0, np.inf, 1 / low)
    return _choose((low < 0) & (high > 0), (-np.inf, np.inf), ends)


def _power(base: Interval, exponent: Interval) -> Interval:
    """The hull over the base's positive part and its negative part, which has only whole powers."""
    low, high = base
    positive, negative = (
        _hull(*(np.abs(np.maximum(sign * end, 0)) ** power for end in base for power in exponent))
        for sign in (1, -1)
    )
    whole = np.ceil(exponent[0])
    signed = _choose(whole % 2 == 0, negative, (-negative[1], -negative[0]))
    signed = _choose(whole == np.floor(exponent[1]), signed, (-negative[1], negative[1]))
    both = _choose(high < 0, signed, _hull(*positive, *signed))
    return _choose((low < 0) & (whole <= exponent[1]), both, positive)
