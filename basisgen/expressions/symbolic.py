"""Derivatives, by sympy. Its tree is built from the checked program, so it never reads the user's text.

Powers and the functions with kinks or jumps are opaque to sympy. It would otherwise raise integers to huge
powers exactly, write d(xy)²/dx with a 0/0 on the axes, and answer with deltas that have no value at a point.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from basisgen.expressions.evaluation import OPERATORS, constant
from basisgen.expressions.syntax import COMPARISONS, Program, fold


@cache
def _opaque(name: str) -> Any:
    def differentiate(self: Any, symbol: Any) -> Any:
        return _RULES[name](*self.args, *(operand.diff(symbol) for operand in self.args))

    return type(f"opaque {name}", (sympy.Function,), {"_eval_derivative": differentiate, "spelling": name})


def _power(base: Any, exponent: Any) -> Any:
    if exponent.is_zero:
        return sympy.S.One
    return base if (exponent - 1).is_zero else _opaque("pow")(base, exponent)


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: OPERATORS[name] for name in "+-*/"},
    "negative": lambda a: -a,
    "pow": _power,
    "sqrt": lambda a: _power(a, sympy.Float(0.5)),
    "log10": lambda a: _opaque("log")(a) / math.log(10),
    "log2": lambda a: _opaque("log")(a) / math.log(2),
}
# Each rule takes the operands, then their derivatives. A jump counts as flat.
_RULES: dict[str, Callable[..., Any]] = {
    "pow": lambda a, b, da, db: b * _power(a, b - 1) * da + _power(a, b) * _opaque("log")(a) * db,
    "log": lambda a, da: da / a,
    "abs": lambda a, da: _opaque("sign")(a) * da,
    "min": lambda a, b, da, db: _choose(_opaque("<=")(a, b), da, db),
    "max": lambda a, b, da, db: _choose(_opaque(">=")(a, b), da, db),
    "mod": lambda a, b, da, db: da - _opaque("floor")(a / b) * db,
    "where": lambda condition, a, b, _, da, db: _choose(condition, da, db),
    "atan2": lambda y, x, dy, dx: (x * dy - y * dx) / (x * x + y * y),
    "hypot": lambda a, b, da, db: (a * da + b * db) / _opaque("hypot")(a, b),
    **dict.fromkeys([*COMPARISONS, "sign", "step", "floor", "ceil"], lambda *_: sympy.S.Zero),
}


def _choose(condition: Any, chosen: Any, other: Any) -> Any:
    return chosen if chosen == other else _opaque("where")(condition, chosen, other)


class _Printer(StrPrinter):
    def _print(self, expr: Any, **options: Any) -> str:
        spelling = getattr(expr, "spelling", None)
        if spelling is None:
            return super()._print(expr, **options)
        operands = [self._print(operand) for operand in expr.args]
        if spelling in COMPARISONS:
            return f"({operands[0]} {spelling} {operands[1]})"
        return f"{spelling}({', '.join(operands)})"

    def _print_Float(self, expr: Any) -> str:
        return repr(float(expr)) if math.isfinite(float(expr)) else "(0/0)"

    def _print_NaN(self, expr: Any) -> str:
        return "(0/0)"

    _print_Infinity = _print_NegativeInfinity = _print_ComplexInfinity = _print_ImaginaryUnit = _print_NaN


def _apply(name: str, operands: list[Any]) -> Any:
    if all(operand.is_Number for operand in operands):
        return sympy.Float(constant(name, [float(operand) for operand in operands]))
    if name in _ARITHMETIC:
        return _ARITHMETIC[name](*operands)
    return _opaque(name)(*operands) if name in _RULES else getattr(sympy, name)(*operands)


def derivative(program: Program, name: str) -> str:
    """The text of ∂ program / ∂ name."""
    tree = fold(program, lambda s: sympy.Symbol(s) if isinstance(s, str) else sympy.Float(s), _apply)
    return _Printer().doprint(tree.diff(sympy.Symbol(name)))
