"""What every operator provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar, Self

import numpy as np

from basisgen.arrays import Array
from basisgen.geometry.domain import Domain
from basisgen.geometry.quadrature import Sites
from basisgen.materials import Material
from basisgen.statement import Statement


@dataclass(frozen=True, eq=False, kw_only=True)
class Operator(ABC):
    """energy(u) = ∫ (Σ_k w_k s_k²)^(p/2) + V |u|^p and mass(u) = ∫ ρ |u|^p.

    The strains s_k are fixed linear combinations of the entries of ∇u, and the moduli w_k are positive.
    """

    options: ClassVar[frozenset[str]]  # the fields of a Statement that it reads

    density: Material
    potential: Material | None = None
    components: int = 1
    p: float = 2.0

    @classmethod
    @abstractmethod
    def of(cls, statement: Statement, domain: Domain) -> Self: ...

    @abstractmethod
    def strain(self, axes: int) -> Array:
        """s_k = Σ strain[k, c, a] ∂u_c/∂x_a: (term, component, local axis)."""

    @abstractmethod
    def moduli(self, sites: Sites) -> Array:
        """(term or 1, point)"""

    def softest(self, sites: Sites) -> Array:
        """(point,): the energy of the slowest plane wave of unit wavenumber and amplitude."""
        shares = self.strain(sites.mesh.axes)[:, :, 0].T ** 2  # (component, term)
        return (shares @ np.broadcast_to(self.moduli(sites), (shares.shape[1], len(sites)))).min(axis=0)

    @property
    def materials(self) -> list[Material]:
        return [value for value in vars(self).values() if isinstance(value, Material)]

    @property
    def varies(self) -> bool:
        """Whether a material may change within a cell."""
        return any(material.varies for material in self.materials)


def common_materials(statement: Statement, domain: Domain) -> dict[str, Any]:
    """The density and the potential, as keywords of an Operator."""
    materials = {"density": Material.of("density", statement.density, domain, statement.values)}
    if statement.potential:
        materials["potential"] = Material.of(
            "potential", statement.potential, domain, statement.values, (-inf, inf), elsewhere="0"
        )
    return materials
