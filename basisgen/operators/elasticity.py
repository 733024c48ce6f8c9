"""energy(u) = ∫ 2μ dev ε : dev ε + κ (tr ε)², with ε = (∇u + ∇uᵀ) / 2; or with --stiffness, ∫ ε : C : ε"""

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
from basisgen.problem.tensors import Tensor
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

VOIGT = {1: [(0, 0)], 2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}
LEVEL = 1e-9  # radians: a plane that tilts by less is level but for rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class Elasticity(Operator):
    """A solid, a plate in plane stress or plane strain, or a rod along its axis."""

    options = frozenset({"young", "poisson", "stiffness", "plane_strain", "potential", "density"})

    young: Material | None = None
    poisson: Material | None = None
    stiffness: Tensor | None = None  # in place of those two
    plane_strain: bool = False

    @classmethod
    def of(cls, statement: Statement, domain: Domain) -> Self:
        dimension = domain.mesh.dimension
        if domain.mesh.axes > dimension:
            raise InputError(f"{domain.name} is curved. Elasticity has no shells or beams: model the solid.")
        if statement.stiffness:
            stiffness = _stiffness(statement, domain)
            return cls(stiffness=stiffness, components=dimension, **common_materials(statement, domain))
        if not statement.young or (not statement.poisson and dimension > 1):
            raise InputError(
                "Elasticity needs its material. Give --young E and --poisson NU, or --stiffness."
            )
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
        """The trace of ε, then its deviator in an orthonormal basis; or Voigt's strains."""
        strain = (grad(u) + grad(u).swapaxes(0, 1)) / 2
        if self.stiffness:
            return integral(
                [strain[i, j] * (1 if i == j else 2) for i, j in VOIGT[len(u)]], self.stiffness.at
            )
        stretches = np.einsum("ki,ii...->k...", helmert(len(u)), strain)
        shears = [np.sqrt(2) * strain[i, j] for i, j in combinations(range(len(u)), 2)]
        return integral([np.trace(strain), *stretches, *shears], self.moduli)

    def stress(self, points: Points, fluxes: Array) -> Array:
        stress = super().stress(points, fluxes)
        if self.plane_strain and self.poisson:
            stress[:, 2, 2] = self.poisson.at(points) * (stress[:, 0, 0] + stress[:, 1, 1])
        return stress

    def moduli(self, points: Points) -> Array:
        assert self.young and self.poisson
        young, nu, dimension = self.young.at(points), self.poisson.at(points), self.components
        if dimension == 1:
            return young[None]
        shear = young / (2 * (1 + nu))
        lame = 2 * shear * nu / (1 - 2 * nu if dimension == 3 or self.plane_strain else 1 - nu)
        deviatoric = dimension * (dimension + 1) // 2 - 1
        return np.array([lame + 2 * shear / dimension, *[2 * shear] * deviatoric])


def _stiffness(statement: Statement, domain: Domain) -> Tensor:
    axes, pairs = domain.mesh.frame.axes, VOIGT[domain.mesh.dimension]
    if statement.young or statement.poisson or statement.plane_strain:
        raise InputError(
            "--stiffness takes the place of --young, --poisson and --plane-strain. Leave them out."
        )
    if len(axes) > 1 and not np.allclose(axes, np.eye(*axes.shape), rtol=0, atol=LEVEL):
        raise InputError(
            f"--stiffness in 2D is along x and y, and {domain.name} is tilted. Draw it in that plane."
        )
    order = ", ".join("xyz"[i] + "xyz"[j] for i, j in pairs)
    return Tensor.of(
        "stiffness", statement, domain, range(len(pairs), len(pairs) + 1), f", in the order {order}"
    )
