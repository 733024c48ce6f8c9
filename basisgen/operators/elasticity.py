"""energy(u) = ∫ 2μ dev ε : dev ε + κ (tr ε)², with ε = (∇u + ∇uᵀ) / 2"""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from scipy.linalg import helmert

from basisgen.arrays import Array
from basisgen.errors import InputError
from basisgen.geometry.domain import Domain
from basisgen.geometry.quadrature import Sites
from basisgen.materials import Material
from basisgen.operators.base import Operator, common_materials
from basisgen.statement import Statement


@dataclass(frozen=True, eq=False, kw_only=True)
class Elasticity(Operator):
    """An isotropic solid, a plate in plane stress or plane strain, or a rod along its axis."""

    options = frozenset({"young", "poisson", "plane_strain", "potential", "density"})

    young: Material
    poisson: Material
    plane_strain: bool

    @classmethod
    def of(cls, statement: Statement, domain: Domain) -> Self:
        dimension = domain.mesh.dimension
        if domain.mesh.axes > dimension:
            raise InputError(f"{domain.name} is curved. Elasticity has no shells or beams: model the solid.")
        if not statement.young or (not statement.poisson and dimension > 1):
            raise InputError("Elasticity needs its material. Give --young E and --poisson NU.")
        if statement.plane_strain and dimension != 2:
            raise InputError(f"--plane-strain needs a 2D domain, and {domain.name} is {dimension}D.")
        ratio = statement.poisson or (("", "0"),)
        return cls(
            young=Material.of("young", statement.young, domain, statement.values),
            poisson=Material.of("poisson", ratio, domain, statement.values, (-1, 0.5)),
            plane_strain=statement.plane_strain,
            components=dimension,
            **common_materials(statement, domain),
        )

    def strain(self, axes: int) -> Array:
        """The trace first, then an orthonormal basis of the deviator."""
        unit = np.eye(axes)
        stretches = [np.diag(row) for row in helmert(axes)]
        shears = [(np.outer(a, b) + np.outer(b, a)) / np.sqrt(2) for a, b in combinations(unit, 2)]
        return np.array([unit, *stretches, *shears])

    def moduli(self, sites: Sites) -> Array:
        young, nu, dimension = self.young.at(sites), self.poisson.at(sites), self.components
        if dimension == 1:
            return young[None]
        shear = young / (2 * (1 + nu))
        lame = 2 * shear * nu / (1 - 2 * nu if dimension == 3 or self.plane_strain else 1 - nu)
        deviatoric = dimension * (dimension + 1) // 2 - 1
        return np.array([lame + 2 * shear / dimension, *[2 * shear] * deviatoric])
