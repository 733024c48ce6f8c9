"""energy(u) = ∫ c |∇u|^p + V |u|^p and mass(u) = ∫ ρ |u|^p, where p is 2 unless it is given.

With a tensor c, the first term is ∫ ∇u · c ∇u.
"""

from dataclasses import dataclass
from math import inf
from typing import ClassVar, Self

import numpy as np

from basisgen.expressions import is_matrix
from basisgen.mesh.domain import Domain
from basisgen.mesh.quadrature import Points
from basisgen.problem.forms import Form, grad, integral
from basisgen.problem.materials import Material
from basisgen.problem.operator import Operator, common_materials
from basisgen.problem.statement import Statement
from basisgen.problem.tensors import Tensor
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class Laplace(Operator):
    options = frozenset({"coefficient", "potential", "density", "p"})
    scalars: ClassVar[tuple[str, ...]] = ("u",)

    coefficient: Material | Tensor

    def __post_init__(self) -> None:
        if self.tensor and self.p != 2:
            raise InputError("--p does not go with a tensor for --coefficient. Leave one out.")

    @classmethod
    def of(cls, statement: Statement, domain: Domain) -> Self:
        if not 1 < statement.p < inf:
            raise InputError(f"--p is {statement.p:g}. It must be a finite number above 1.")
        coefficient: Material | Tensor
        if any(is_matrix(text) for _, text in statement.coefficient):
            axes = domain.mesh.frame.axes
            sizes = range(np.flatnonzero(axes.any(axis=0))[-1] + 1, axes.shape[1] + 1)
            coefficient = Tensor.of("coefficient", statement, domain, sizes, ": a row for each coordinate")
        else:
            coefficient = Material.of("coefficient", statement.coefficient, domain, statement.values)
        return cls(coefficient=coefficient, p=statement.p, **common_materials(statement, domain))

    def energy(self, u: Array) -> Form:
        if self.tensor:
            return sum((integral(gradient, self.moduli) for gradient in grad(u)), Form(()))
        return integral(grad(u), self.moduli)

    def moduli(self, points: Points) -> Array:
        """(1, point). A subclass may give (axis, point), or a tensor (axis, axis, point)."""
        if self.tensor:  # from the user's axes to the mesh's
            axes = points.mesh.frame.axes[:, : len(self.tensor)]
            return np.tensordot(axes, axes @ self.tensor.at(points), 1)
        return self.coefficient.at(points)[None] ** (2 / self.p)
