"""The parts of a formula whose signs decide where it jumps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from basisgen.expressions.syntax import COMPARISONS, Operation, Program, fold
from basisgen.support.arrays import Array

_JUMPS = ("<", "<=", ">", ">=", "step", "sign")
_MINUS = Operation("-", 2)


class _Part(NamedTuple):
    program: Program
    factors: tuple[Program, ...]  # whose product it is
    kinks: tuple[Program, ...] = ()  # it is smooth between their roots
    truth: bool = False


def switches(program: Program) -> list[Program]:
    """Each is smooth between the roots of those before it: abs(x) < 1 gives x, and then abs(x) − 1."""
    found: list[Program] = []

    def apply(name: str, operands: list[_Part]) -> _Part:
        both = tuple(step for operand in operands for step in operand.program)
        whole, first, last = (*both, Operation(name, len(operands))), operands[0], operands[-1]
        kinks = tuple(kink for operand in operands for kink in operand.kinks)
        if name in _JUMPS:
            others = [operand for operand in operands if operand.program != (0.0,)]
            found.extend(kinks + (others[0].factors if len(others) == 1 else ((*both, _MINUS),)))
        if name in (*_JUMPS, "==", "!=") or all(operand.truth for operand in operands):
            return _Part(whole, (), truth=True)
        if name == "abs":
            kinks += first.factors
        elif name in ("min", "max"):
            kinks += ((*both, _MINUS),)
        return _Part(whole, first.factors + last.factors if name == "*" else (whole,), kinks)

    fold(program, lambda step: _Part((step,), ((step,),)), apply)
    return [part for part in dict.fromkeys(found) if any(isinstance(step, str) for step in part)]


def branches(name: str, operands: list[Array], value: Array) -> Iterator[tuple[int, Array]]:
    """Arrays that change where one operation's value may jump or kink (kind 0), or has a root (kind 1)."""
    first = operands[0]
    if name in (*COMPARISONS, "min", "max"):
        yield 0, first > operands[1]
        yield 0, first < operands[1]
    elif name in ("abs", "sign", "step", "atan2"):
        yield 0, first > 0
    elif name in ("floor", "ceil"):
        yield 0, value
    elif name == "mod":
        yield 0, np.floor_divide(*operands)
    elif name in ("sin", "cos", "tan"):
        yield 1, np.floor(first / (np.pi / 2))
    elif name in ("+", "-", "log", "log2", "log10"):
        yield 1, value > 0
    elif name == "pow":
        yield 1, first > 0


def is_straight(program: Program) -> bool:
    """Whether it is linear between its kinks, so that its roots are made of straight pieces."""

    def degree(name: str, operands: list[int]) -> int:
        if name in ("+", "-", "negative", "abs", "min", "max"):
            return max(operands)
        if name == "*" or (name == "/" and not operands[1]):
            return sum(operands)
        return 2 * any(operands)

    return fold(program, lambda step: int(isinstance(step, str)), degree) <= 1
