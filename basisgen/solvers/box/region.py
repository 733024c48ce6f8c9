"""The box, and its unit coordinates ξ ∈ [−1, 1]^d, in which the solvers work."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from basisgen.expressions import Expression
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

_LARGEST_EXPONENT = 300  # float64 ends near 1e308
_ROUNDING = 1e-14  # of a float64 coordinate, after a few operations


@dataclass(frozen=True)
class Box:
    dimension: int
    extent: tuple[float, float]

    @property
    def half(self) -> float:
        """Half a side. Energies in unit coordinates are half² times the user's."""
        return (self.extent[1] - self.extent[0]) / 2

    @property
    def ground_energy(self) -> float:
        """The lowest eigenvalue of −Δ alone, in unit coordinates."""
        return self.dimension * math.pi**2 / 4

    @cached_property
    def axes(self) -> dict[str, int]:
        """The axis of each coordinate's name."""
        letters = "xyz"[: self.dimension] if self.dimension <= 3 else ""
        numbered = {f"x{axis + 1}": axis for axis in range(self.dimension)}
        return numbered | {letter: axis for axis, letter in enumerate(letters)}

    @property
    def amplitude(self) -> float:
        """1/√volume, which turns a mean square of 1 into a norm of 1."""
        if abs(power := -self.dimension / 2 * math.log10(2 * self.half)) > _LARGEST_EXPONENT:
            raise InputError(
                f"Modes of norm 1 on this box are about 1e{power:.0f} in size, which float64 cannot hold. "
                "Build in units that bring the side nearer to 1."
            )
        return 10.0**power

    def rows(self, points: Any) -> Any:
        """An array or tensor as (point, axis). It may be one point, or on an interval a list of places."""
        shape = tuple(points.shape)
        if len(shape) < 2:
            points = points.reshape(-1, 1) if self.dimension == 1 else points.reshape(1, -1)
        if points.ndim > 2 or points.shape[1] != self.dimension:
            raise InputError(f"Points must have the shape (point, {self.dimension}), not {shape}.")
        return points

    def contains(self, points: Any, rounding: float = 0.0) -> Any:
        """For each point in unit coordinates, whether it is in the closed box, up to rounding."""
        return (abs(points) <= 1 + max(rounding, _ROUNDING) * max(map(abs, self.extent)) / self.half).all(1)

    def to_user(self, points: Any) -> Any:
        return self.extent[0] + self.half * (points + 1)

    def to_unit(self, points: Any) -> Any:
        return (points - self.extent[0]) / self.half - 1

    def evaluate(self, expression: Expression, points: Any) -> Any:
        """A formula in the user's coordinates, at (point, axis) in unit coordinates."""
        user = self.to_user(points)
        return expression({name: user[:, self.axes[name]] for name in expression.names or ["x1"]})

    def describe(self, point: Any) -> str:
        shown = [f"{value:.6g}" for value in self.to_user(np.array(point.tolist()))]
        return f"({', '.join(shown if len(shown) <= 8 else [*shown[:6], '...'])})"


def climb(function: Callable[[Array], Array], peak: Array, line: Array) -> tuple[Array, Array]:
    """Moves to the largest |function| along each axis in order: the end, and the profiles (axis, line)."""
    profiles = []
    for axis in range(len(peak)):
        points = np.tile(peak, (len(line), 1))
        points[:, axis] = line
        profiles.append(np.nan_to_num(function(points)))
        peak = points[np.abs(profiles[-1]).argmax()]
    return peak, np.array(profiles)
