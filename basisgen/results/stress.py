"""The stress of a displacement, from the energy's form."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from basisgen.mesh.fields import Field, sample
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.given import is_elastic
from basisgen.results.inertia import triad_of
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Stress:
    """A Field of the nine entries along the user's x, y and z. It gives zeros for their gradients."""

    problem: Eigenproblem
    mesh: Mesh  # on which the displacement lies
    displacement: Field
    components = 9

    def __post_init__(self) -> None:
        if not is_elastic(self.problem):
            raise InputError(
                "Only an elastic basis has stresses. Build one with --operator elasticity or plate, "
                "or take the gradient."
            )

    def __len__(self) -> int:
        return len(self.displacement)

    def at(self, points: Points) -> tuple[Array, Array]:
        fluxes = self.problem.energy.stiffness.apply(points, *self.displacement.at(points))[1]
        triad, own = triad_of(self.mesh.frame), self.problem.operator.stress(points, fluxes)
        values = np.kron(triad, triad).T @ own.reshape(len(self), 9, -1)
        return values, np.broadcast_to(0.0, (len(self), 9, self.mesh.axes, len(points)))

    def __call__(self, points: ArrayLike) -> Array:
        """(function, point, 3, 3), at the user's points; NaN outside the domain."""
        return sample(self.mesh, self, points, sloped=False)[0].reshape(len(self), -1, 3, 3)

    def trimmed(self, tensors: Array) -> Array:
        """Without the axes that the user's points lack."""
        count = len(self.mesh.frame.origin)
        return tensors[..., :count, :count]

    @staticmethod
    def tensors(values: Array) -> Array:
        """(…, 9, point) -> (…, point, 3, 3)"""
        return values.swapaxes(-1, -2).reshape(*values.shape[:-2], -1, 3, 3)


def von_mises(tensors: Array) -> Array:
    """√(3/2 s : s) for the deviator s of (…, 3, 3). Of a complex amplitude, the largest over a cycle."""
    deviator = tensors - np.einsum("...ii,jk->...jk", tensors, np.eye(3) / 3)
    steady, swinging = (np.abs(deviator) ** 2).sum(axis=(-2, -1)), np.abs((deviator**2).sum(axis=(-2, -1)))
    return np.sqrt(0.75 * (steady + swinging))
