"""A limit on work that is counted rather than timed, so that where it stops does not depend on the machine.

The unit is about a second of one core. Only the large array operations are counted, from their sizes.
"""

from dataclasses import dataclass

from basisgen.deadline import Deadline


class Effort(Deadline):
    """A deadline whose clock moves only by `spend`. What a share of it spends, it spends too."""

    def __init__(self, allowed: float, whole: "Effort | None" = None) -> None:
        super().__init__(allowed)
        self.spent, self.whole = 0.0, whole

    @property
    def elapsed(self) -> float:
        return self.spent


def share_of(deadline: Deadline, fraction: float) -> Deadline:
    """That fraction of what is left, on the same kind of clock."""
    allowed = fraction * deadline.remaining
    return Effort(allowed, deadline) if isinstance(deadline, Effort) else Deadline(allowed)


def spend(deadline: Deadline | None, work: float) -> None:
    """A timed deadline needs no telling."""
    while isinstance(deadline, Effort):
        deadline.spent += work
        deadline = deadline.whole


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
