"""An eigenproblem: energy(u, v) = λ mass(u, v) for every v that meets the constraints."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space

from basisgen.mesh.domain import Domain
from basisgen.mesh.fields import Field, Sampled, flat
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, Quadrature, in_every_cell, quadrature
from basisgen.mesh.singular import Ridges, ridges
from basisgen.problem.constraints import Constraints
from basisgen.problem.forms import Form, Term, grad, integral, unknown
from basisgen.problem.materials import parts
from basisgen.problem.operator import Operator
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

FEW_CELLS = 1000  # up to here, a mesh can afford layers at every corner of an array's jumps
MOST_MATERIALS = 16  # an array by cell with more distinct values samples one graded material


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """`operators.eigenproblem` makes one. Solvers read its forms and constraints, not its operator's name."""

    domain: Domain
    statement: Statement
    operator: Operator

    @cached_property
    def energy(self) -> Form:
        operator, u = self.operator, self._unknown
        if hasattr(operator, "strain"):  # the short way to state one: see docs/architecture.md
            own = integral(np.tensordot(operator.strain(self.domain.mesh.axes), grad(u), 2), operator.moduli)  # type: ignore[attr-defined]
        else:
            own = operator.energy(u)
        return own if operator.potential is None else own + integral(u, operator.potential.at)

    @cached_property
    def mass(self) -> Form:
        form = self.operator.mass(self._unknown)
        if any(term.over or term.has_gradients for term in form.terms):  # see docs/architecture.md
            raise InputError("A mass may hold only the field's values, and only over the cells.")
        return form

    @property
    def _unknown(self) -> Array:
        return unknown(self.operator.components, self.domain.mesh.axes)

    @property
    def identity(self) -> list[Any]:
        """What a checkpoint must match."""
        return [self.domain.sha256, self.statement.to_json()]

    def constraints(self, mesh: Mesh) -> Constraints:
        """On the domain's mesh or a refinement of it."""
        return Constraints.of(self.statement, self.domain, mesh)

    def fixed(self, mesh: Mesh) -> Array:
        """(cell, facet)"""
        return self.constraints(mesh).fixed

    def altered(self, **fields: Any) -> "Eigenproblem":
        """With other materials, or another p, in its operator."""
        return replace(self, operator=replace(self.operator, **fields))

    def pencil(self, field: Field, rule: Quadrature) -> tuple[Array, Array]:
        """The energy and the mass between the field's functions."""
        field = Sampled.of(field, rule)
        return self.energy.gram(field, rule), self.mass.gram(field, rule)

    def inertia(self, points: Points, values: Array) -> Array:
        """The sources f of these (function, component, point), with mass(u, v) = ∫ f·v. Usually ρ u."""
        return self.mass.apply(points, values, np.zeros(0))[0]

    @property
    def has_plain_mass(self) -> bool:
        """Whether it is ∫ ρ u·v."""
        return type(self.operator).mass is Operator.mass

    def only_term(self, asker: str) -> Term:
        """The stiffness, for an `asker` that needs ∫ (sᵀ W s)^(p/2) + V |u|^p over ∫ ρ |u|^p, s from ∇u."""
        first, *others = self.energy.terms
        plain = len(others) == (self.operator.potential is not None) and self.has_plain_mass
        if not plain or first.has_values or first.over:
            raise InputError(
                f"{asker} needs an energy of one term in the gradient, and the usual mass. "
                f"The operator {self.statement.operator} has more: leave {asker} out."
            )
        return first

    def softest(self, points: Points) -> Array:
        """(point,): the energy of the slowest short plane wave of unit wavenumber and amplitude.

        Unless it is one scalar term, only waves that run and swing along the axes are compared.
        """
        terms = self.energy.stiffness.terms
        if self.operator.components == len(terms) == 1:
            mean, stretch = terms[0].stretched(points)
            return mean if stretch is None else mean * np.linalg.svdvals(stretch.T)[:, -1] ** 2
        total = np.zeros((1, len(points)))
        for term in terms:
            waves, weight = flat(term.strain[..., 1:]), term.moduli(points)
            if weight.ndim == 3:
                total = total + np.einsum("kw,klp,lw->wp", waves, weight, waves)
            else:
                total = total + waves.T**2 @ np.broadcast_to(weight, (len(waves), len(points)))
        return total.min(axis=0)

    def usual_eigenvalue(self, rule: Quadrature) -> float:
        """The order of the low eigenvalues without a potential: least modulus / (density × diameter²)."""
        weights = [term.moduli(rule) for term in self.energy.stiffness.terms]
        moduli = np.vstack([weight if weight.ndim == 2 else weight.diagonal().T for weight in weights])
        with np.errstate(over="ignore"):
            return float((moduli / self.operator.density.at(rule)).min()) / rule.mesh.diameter**2

    def anchored(self, mesh: Mesh) -> Array:
        """(piece,): whether any of it is fixed."""
        return np.bincount(mesh.pieces, self.fixed(mesh).any(axis=1)) > 0

    @cached_property
    def motions(self) -> Array:
        """(motion, component, 1 + axis): the fields a + B·x that strain nothing, x as in `network_inputs`."""
        mesh = self.domain.mesh
        strain = np.concatenate([term.strain for term in self.energy.stiffness.terms])
        sloping = grad(np.where(np.arange(1 + mesh.axes), 0, strain))  # a strain's values must not vary
        rows = np.vstack([flat(strain / [1, *[mesh.unit] * mesh.axes]), sloping.reshape(-1, strain[0].size)])
        return null_space(rows).T.reshape(-1, *strain.shape[1:])

    @cached_property
    def rigid_modes(self) -> int:
        """How many motions of the loose pieces strain nothing, and move no component that is held."""
        mesh, motions = self.domain.mesh, self.motions
        loose, held = ~self.anchored(mesh), self.constraints(mesh).held
        count = int(loose.sum()) * len(motions)
        for piece in np.unique(mesh.pieces[held.any(axis=(1, 2)) & loose[mesh.pieces]]):
            cells, facets, components = np.nonzero(held & (mesh.pieces == piece)[:, None, None])
            corners = np.insert((mesh.corners[cells] - mesh.bounds.mean(axis=0)) / mesh.unit, 0, 1, axis=2)
            moved = np.einsum("mha,hva->hvm", motions[:, components], corners)
            count -= int(np.linalg.matrix_rank(moved[facets[:, None] != np.arange(mesh.dimension + 1)]))
        return count

    @property
    def zeros_are_known(self) -> bool:
        """Whether rigid modes are its zero eigenvalues. A potential or a spring may move any onto zero."""
        return len(self.energy.terms) == len(self.energy.stiffness.terms) and len(self.motions) > 0

    @property
    def known_zeros(self) -> int:
        return self.rigid_modes * self.zeros_are_known

    def ridges(self, mesh: Mesh) -> Ridges:
        """Where the modes may be singular. A vector field is rougher at a corner than a scalar one."""
        numbers = self.material_numbers(mesh)
        for material in self.operator.materials:
            coarse = material.tables and len(self.domain.mesh.cells) <= FEW_CELLS
            if (material.varies or coarse) and material.name not in ("density", "potential"):
                numbers = np.unique(numbers * len(mesh.cells) + parts(material, mesh), return_inverse=True)[1]
        centres = in_every_cell(mesh, np.full((1, mesh.dimension + 1), 1 / (mesh.dimension + 1)))
        stiffness = self.softest(centres) if numbers.any() else None
        return ridges(mesh, self.fixed(mesh), numbers, stiffness, self.operator.components > 1)

    def material_numbers(self, mesh: Mesh) -> Array:
        """(cell,): equal where the regions have the same materials."""
        labels, index = np.unique(mesh.regions, return_inverse=True)
        texts = [
            "|".join(m.regions.get(label, m.default).text for m in self.operator.materials)
            for label in labels
        ]
        numbers = np.unique(texts, return_inverse=True)[1][index]
        for material in self.operator.materials:
            if any(
                table.shape[1] == 1 and len(np.unique(table)) <= MOST_MATERIALS for table in material.tables
            ):
                values = np.unique(material.unchecked(quadrature(mesh, 1)), return_inverse=True)[1]
                numbers = np.unique(numbers * MOST_MATERIALS + values, return_inverse=True)[1]
        return numbers
