"""The factor D that vanishes on the box's boundary, scaled to 1 at the centre.

A jet is a list: values (point, …), then as far as it goes gradients (point, …, axis) and Laplacians.
All derivatives are in unit coordinates.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from basisgen.expressions import Expression
from basisgen.expressions.syntax import Operation
from basisgen.solvers.box.products import formula, separate
from basisgen.solvers.box.region import Box
from basisgen.support.errors import InputError

_SMOOTH = {"+", "-", "*", "/", "negative", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "exp", "erf"}
_LINE_POINTS = 2001  # on each line across the box along which a user's formula is checked
_LINES, _LINES_EACH = 200, 32  # the most in all and along one axis, which keeps the check quick
_INSIDE = 0.95  # the lines keep off the other faces, where the formula is zero anyway
_ZERO = 1e-9  # of a line's peak: room for rounding, as in sin(π)
_LEAST_JUMP, _JUMP_RATIO = 1e-4, 3  # of the peak, and of the steps beside it: a steep slope is no jump


@lru_cache(maxsize=4096)
def _derivative(text: str, name: str, order: int) -> Expression:
    return formula(text) if order == 0 else _derivative(text, name, order - 1).derivative(name)


@dataclass(frozen=True)
class Envelope:
    box: Box
    text: str | None = None  # the user's formula; Π (1 − ξ_k²) without one

    @cached_property
    def factors(self) -> list[str] | None:
        """Each axis's formula in x, where the user's formula is one product."""
        terms = None if self.text is None else separate(formula(self.text), self.box.axes)
        if terms is None or (len(terms) != 1 and (self.box.dimension > 1 or not terms)):
            return None
        if len(terms) > 1:
            return ["+".join(f"{scale!r}*{factors.get(0, 1)}" for scale, factors in terms)]
        return [terms[0][1].get(axis, "1") for axis in range(self.box.dimension)]

    @property
    def is_product(self) -> bool:
        return self.text is None or self.factors is not None

    @property
    def is_smooth(self) -> bool:
        """Whether its Laplacian is sure to be a plain function, with nothing hidden in a kink."""
        program = () if self.text is None else formula(self.text).program
        return all(
            step.name in _SMOOTH or (step.name == "pow" and isinstance(last, float) and last.is_integer())
            for last, step in pairwise(program)
            if isinstance(step, Operation)
        )

    def along(self, axis: int, points: Any, order: int) -> list[Any]:
        """One factor of a product, and its first `order` derivatives."""
        if self.text is None:
            return [1 - points * points, -2 * points, 0 * points - 2][: order + 1]
        assert self.factors is not None
        text, user = self.factors[axis], {"x": self.box.to_user(points)}
        centre = float(formula(text)({"x": self.box.to_user(0.0)})) or np.nan
        return [_derivative(text, "x", k)(user) * (self.box.half**k / centre) for k in range(order + 1)]

    def by_axis(self, points: Any, order: int, library: Any) -> list[Any]:
        """`along` for every axis at once: (point, axis) each."""
        if self.factors is None or len(set(self.factors)) == 1:
            return self.along(0, points, order)
        columns = [self.along(axis, points[:, axis], order) for axis in range(self.box.dimension)]
        return [library.stack(parts, 1) for parts in zip(*columns, strict=True)]

    def jet(self, points: Any, order: int, library: Any) -> list[Any]:
        if not self.is_product:
            return self._entangled_jet(points, order, library)
        values, *derivatives = self.by_axis(points, order, library)
        jet = [values.prod(1)]
        if derivatives:
            one = library.ones_like(values[:, :1])
            before = library.concatenate([one, values[:, :-1]], 1).cumprod(1)
            after = library.concatenate([one, library.flip(values[:, 1:], (1,))], 1).cumprod(1)
            others = before * library.flip(after, (1,))
            jet += [others * derivatives[0], *((others * second).sum(1) for second in derivatives[1:])]
        return jet

    def _entangled_jet(self, points: Any, order: int, library: Any) -> list[Any]:
        box, text = self.box, self._numbered
        centre = float(box.evaluate(formula(text), np.zeros((1, box.dimension)))[0]) or np.nan
        jet = [box.evaluate(formula(text), points) / centre]
        for k in range(1, order + 1):
            parts = [box.evaluate(_derivative(text, f"x{i + 1}", k), points) for i in range(box.dimension)]
            stacked = library.stack(parts, 1) * (box.half**k / centre)
            jet.append(stacked if k == 1 else stacked.sum(1))
        return jet

    @cached_property
    def _numbered(self) -> str:
        """The formula with x1, x2, x3 for x, y, z, since it may mix the two spellings."""
        assert self.text is not None
        return formula(self.text).substitute({"x": "x1", "y": "x2", "z": "x3"}).text

    def check(self) -> None:
        """Refuses a formula that is not zero on every face, or not continuous and of one sign inside."""
        if self.text is None:
            return
        line = np.linspace(-1, 1, _LINE_POINTS)
        bases = np.random.default_rng(0).uniform(-_INSIDE, _INSIDE, (_LINES_EACH, self.box.dimension))
        for axis in range(self.box.dimension):
            if self.is_product:
                values = self.along(axis, line, 0)[0][None]
            else:
                chosen = bases[: max(2, _LINES // self.box.dimension)]
                points = chosen.repeat(len(line), axis=0)
                points[:, axis] = np.tile(line, len(chosen))
                values = self.jet(points, 0, np)[0].reshape(len(chosen), -1)
            if not np.isfinite(values).all():
                raise InputError("--envelope must be finite on the box and not zero inside it. Correct it.")
            size = np.abs(values).max(axis=1, keepdims=True)
            for end, side in zip((0, -1), self.box.extent, strict=True):
                if (np.abs(values[:, [end]]) > _ZERO * size).any():
                    raise InputError(
                        f"--envelope must vanish on the boundary, but does not where x{axis + 1} = {side:g}. "
                        "Correct it, or leave it out."
                    )
            if (values[:, 1:-1] <= 0).any():
                raise InputError("--envelope is zero inside the box, which no mode could undo. Correct it.")
            steps = np.abs(np.diff(values))
            beside = np.pad(steps, ((0, 0), (1, 1)))
            if (steps > _LEAST_JUMP * size + _JUMP_RATIO * np.maximum(beside[:, :-2], beside[:, 2:])).any():
                raise InputError(f"--envelope jumps along x{axis + 1}. Give a continuous formula.")
