"""What the boundary conditions ask of a field on a mesh: some values are zero, and some equal others."""

from dataclasses import dataclass, field

import numpy as np

from basisgen.mesh.domain import Domain
from basisgen.mesh.mesh import Mesh, linked
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Constraints:
    held: Array  # (cell, facet, component or 1): true where that component is zero
    # (2, pair): facets on which the field is the same, vertex for vertex, as flat indices into (cell, facet)
    ties: Array = field(default_factory=lambda: np.zeros((2, 0), dtype=int))

    @staticmethod
    def of(statement: Statement, domain: Domain, mesh: Mesh) -> "Constraints":
        """On the domain's mesh or a refinement of it. A named group overrides `all`."""
        dirichlet, neumann = statement.dirichlet, statement.neumann
        held, freed = (
            np.isin(mesh.facets, domain.labels([n for n in names if n != "all"], mesh.dimension - 1))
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
                raise InputError(f"--{flag} {', '.join(names)} is not on the boundary of {domain.name}.")
        robin = [group for group, _ in statement.robin]
        sprung = np.isin(mesh.facets, domain.labels([n for n in robin if n != "all"], mesh.dimension - 1))
        if (sprung & (held | freed)).any() or ("all" in robin and "all" in (*dirichlet, *neumann)):
            raise InputError(
                "--robin and another option name the same piece of boundary. Give it to one only."
            )
        freed |= sprung
        rest = "all" in dirichlet or not (dirichlet or "all" in (*neumann, *robin))
        return Constraints((held | (mesh.boundary & ~freed & rest))[..., None])

    @property
    def fixed(self) -> Array:
        """(cell, facet): where every component is zero."""
        return np.all(self.held, axis=2)

    @property
    def scalar(self) -> "Constraints":
        """For a scalar that is zero where the whole field is."""
        return Constraints(self.fixed[..., None], self.ties)

    def numbering(self, functions: Array, on_facet: Array, components: int) -> Array:
        """(distinct function + 1, component): the free unknown that each follows, or −1 where it is zero.

        `functions` numbers a space's (cell, shape function), with −1 for one that the cell leaves out, which
        the last row serves. `on_facet` is true for the (facet, shape function) that do not vanish there.
        """
        classes = np.arange(functions.max() + 2)
        if self.ties.size:
            cells, facets = np.divmod(self.ties, len(on_facet))
            columns = np.nonzero(on_facet)[1].reshape(len(on_facet), -1)
            pairs = functions[cells[..., None], columns[facets]].reshape(2, -1) % len(classes)
            classes = linked(len(classes), *pairs)
        free = np.ones((classes.max() + 1, self.held.shape[2]), dtype=bool)
        for column, held in zip(free.T, np.moveaxis(self.held, 2, 0), strict=True):
            column[classes[np.append(functions[held @ on_facet], -1)]] = False
        free = np.broadcast_to(free, (len(free), components))
        return np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)[classes]
