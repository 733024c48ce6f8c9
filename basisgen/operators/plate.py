"""Reissner-Mindlin bending of a flat plate of thickness t. u = (w, θx, θy) is its deflection and two slopes.

energy(u) = ∫ D [(1 − ν) κ : κ + ν (tr κ)²] + (5/6) G t |∇w − θ|², with κ = sym ∇θ and D = E t³ / 12 (1 − ν²)
mass(u) = ∫ ρ t w² + ρ t³ |θ|² / 12
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from basisgen.mesh.domain import Domain
from basisgen.mesh.quadrature import Points
from basisgen.problem.forms import Form, grad, integral
from basisgen.problem.materials import Material
from basisgen.problem.operator import Operator, common_materials
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

SHEAR_FACTOR = 5 / 6


@dataclass(frozen=True, eq=False, kw_only=True)
class Plate(Operator):
    options = frozenset({"young", "poisson", "thickness", "density"})
    scalars = ("z",)
    bends = True

    young: Material
    poisson: Material
    thickness: Material

    @classmethod
    def of(cls, statement: Statement, domain: Domain) -> Self:
        if not domain.mesh.axes == domain.mesh.dimension == 2:
            shape = "curved" if domain.mesh.dimension == 2 else f"{domain.mesh.dimension}D"
            raise InputError(
                f"A plate needs a flat 2D domain, and {domain.name} is {shape}. "
                "Draw its middle plane, or model the solid with --operator elasticity."
            )
        if not (statement.young and statement.poisson and statement.thickness):
            raise InputError("A plate needs its material. Give --young E, --poisson NU and --thickness T.")
        return cls(
            young=Material.of("young", statement.young, domain, statement.values),
            poisson=Material.of("poisson", statement.poisson, domain, statement.values, (-1, 0.5)),
            thickness=Material.of("thickness", statement.thickness, domain, statement.values),
            components=3,
            **common_materials(statement, domain),
        )

    def energy(self, u: Array) -> Form:
        (xx, xy), (yx, yy) = grad(u[1:])
        return integral([xx + yy, xx - yy, xy + yx], self._bending) + integral(
            grad(u[0]) - u[1:], self._shear
        )

    def mass(self, u: Array) -> Form:
        return integral(u, self._inertia)

    def displacement(self, u: Array) -> Array:
        return u[:1]

    def stress(self, points: Points, fluxes: Array) -> Array:
        """On the upper face, which moves by −θ t / 2. The slopes' fluxes are the bending moments."""
        return super().stress(points, -6 * fluxes[:, 1:] / self.thickness.at(points) ** 2)

    def wave_modulus(self, points: Points) -> Array:
        """Of a wave as long as the plate, which bending and shear carry in series."""
        bending = self._bending(points)[:2].sum(axis=0) * (2 * np.pi / points.mesh.diameter) ** 2
        return 1 / (1 / bending + 1 / self._shear(points)[0]) / self.thickness.at(points)

    def edge_layer(self, points: Points) -> Array:
        return self.thickness.at(points) / np.sqrt(12 * SHEAR_FACTOR)

    def _bending(self, points: Points) -> Array:
        """D (1 + ν) / 2 for the trace of κ, and D (1 − ν) / 2 for the rest."""
        nu, rigidity = self.poisson.at(points), self.young.at(points) * self.thickness.at(points) ** 3 / 24
        return rigidity / np.array([1 - nu, 1 + nu, 1 + nu])

    def _shear(self, points: Points) -> Array:
        modulus = self.young.at(points) / (2 + 2 * self.poisson.at(points))
        return SHEAR_FACTOR * (modulus * self.thickness.at(points))[None]

    def _inertia(self, points: Points) -> Array:
        t = self.thickness.at(points)
        return self.density.at(points) * np.array([t, t**3 / 12, t**3 / 12])
