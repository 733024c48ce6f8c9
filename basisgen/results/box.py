"""An ordered, orthonormal basis on a box of any dimension."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from basisgen.mesh.fields import as_numbers
from basisgen.results.result import Result, refused
from basisgen.solvers import box as boxes
from basisgen.solvers.box.envelope import Envelope
from basisgen.solvers.box.job import BoxJob, BoxSolution
from basisgen.solvers.box.network import Network
from basisgen.support.arrays import Array, rounding_of
from basisgen.support.errors import InputError

if TYPE_CHECKING:
    import torch

_SAMPLED = ("standard_errors", "training_averages")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BoxBasis(Result):
    """Modes of −Δ + V with ∫ u_i·u_j = δ_ij over the box, in the user's unit of length L.

    eigenvalues, errors: (mode,), ascending and in 1/L², and the estimated relative error of each.
    potential: the expression V.
    standard_errors, training_averages: (mode,), in 1/L², from `monte-carlo`: the sampling error of each
        eigenvalue, and its mean quotient over the last steps of training.

    >>> box = basisgen.build(box=5)
    >>> (box.eigenvalues / np.pi**2).round(4), box(np.full((7, 5), 0.5)).shape
    (array([5.]), (1, 7))
    """

    _kind = "box"

    potential: str | None = None
    standard_errors: Array | None = None
    training_averages: Array | None = None
    _envelope: Envelope
    _network: Network

    @property
    def dimension(self) -> int:
        return self._envelope.box.dimension

    @property
    def extent(self) -> tuple[float, float]:
        """The ends of every side."""
        return self._envelope.box.extent

    def __call__(self, points: ArrayLike) -> Array:
        """(point, axis) -> (mode, point); NaN outside the box."""
        return self._sample(points, 0)

    def gradient(self, points: ArrayLike) -> Array:
        """(point, axis) -> (mode, point, axis); NaN outside the box."""
        return self._sample(points, 1)

    def to_torch(self) -> "torch.nn.Module":
        """A module that does what calling the basis does, differentiably in the points."""
        return boxes.BoxModule(self._envelope, self._network)

    project = reconstruct = filter = random_field = refused(
        "A box has no mesh and no stored points to hold a field. Build the shape from a .geo file, or use "
        "`coefficients @ basis(points)`."
    )

    def summary(self) -> dict[str, Any]:
        sampled = {name: getattr(self, name).tolist() for name in _SAMPLED if getattr(self, name) is not None}
        box = {"dimension": self.dimension, "extent": list(self.extent), "potential": self.potential}
        return super().summary() | box | {"envelope": self._envelope.text} | sampled

    def _sample(self, points: ArrayLike, order: int) -> Array:
        box = self._envelope.box
        array = as_numbers(points)
        unit = box.to_unit(box.rows(array))
        inside = np.flatnonzero(box.contains(unit, rounding_of(points)))
        result = np.full((len(self), len(unit), *[box.dimension] * order), np.nan)
        with np.errstate(over="ignore"):
            result[:, inside] = self._in_unit(unit[inside], order) / box.half**order * box.amplitude
        if np.isinf(result).any():
            raise InputError(
                f"The {('values', 'gradients')[order]} of modes of norm 1 on this box pass 1e308, "
                "which float64 cannot hold. Build in units that bring the side nearer to 1."
            )
        return result

    def _in_unit(self, points: Array, order: int = 0) -> Array:
        """Of the modes with mean square 1, in unit coordinates. These stay in range whatever the extent."""
        return self._network.at(self._envelope, points, order)

    @staticmethod
    def _own_fields(job: BoxJob, answer: BoxSolution) -> dict[str, Any]:
        problem, energies = job.problem, {name: getattr(answer, name) for name in ("eigenvalues", *_SAMPLED)}
        fields = {name: array / problem.box.half**2 for name, array in energies.items() if array is not None}
        potential = problem.potential and problem.potential.text
        return fields | {"potential": potential, "_envelope": problem.envelope, "_network": answer.network}
