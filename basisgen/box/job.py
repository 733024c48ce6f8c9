"""What a solver on a box is given, and what it gives back. Energies are in unit coordinates."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from basisgen.arrays import Array
from basisgen.box.envelope import Envelope
from basisgen.box.network import Network
from basisgen.box.region import Box
from basisgen.checkpoint import Checkpoint
from basisgen.deadline import Deadline
from basisgen.errors import InputError
from basisgen.expressions import Expression


@dataclass(frozen=True, eq=False)
class BoxJob:
    box: Box
    potential: Expression | None
    envelope: Envelope
    count: int
    tolerance: float
    seed: int = 0
    device: str = "cpu"
    deadline: Deadline = field(default_factory=Deadline)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    history: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def potential_at(self, points: Any) -> Any:
        """At (point, axis), as arrays or tensors. Refuses a value that is not finite."""
        if self.potential is None:
            return 0 * points[:, 0]
        values = self.box.evaluate(self.potential, points) * self.box.half**2
        if not (usable := abs(values) < 1e100).all():
            raise InputError(
                f"--potential is not finite, or is too large, at {self.box.describe(points[~usable][0])}. "
                "Correct it, or change --extent."
            )
        return values

    def scales(self, eigenvalues: Array, errors: Array) -> Array:
        """What each absolute error is relative to: its eigenvalue, or the largest one where that is zero."""
        sizes = np.abs(eigenvalues)
        largest = max(sizes.max(), self.box.dimension * math.pi**2 / 4)
        zero = (sizes <= 2 * errors) & (sizes <= max(self.tolerance, 1e-9) * largest)
        return np.where(zero, largest, sizes)

    def note(self, **columns: float) -> None:
        """Adds a row to the training history."""
        for name, value in {"seconds": self.deadline.elapsed, **columns}.items():
            self.history[name].append(float(value))


@dataclass(frozen=True, eq=False)
class BoxSolution:
    network: Network
    eigenvalues: Array
    errors: Array  # relative
    standard_errors: Array | None = None
    training_averages: Array | None = None
