"""An eigenproblem: energy(u, v) = λ mass(u, v) for every v that meets the constraints."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import null_space

from basisgen.expressions.evaluation import evaluate
from basisgen.mesh import simplex
from basisgen.mesh.domain import Domain
from basisgen.mesh.fields import Field, Sampled, flat
from basisgen.mesh.joins import Join, find_joins, tied_points
from basisgen.mesh.mesh import Mesh, linked
from basisgen.mesh.quadrature import Points, Quadrature, in_every_cell, network_inputs, on_facets, quadrature
from basisgen.mesh.singular import Ridges, ridges
from basisgen.mesh.walls import KINK
from basisgen.mesh.wrapping import UNWRAPPED, Wrapping
from basisgen.problem.constraints import Constraints
from basisgen.problem.forms import Form, Term, grad, integral, unknown
from basisgen.problem.materials import parts
from basisgen.problem.operator import Operator
from basisgen.problem.springs import Spring, springs
from basisgen.problem.statement import Statement
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

STILL = 1e-7  # of a motion's size: what a wall may see of it …
BY_DISTORTION = 100  # … and for each unit of the shape's error, as normals are rougher than walls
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
        return self.body_energy + self.spring_energy

    @cached_property
    def body_energy(self) -> Form:
        operator, u = self.operator, self._unknown
        if hasattr(operator, "strain"):  # the short way to state one: see docs/architecture.md
            own = integral(np.tensordot(operator.strain(self.domain.mesh.axes), grad(u), 2), operator.moduli)  # type: ignore[attr-defined]
        else:
            own = operator.energy(u)
        if operator.potential is not None:
            own += integral(operator.displacement(u), operator.potential.at)
        return own

    @cached_property
    def springs(self) -> tuple[Spring, ...]:
        return springs(self.statement, self.domain)

    @cached_property
    def spring_energy(self) -> Form:
        moved = self.operator.displacement(self._unknown)
        return sum((integral(moved, spring.at, over=spring.facets) for spring in self.springs), Form(()))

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

    @cached_property
    def joins(self) -> list[Join]:
        return find_joins(self.domain, self.statement.periodic)

    @cached_property
    def wrapping(self) -> Wrapping | None:
        """The coordinates that a network takes on a periodic domain, if there are any."""
        return Wrapping.of(self.domain.mesh, self.joins) if self.joins else None

    @property
    def suits_network(self) -> bool:
        return not self.joins or self.wrapping is not None

    def network_axes(self) -> int:
        """How many coordinates a network takes. Refuses periodic walls on which none repeat."""
        if not self.suits_network:
            raise InputError(f"There is no network for this --periodic: {UNWRAPPED}. Use --method fem.")
        return self.wrapping.size if self.wrapping else self.domain.mesh.axes

    def constraints(self, mesh: Mesh) -> Constraints:
        """On the domain's mesh or a refinement of it."""
        return Constraints.of(self.statement, self.domain, mesh, self.operator, self.joins)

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

    def masses(self, points: Points) -> Array:
        """(point, component, component): M, with mass(u, v) = ∫ u·M v. Usually ρ times the identity."""
        count = self.operator.components
        return self.inertia(points, np.broadcast_to(np.eye(count)[..., None], (count, count, len(points)))).T

    @property
    def has_plain_mass(self) -> bool:
        """Whether it is ∫ ρ u·v."""
        return type(self.operator).mass is Operator.mass

    def only_term(self, asker: str) -> Term:
        """The stiffness, for an `asker` that needs ∫ (sᵀ W s)^(p/2) + V |u|^p over ∫ ρ |u|^p, s from ∇u."""
        first, *others = self.energy.terms
        plain = len(others) == (self.operator.potential is not None) and self.has_plain_mass
        if not plain or first.has_values or first.over:
            culprit = "--robin" if self.springs else f"The operator {self.statement.operator}"
            raise InputError(
                f"{asker} needs an energy of one term in the gradient, and the usual mass. "
                f"{culprit} brings more: leave {asker} out."
            )
        return first

    def softest(self, points: Points) -> Array:
        """(point,): the energy of the slowest short plane wave of unit wavenumber and amplitude.

        Unless it is one scalar term, only waves that run and swing along the axes are compared.
        """
        if self.operator.bends:
            return self.operator.wave_modulus(points)
        terms = self.energy.stiffness.terms
        if self.operator.tensor:
            return np.linalg.eigvalsh(terms[0].weight(points).T)[:, 0]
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
        moduli = self.softest(rule) if self.operator.bends else moduli
        with np.errstate(over="ignore"):
            return float((moduli / self.operator.density.at(rule)).min()) / rule.mesh.diameter**2

    def anchored(self, mesh: Mesh) -> Array:
        """(piece,): whether any of it is fixed, or of a piece that periodic walls join it to."""
        bodies = linked(mesh.pieces.max() + 1, *mesh.pieces[mesh.ties.cells])
        return (np.bincount(bodies[mesh.pieces], self.fixed(mesh).any(axis=1)) > 0)[bodies]

    @cached_property
    def motions(self) -> Array:
        """(motion, component, 1 + axis): the fields a + B·x that strain nothing, x as in `network_inputs`."""
        mesh = self.domain.mesh
        strain = np.concatenate([term.strain for term in self.energy.stiffness.terms])
        sloping = grad(np.where(np.arange(1 + mesh.axes), 0, strain))  # a strain's values must not vary
        rows = np.vstack([flat(strain / [1, *[mesh.unit] * mesh.axes]), sloping.reshape(-1, strain[0].size)])
        return null_space(rows).T.reshape(-1, *strain.shape[1:])

    def free_motions(self, mesh: Mesh) -> Array:
        """(rigid mode, piece, one of `motions`): their combinations that meet the constraints."""
        motions = self.motions
        constraints, loose = self.constraints(mesh), ~self.anchored(mesh)

        def moved(points: Points) -> Array:
            """(cell, point, component, piece × motion)"""
            inputs = np.insert(network_inputs(points)[0], 0, 1, axis=1).reshape(
                len(points.cells), points.each, -1
            )
            own = mesh.pieces[points.cells, None] == np.flatnonzero(loose)
            values = np.einsum("cb,mka,cpa->cpkbm", own, motions, inputs)
            return values.reshape(*values.shape[:3], -1)

        rows, count = [], loose.sum() * len(motions)
        if count and constraints.held.any():
            points = on_facets(mesh, constraints.held, 4)
            rows.append(constraints.projectors(points, np.nonzero(constraints.held)[1]) @ moved(points))
        if count and len(mesh.twins):
            first, second = map(moved, tied_points(mesh, simplex.rule(mesh.dimension - 1, 4)[0]))
            rows.append(constraints.tie_turns(motions.shape[1])[:, None] @ first - second)
        kept = np.eye(count)
        if rows:
            gaps = np.vstack([each.reshape(-1, count) / np.sqrt(each[..., 0, 0].size) for each in rows])
            _, sizes, kept = np.linalg.svd(np.vstack([gaps, 0 * kept]), full_matrices=False)
            rough = constraints.roughness * (mesh.order > 1)
            kept = kept[sizes < STILL + min(BY_DISTORTION * mesh.distortion.max() + rough, KINK)]
        result = np.zeros((len(kept), len(loose), len(motions)))
        result[:, loose] = kept.reshape(len(kept), loose.sum(), len(motions))
        return result

    @cached_property
    def rigid_modes(self) -> int:
        """How many motions strain nothing, and meet the constraints."""
        if self.statement.hold or self.statement.periodic:
            return len(self.free_motions(self.domain.mesh))
        return int((~self.anchored(self.domain.mesh)).sum()) * len(self.motions)

    @property
    def zeros_are_known(self) -> bool:
        """Whether rigid modes are its zero eigenvalues. A potential or a spring may move any onto zero."""
        return len(self.energy.terms) == len(self.energy.stiffness.terms) and len(self.motions) > 0

    @property
    def known_zeros(self) -> int:
        return self.rigid_modes * self.zeros_are_known

    def ridges(self, mesh: Mesh) -> Ridges:
        """Where the modes may be singular. A vector field is rougher at a corner than a scalar one."""
        numbers = self.part_numbers(mesh)
        centres = in_every_cell(mesh, np.full((1, mesh.dimension + 1), 1 / (mesh.dimension + 1)))
        stiffness = self.softest(centres) if numbers.any() else None
        own, vector = self.constraints(mesh).supports, self.operator.components > 1
        # From a distance a stiff spring is a fixed boundary, and any spring is rough where it ends.
        variants = [
            own,
            *(own._replace(kinds=own.kinds + (f & (own.kinds == 0))) for f in self._sprung(mesh)),
        ]
        # One change of coordinates makes a scalar's tensor isotropic. For a solid's it is a second guess.
        metrics = [None] if not self.operator.tensor else [self._metric, None] if vector else [self._metric]
        if self.operator.tensor and stiffness is not None:
            stiffness = np.linalg.det(self._metric(centres)) ** (1 / mesh.axes)
        guesses = [
            ridges(mesh, v, numbers, stiffness, vector, metric) for v in variants for metric in metrics
        ]
        return Ridges.least(guesses)

    def _metric(self, points: Points) -> Array:
        """(point, axis, axis): an anisotropic stiffness against a gradient, summed over the components."""
        term = self.energy.stiffness.terms[0]
        pairs = np.einsum("kca,lcb->klab", term.strain[..., 1:], term.strain[..., 1:])
        return np.tensordot(term.weight(points), pairs, ((0, 1), (0, 1)))

    def _sprung(self, mesh: Mesh) -> Iterator[Array]:
        """(cell, facet): those of each spring, and of one side of each of its jumps."""
        for spring in self.springs:
            yield (facets := spring.facets(mesh))
            for switch in spring.switches:
                side = facets.copy()
                side[facets] = evaluate(switch, on_facets(mesh, facets, 1).coordinates) > 0
                yield side

    def part_numbers(self, mesh: Mesh) -> Array:
        """(cell,): equal where no change of region, and no jump in a modulus, parts the cells."""
        numbers = self.material_numbers(mesh)
        for material in self.operator.materials:
            coarse = material.tables and len(self.domain.mesh.cells) <= FEW_CELLS
            if (material.varies or coarse) and material.name not in ("density", "potential"):
                numbers = np.unique(numbers * len(mesh.cells) + parts(material, mesh), return_inverse=True)[1]
        return numbers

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
