"""A checked formula, and what can be done with it."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from numbers import Real
from typing import Any

from basisgen.expressions.evaluation import evaluate
from basisgen.expressions.syntax import NAME, UNIT_ADVICE, Program, is_unit, parse, quoted, spelling
from basisgen.support.errors import InputError

_VARIABLE = re.compile(NAME.pattern + r"(?!\s*\()")
_DEFAULTS = {"Pi": math.pi, "PI": math.pi}  # not constants as pi is: a geometry file may define its own PI


@dataclass(frozen=True, init=False)
class Expression:
    """A formula such as `1 + x^2`. Comparisons give 0 or 1, and `step(0)` is 1/2."""

    text: str
    names: frozenset[str] = field(repr=False, compare=False)  # its variables
    program: Program = field(repr=False, compare=False)

    def __init__(self, text: "str | float | Expression") -> None:
        if isinstance(text, Expression):
            text = text.text
        elif isinstance(text, Real) and math.isfinite(text):
            text = repr(float(text))
        elif not isinstance(text, str):
            raise InputError(f"An expression is a formula in a string or a finite number, not {text!r}.")
        object.__setattr__(self, "text", text.strip())
        object.__setattr__(self, "program", parse(self.text))
        object.__setattr__(self, "names", frozenset(step for step in self.program if isinstance(step, str)))

    def __str__(self) -> str:
        return self.text

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Expression, (self.text,)

    def __call__(self, variables: Mapping[str, Any]) -> Any:
        """The value, in the common shape of all the variables: a tensor if any is one, or else an array.

        Values that are not finite come back as they are, without a warning, for the caller to report.
        """
        self.require(variables, "the expression")
        return evaluate(self.program, {**_DEFAULTS, **variables})

    def require(self, allowed_names: Iterable[str], what: str) -> None:
        """Refuse any other variable. `what` names this expression in the message, as in "--source"."""
        allowed = list(allowed_names)
        unknown = sorted(self.names.difference(allowed, _DEFAULTS))
        if unknown:
            shown = allowed if len(allowed) <= 12 else [*allowed[:6], "...", *allowed[-3:]]
            hint = " Write e^a as exp(a)." if "e" in unknown else ""
            hint += f" {UNIT_ADVICE}" * any(map(is_unit, unknown))
            raise InputError(
                f"Unknown name {', '.join(map(repr, unknown[:6]))} in {what} {quoted(self.text)}. "
                f"It may use {', '.join([*shown, 'pi'])}.{hint}"
            )

    def substitute(self, values: "Mapping[str, float | str | Expression]") -> "Expression":
        """The same formula with numbers, or other formulas, in place of some variables."""
        known = {**_DEFAULTS, **values}
        texts = {name: f"({Expression(known[name]).text})" for name in self.names & known.keys()}
        text = spelling(self.text) if texts else self.text
        return Expression(_VARIABLE.sub(lambda match: texts.get(match[0], match[0]), text))

    def derivative(self, name: str) -> "Expression":
        """∂/∂name, wherever it exists: a jump contributes nothing."""
        if name not in self.names:
            return Expression(0)
        from basisgen.expressions import symbolic  # sympy takes half a second to load

        try:
            return Expression(symbolic.derivative(self.program, name))
        except (RecursionError, InputError):
            raise InputError(f"{quoted(self.text)} is too intricate to differentiate; simplify it.") from None


def parse_vector(text: str | float | Iterable[str | float | Expression]) -> tuple[Expression, ...]:
    """The components of "0, -1", "(0, -1)" or "[0, -1]", or of a sequence. A scalar has one."""
    if not isinstance(text, str):
        return tuple(map(Expression, text)) if isinstance(text, Iterable) else (Expression(text),)
    text = text.strip()
    depths = list(accumulate((character in "([") - (character in ")]") for character in text))
    enclosed = text[:1] + text[-1:] in ("()", "[]") and min(depths[:-1]) > 0
    level = int(enclosed)
    commas = [at for at, character in enumerate(text) if character == "," and depths[at] == level]
    cuts = [level - 1, *commas, len(text) - level]
    return tuple(Expression(text[start + 1 : stop]) for start, stop in pairwise(cuts))
