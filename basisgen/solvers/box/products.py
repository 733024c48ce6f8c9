"""A formula as a sum of products of functions of one coordinate each, where algebra can make it one.

A part in one variable is never expanded, so Π x_k·(1 − x_k⁴) stays one product in any dimension.
"""

import math
from collections.abc import Mapping
from functools import lru_cache, reduce
from typing import NamedTuple

from basisgen.expressions import Expression
from basisgen.expressions.evaluation import constant
from basisgen.expressions.syntax import COMPARISONS, fold
from basisgen.support import limits


class Factor(NamedTuple):
    axis: int
    text: str  # a formula in x


Product = tuple[Factor, ...]  # sorted; an axis may appear more than once
Sum = dict[Product, float]

_HIGHEST_POWER = 32  # of a sum that is multiplied out; higher ones are slow, and cancel badly
_MOST_PAIRS = 10 * limits.BOX_TERMS  # in a product of two sums, which shrinks as like terms are collected

# f(a + b) = f(a)·even(b) + sign·partner(a)·odd(b)
_ADDITION = {
    "sin": ("cos", "cos", "sin", 1.0),
    "cos": ("cos", "sin", "sin", -1.0),
    "sinh": ("cosh", "cosh", "sinh", 1.0),
    "cosh": ("cosh", "sinh", "sinh", 1.0),
}


class _Entangled(Exception):
    """No rule separates this part, or the sum grows too long."""


def separate(expression: Expression, axes: Mapping[str, int]) -> list[tuple[float, dict[int, str]]] | None:
    """Each term's coefficient, and its factors by axis as formulas in x. None where there is no such sum."""

    def leaf(step: float | str) -> Sum:
        return {(Factor(axes[step], "x"),): 1.0} if isinstance(step, str) else {(): step}

    try:
        total = fold(expression.program, leaf, _apply)
    except (_Entangled, RecursionError):
        return None
    return [(coefficient, _by_axis(product)) for product, coefficient in total.items() if coefficient]


@lru_cache(maxsize=4096)
def formula(text: str) -> Expression:
    return Expression(text)


def _by_axis(product: Product) -> dict[int, str]:
    factors: dict[int, str] = {}
    for axis, text in product:
        factors[axis] = f"{factors[axis]}*{text}" if axis in factors else text
    return factors


def _axes(*sums: Sum) -> set[int]:
    """The axes that these use, or any two of them."""
    found: set[int] = set()
    for total in sums:
        for product in total:
            found.update(factor.axis for factor in product)
            if len(found) > 1:
                return found
    return found


def _text(total: Sum) -> str:
    if not all(map(math.isfinite, total.values())):
        raise _Entangled
    terms = ["*".join([repr(scale), *(text for _, text in product)]) for product, scale in total.items()]
    return f"({'+'.join(terms) or 0})"


def _apply(name: str, operands: list[Sum]) -> Sum:
    first, last = operands[0], operands[-1]
    if name == "negative":
        return _times(first, {(): -1.0})
    if name in ("+", "-"):
        return _plus(first, last, 1.0 if name == "+" else -1.0)
    if name == "*":
        return _times(_gathered(first), _gathered(last))
    if len(axes := _axes(*operands)) == 0:
        return {(): constant(name, [total.get((), 0.0) for total in operands])}
    if name == "/" and not _axes(last):
        return _times(first, {(): constant("/", [1.0, last.get((), 0.0)])})
    if len(axes) == 1:
        texts = [_text(total) for total in operands]
        infix = name == "/" or name in COMPARISONS
        text = f"({name.join(texts)})" if infix else f"{name}({','.join(texts)})"
        return {(Factor(axes.pop(), text),): 1.0}
    return _apply_across_axes(name, operands)


def _apply_across_axes(name: str, operands: list[Sum]) -> Sum:
    first, last = operands[0], operands[-1]
    if name == "/":
        return _times(_gathered(first), _apply("pow", [last, {(): -1.0}]))
    if name == "pow" and not _axes(first):
        return _apply("exp", [_times(last, _apply("log", [first]))])
    if name == "pow" and not _axes(last) and float(power := last.get((), 0.0)).is_integer():
        if len(first) == 1:
            return reduce(_times, (_apply(name, [factor, last]) for factor in _factors(first)))
        if 0 <= power <= _HIGHEST_POWER:
            return reduce(_times, [first] * int(power), {(): 1.0})
    if name == "abs" and len(first) == 1:
        return reduce(_times, (_apply(name, [factor]) for factor in _factors(first)))
    if name == "exp":
        return reduce(_times, (_apply(name, [part]) for part in _parts(first)))
    if name in _ADDITION:
        even, partner, odd, sign = _ADDITION[name]
        *others, part = _parts(first)
        if 2 ** len(others) > limits.BOX_TERMS:
            raise _Entangled
        rest = [{product: scale for other in others for product, scale in other.items()}]
        kept = _times(_apply(name, rest), _apply(even, [part]))
        return _plus(kept, _times(_apply(partner, rest), _apply(odd, [part])), sign)
    if name == "!=" and _is_condition(first) and last == {(): 0.0}:
        return first
    if name == "min" and all(map(_is_condition, operands)):
        return _times(first, last)
    if name == "where" and (len(_axes(first)) == 1 or _is_condition(first)):
        holds = _apply("!=", [first, {(): 0.0}])
        return _plus(_times(holds, _plus(operands[1], last, -1.0)), last)
    raise _Entangled


def _is_condition(total: Sum) -> bool:
    """Whether it is a product of comparisons, and so 0 or 1."""
    ends = [formula(text).program[-1] for product in total for _, text in product]
    compares = all(isinstance(end, tuple) and end[0] in COMPARISONS for end in ends)
    return list(total.values()) == [1.0] and compares


def _factors(single: Sum) -> list[Sum]:
    [(product, scale)] = single.items()
    factors: list[Sum] = [{(Factor(*item),): 1.0} for item in _by_axis(product).items()]
    return [{(): scale}, *factors]


def _parts(total: Sum) -> list[Sum]:
    """A sum of functions of one variable, by axis."""
    parts: dict[int, Sum] = {}
    for product, scale in total.items():
        if len(axes := _axes({product: scale})) > 1:
            raise _Entangled
        parts.setdefault(min(axes or _axes(total)), {})[product] = scale
    return list(parts.values())


def _gathered(total: Sum) -> Sum:
    """A sum in one variable as a single factor."""
    if len(total) > 1 and len(axes := _axes(total)) == 1:
        return {(Factor(axes.pop(), _text(total)),): 1.0}
    return total


def _plus(left: Sum, right: Sum, sign: float = 1.0) -> Sum:
    total = dict(left)
    for product, scale in right.items():
        total[product] = total.get(product, 0.0) + sign * scale
    if len(total) > limits.BOX_TERMS:
        raise _Entangled
    return total


def _times(left: Sum, right: Sum) -> Sum:
    if len(left) * len(right) > _MOST_PAIRS:
        raise _Entangled
    total: Sum = {}
    for one, scale in left.items():
        for other, other_scale in right.items():
            product = tuple(sorted(one + other))
            total[product] = total.get(product, 0.0) + scale * other_scale
    return _plus(total, {})
