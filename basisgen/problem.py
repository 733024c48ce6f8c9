"""An eigenproblem: a domain, an operator and the fixed boundary."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from basisgen.arrays import Array
from basisgen.errors import InputError
from basisgen.geometry.domain import Domain
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import in_every_cell
from basisgen.geometry.singular import Ridges, ridges
from basisgen.interfaces import parts
from basisgen.operators import Operator, operator_for
from basisgen.statement import Statement


@dataclass(frozen=True, eq=False)
class Problem:
    domain: Domain
    statement: Statement

    @cached_property
    def operator(self) -> Operator:
        return operator_for(self.statement, self.domain)

    def fixed(self, mesh: Mesh) -> Array:
        """(cell, facet) of the domain's mesh or a refinement of it. A named group overrides `all`."""
        dirichlet, neumann = self.statement.dirichlet, self.statement.neumann
        held, freed = (
            np.isin(mesh.facets, self.domain.labels([n for n in names if n != "all"], mesh.dimension - 1))
            for names in (dirichlet, neumann)
        )
        if (held & freed).any() or ("all" in dirichlet and "all" in neumann):
            raise InputError(
                "--dirichlet and --neumann name the same piece of boundary. Give it to one only."
            )
        for flag, names, facets in (
            ("dirichlet", dirichlet, held),
            ("neumann", neumann, freed & mesh.boundary),
        ):
            if set(names) - {"all"} and not facets.any():
                raise InputError(f"--{flag} {', '.join(names)} is not on the boundary of {self.domain.name}.")
        rest = "all" in dirichlet or not (dirichlet or "all" in neumann)
        return held | (mesh.boundary & ~freed & rest)

    def anchored(self, mesh: Mesh) -> Array:
        """(piece,): whether any of it is fixed."""
        return np.bincount(mesh.pieces, self.fixed(mesh).any(axis=1)) > 0

    @cached_property
    def rigid_modes(self) -> int:
        """How many motions strain nothing: each loose piece's shifts, and the turns that no strain sees."""
        strain = self.operator.strain(self.domain.mesh.axes)
        turns = strain[0].size - np.linalg.matrix_rank(strain.reshape(len(strain), -1))
        return int((~self.anchored(self.domain.mesh)).sum() * (self.operator.components + turns))

    @property
    def known_zeros(self) -> int:
        """How many eigenvalues must be zero."""
        return self.rigid_modes * (self.operator.potential is None)

    def ridges(self, mesh: Mesh) -> Ridges:
        """Where the modes may be singular. A vector field is rougher at a corner than a scalar one."""
        numbers = self.material_numbers(mesh)
        for material in self.operator.materials:
            if material.varies and material.name not in ("density", "potential"):
                numbers = np.unique(numbers * len(mesh.cells) + parts(material, mesh), return_inverse=True)[1]
        centres = in_every_cell(mesh, np.full((1, mesh.dimension + 1), 1 / (mesh.dimension + 1)))
        stiffness = self.operator.softest(centres) if numbers.any() else None
        return ridges(mesh, self.fixed(mesh), numbers, stiffness, self.operator.components > 1)

    def material_numbers(self, mesh: Mesh) -> Array:
        """(cell,): equal where the regions have the same materials."""
        labels, index = np.unique(mesh.regions, return_inverse=True)
        texts = [
            "|".join(m.regions.get(label, m.default).text for m in self.operator.materials)
            for label in labels
        ]
        return np.unique(texts, return_inverse=True)[1][index]
