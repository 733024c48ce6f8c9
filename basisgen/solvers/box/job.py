"""What a solver on a box is given, and what it gives back. Energies are in unit coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from basisgen.expressions import Expression
from basisgen.solvers.box.envelope import Envelope
from basisgen.solvers.box.network import Network
from basisgen.solvers.box.region import Box
from basisgen.solvers.job import Answer, Job
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

GUARDS = 2  # spare modes: the last one wanted converges slowly if its near neighbour is left out
LARGEST = 1e100  # of a potential or a side, so that products of a few stay within float64
_ZERO = 1e-9  # of the largest eigenvalue: a smaller one is lost in rounding, whatever the tolerance
LOPSIDED = 1.5  # signs make ∫ u·exp(−Σ ξ_k / (this + k)) positive: no symmetry of the box cancels that weight


@dataclass(frozen=True, eq=False)
class BoxProblem:
    box: Box
    potential: Expression | None
    envelope: Envelope

    @property
    def identity(self) -> list[Any]:
        """What a checkpoint must match."""
        return [
            self.box.dimension,
            self.box.extent,
            [self.potential and self.potential.text, self.envelope.text],
        ]

    def potential_at(self, points: Any) -> Any:
        """At (point, axis), as arrays or tensors. Refuses a value that is not finite."""
        if self.potential is None:
            return 0 * points[:, 0]
        values = self.box.evaluate(self.potential, points) * self.box.half**2
        if not (usable := abs(values) < LARGEST).all():
            raise InputError(
                f"--potential is not finite, or is too large, at {self.box.describe(points[~usable][0])}. "
                "Correct it, or change --extent."
            )
        return values


BoxJob = Job[BoxProblem]


def with_guards(count: int) -> int:
    """Several modes are computed with more above them, so that none is at the edge of the block."""
    return count + GUARDS * (count > 1)


def scales(job: BoxJob, eigenvalues: Array, errors: Array) -> Array:
    """What each absolute error is relative to: its eigenvalue, or the largest one where that is zero."""
    sizes = np.abs(eigenvalues)
    largest = max(sizes.max(), job.problem.box.ground_energy)
    zero = (sizes <= 2 * errors) & (sizes <= max(job.tolerance, _ZERO) * largest)
    return np.where(zero, largest, sizes)


@dataclass(frozen=True, eq=False)
class BoxSolution(Answer):
    network: Network
    standard_errors: Array | None = None
    training_averages: Array | None = None
