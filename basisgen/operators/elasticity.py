"""energy(u) = ∫ 2μ dev ε : dev ε + κ (tr ε)², with ε = (∇u + ∇uᵀ) / 2"""

from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from scipy.linalg import helmert

from basisgen.mesh.domain import Domain
from basisgen.mesh.quadrature import Points
from basisgen.problem.forms import Form, grad, integral
from basisgen.problem.materials import Material
from basisgen.problem.operator import Operator, common_materials
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError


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

    def energy(self, u: Array) -> Form:
        """The trace of ε, then its deviator in an orthonormal basis."""
        strain = (grad(u) + grad(u).swapaxes(0, 1)) / 2
        stretches = np.einsum("ki,ii...->k...", helmert(len(u)), strain)
        shears = [np.sqrt(2) * strain[i, j] for i, j in combinations(range(len(u)), 2)]
        return integral([np.trace(strain), *stretches, *shears], self.moduli)

    def moduli(self, points: Points) -> Array:
        young, nu, dimension = self.young.at(points), self.poisson.at(points), self.components
        if dimension == 1:
            return young[None]
        shear = young / (2 * (1 + nu))
        lame = 2 * shear * nu / (1 - 2 * nu if dimension == 3 or self.plane_strain else 1 - nu)
        deviatoric = dimension * (dimension + 1) // 2 - 1
        return np.array([lame + 2 * shear / dimension, *[2 * shear] * deviatoric])
