"""What the steps of a descent cost an `Effort`, from the sizes of their large array operations.

The unit is about a second of one core. The rates were fitted to timings, and decide only when a build stops.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Costs:
    """Of a descent in one space of trial functions."""

    factoring: float
    step: float

    @staticmethod
    def of_features(width: int, entries: int, points: int) -> "Costs":
        return Costs(entries * (5e-9 + 3e-11 * width) + 1e-10 * width**3, 2e-9 * entries + _pointwise(points))

    @staticmethod
    def of_elements(cells: int, nodes: int, dimension: int, points: int) -> "Costs":
        entries = cells * nodes**2
        fill = 1 + cells * nodes / 20_000 if dimension == 3 else 0.35
        return Costs(1.5e-7 * entries * fill + _pointwise(points), 8e-9 * entries * fill + _pointwise(points))


def evaluation(entries: int) -> float:
    """Of this many values and derivatives of hidden units."""
    return 1e-8 * entries


def _pointwise(points: int) -> float:
    return 2e-4 + 1.2e-7 * points
