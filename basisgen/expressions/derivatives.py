"""Derivatives of a program, by the chain rule. The rules are formulas in the same language."""

import math
from typing import NamedTuple

from basisgen.errors import InputError
from basisgen.expressions.evaluation import constant
from basisgen.expressions.syntax import COMPARISONS, LONGEST, Program, fold, parse

# The operands are a, b and c, and their derivatives da, db and dc. A jump counts as flat.
_RULES = {
    "+": "da + db",
    "-": "da - db",
    "*": "da*b + a*db",
    "/": "da/b - a/b*db/b",
    "negative": "-da",
    "pow": "b*a^(b - 1)*da + a^b*log(a)*db",
    "sqrt": "da/(2*sqrt(a))",
    "exp": "exp(a)*da",
    "log": "da/a",
    "log10": "da/a/log(10)",
    "log2": "da/a/log(2)",
    "sin": "cos(a)*da",
    "cos": "-sin(a)*da",
    "tan": "(1 + tan(a)^2)*da",
    "asin": "da/sqrt(1 - a^2)",
    "acos": "-da/sqrt(1 - a^2)",
    "atan": "da/(1 + a^2)",
    "atan2": "(b*da - a*db)/(a^2 + b^2)",
    "sinh": "cosh(a)*da",
    "cosh": "sinh(a)*da",
    "tanh": "(1 - tanh(a)^2)*da",
    "asinh": "da/sqrt(a^2 + 1)",
    "acosh": "da/sqrt(a^2 - 1)",
    "atanh": "da/(1 - a^2)",
    "erf": "2/sqrt(pi)*exp(-a^2)*da",
    "hypot": "(a*da + b*db)/hypot(a, b)",
    "abs": "sign(a)*da",
    "min": "where(a <= b, da, db)",
    "max": "where(a >= b, da, db)",
    "mod": "da - floor(a/b)*db",
    "where": "where(a, db, dc)",
} | dict.fromkeys([*COMPARISONS, "sign", "step", "floor", "ceil"], "0")
_SUM, _PRODUCT, _ATOM = range(3)


class _Term(NamedTuple):
    text: str
    binding: int = _ATOM
    number: float | None = None  # where it holds no variable

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def _leaf(step: float | str) -> _Term:
    if isinstance(step, str):
        return _Term(step)
    if not math.isfinite(step):
        return _Term("0/0" if math.isnan(step) else f"{math.copysign(1, step)}/0", _PRODUCT, step)
    return _Term(repr(step), _PRODUCT if step < 0 else _ATOM, step)


def _join(name: str, terms: list[_Term]) -> _Term:
    """One operation. A zero factor removes the other, so that d(x²) does not hold log(x) at x < 0."""
    numbers = [term.number for term in terms]
    if len(known := [number for number in numbers if number is not None]) == len(terms):
        return _leaf(constant(name, known))
    first, last = terms[0], terms[-1]
    match name, *numbers:
        case ("*" | "/", 0, _) | ("*", _, 0):
            return _leaf(0.0)
        case "pow", _, 0:
            return _leaf(1.0)
        case ("+" | "-", _, 0) | ("*" | "/" | "pow", _, 1):
            return first
        case ("+", 0, _) | ("*", 1, _):
            return last
        case "where", *_ if terms[1].text == last.text:
            return last
        case ("negative", _) | ("-", 0, _):
            return _Term(f"-{last.within(_PRODUCT)}", _PRODUCT)
        case "+" | "-" | "*" | "/", *_:
            binding = _SUM if name in "+-" else _PRODUCT
            return _Term(f"{first.within(binding)} {name} {last.within(binding + 1)}", binding)
    if name in COMPARISONS:
        return _Term(f"({first.text} {name} {last.text})")
    return _Term(f"{name}({', '.join(term.text for term in terms)})")


def derivative(program: Program, variable: str) -> str:
    """The text of ∂ program / ∂ variable."""
    rules = {name: parse(_RULES[name]) for name in {step[0] for step in program if isinstance(step, tuple)}}

    def chain(name: str, pairs: list[tuple[_Term, _Term]]) -> tuple[_Term, _Term]:
        terms, slopes = [term for term, _ in pairs], [slope for _, slope in pairs]
        if all(slope.number == 0 for slope in slopes):
            return _join(name, terms), _leaf(0.0)
        given = dict(zip("abc", terms, strict=False)) | dict(zip(("da", "db", "dc"), slopes, strict=False))
        slope = fold(rules[name], lambda step: given.get(step) or _leaf(step), _join)
        if len(slope.text) > LONGEST:
            raise InputError("The derivative is too long.")
        return _join(name, terms), slope

    return fold(program, lambda step: (_leaf(step), _leaf(float(step == variable))), chain)[1].text
