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


def stretch_by(stretch: Array | None, gradients: Array, transposed: bool = False) -> Array:
    """R or Rᵀ, from `Operator.stretched`, times (…, axis, point)."""
    if stretch is None:
        return gradients
    return np.einsum("bap,...bp->...ap" if transposed else "abp,...bp->...ap", stretch, gradients)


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

    def stretched(self, sites: Sites) -> tuple[Array, Array | None]:
        """For a scalar u, Σ w_k s_k² as m |R ∇u|²: m (point,), and R (axis, axis, point) or None for 1."""
        strain, moduli = self.strain(sites.mesh.axes)[:, 0], self.moduli(sites)
        if len(moduli) == 1 and np.array_equal(strain, np.eye(sites.mesh.axes)):
            return moduli[0], None
        tensor = np.einsum("ka,kb,kp->pab", strain, strain, moduli)
        mean = np.einsum("paa->p", tensor) / sites.mesh.axes
        return mean, np.linalg.cholesky(tensor / mean[:, None, None]).T

    def softest(self, sites: Sites) -> Array:
        """(point,): the energy of the slowest plane wave of unit wavenumber and amplitude.

        For a vector field, only waves that run and swing along the axes are compared.
        """
        if self.components == 1:
            mean, stretch = self.stretched(sites)
            return mean if stretch is None else mean * np.linalg.svdvals(stretch.T)[:, -1] ** 2
        strain = self.strain(sites.mesh.axes)
        shares = strain.reshape(len(strain), -1).T ** 2  # (component and axis, term)
        return (shares @ np.broadcast_to(self.moduli(sites), (len(strain), len(sites)))).min(axis=0)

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
