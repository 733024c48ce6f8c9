"""What an operator provides: its materials, and its energy and mass as forms."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar, Self

import numpy as np

from basisgen.mesh.domain import Domain
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points
from basisgen.problem.forms import Form, integral
from basisgen.problem.materials import Material
from basisgen.problem.statement import Statement
from basisgen.problem.tensors import Tensor
from basisgen.support.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Operator(ABC):
    """The Rayleigh quotient (energy(u) + ∫ V |u|^p) / mass(u). Each of its Material fields is looked after:
    the mesh follows its jumps, and the estimate covers what the rule misses of it.
    """

    options: ClassVar[frozenset[str]]  # the fields of a Statement that it reads
    bends: ClassVar[bool] = False  # as a plate does. It then gives `wave_modulus` and `edge_layer`
    # Its first components, by their names for --hold. Any others are a vector along the local axes, which is
    # what x, y, z, normal and tangent mean, and what turns from one periodic wall to the other.
    scalars: ClassVar[tuple[str, ...]] = ()

    density: Material
    potential: Material | None = None
    components: int = 1
    p: float = 2.0

    @classmethod
    @abstractmethod
    def of(cls, statement: Statement, domain: Domain) -> Self: ...

    @abstractmethod
    def energy(self, u: Array) -> Form:
        """Without the potential, which the Eigenproblem adds."""

    def mass(self, u: Array) -> Form:
        return integral(u, self.density.at)

    def has_vector(self, mesh: Mesh) -> bool:
        return self.components == len(self.scalars) + mesh.axes

    def displacement(self, u: Array) -> Array:
        """The components on which a potential and a Robin boundary act."""
        return u

    def stress(self, points: Points, fluxes: Array) -> Array:
        """(function, 3, 3, point), along the local axes and then the normals, from `Form.apply`'s fluxes."""
        missing = (0, 3 - fluxes.shape[2])
        return np.pad(fluxes, ((0, 0), missing, missing, (0, 0)))

    def floor(self, points: Points) -> float:
        """The least of potential / density at the points; 0 without a potential."""
        return float((self.potential.at(points) / self.density.at(points)).min()) if self.potential else 0.0

    def wave_modulus(self, points: Points) -> Array:
        """(point,): the density times the squared speed of its long waves, which no one modulus gives."""
        raise NotImplementedError

    def edge_layer(self, points: Points) -> Array:
        """(point,): the distance from an edge over which its boundary layer falls by e."""
        raise NotImplementedError

    @property
    def materials(self) -> list[Material]:
        own = [value for value in vars(self).values() if isinstance(value, Material)]
        return own + (self.tensor.gauges if self.tensor else [])

    @property
    def tensor(self) -> Tensor | None:
        """Its anisotropic material, if it has one."""
        return next((value for value in vars(self).values() if isinstance(value, Tensor)), None)

    @property
    def varies(self) -> bool:
        """Whether a material may change within a cell."""
        return any(m.varies or any(table.shape[1] > 1 for table in m.tables) for m in self.materials)


def common_materials(statement: Statement, domain: Domain) -> dict[str, Any]:
    """The density and the potential, as keywords of an Operator."""
    materials = {"density": Material.of("density", statement.density, domain, statement.values)}
    if statement.potential:
        materials["potential"] = Material.of(
            "potential", statement.potential, domain, statement.values, (-inf, inf), elsewhere="0"
        )
    return materials
