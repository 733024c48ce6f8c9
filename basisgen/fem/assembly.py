"""An eigenproblem's forms as matrices on a finite-element space."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from basisgen.fem.affine import Affine
from basisgen.fem.mixed import MixedSpace
from basisgen.fem.space import Batch, Space
from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, Quadrature, quadrature
from basisgen.numerics.cholesky import Cholesky
from basisgen.numerics.matrices import CellMatrices, add_copies
from basisgen.numerics.multigrid import Multigrid
from basisgen.operators import Operator
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.forms import Form, Term, root_of, times, unknown
from basisgen.support import limits
from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import in_parallel


@dataclass(frozen=True, eq=False)
class System:
    """The pencil (K, M)."""

    space: Space
    stiffness: CellMatrices
    mass: CellMatrices
    _factors: dict[float, Cholesky] = field(default_factory=dict, init=False)
    _multigrids: dict[float, Multigrid] = field(default_factory=dict, init=False)

    @staticmethod
    def of(space: Space, stiffness: Array, mass: Array) -> "System":
        """From arrays (cell, node × component, node × component)."""
        return System(space, CellMatrices.of(stiffness), CellMatrices.of(mass))

    @property
    def size(self) -> int:
        return self.space.size

    def times_mass(self, vectors: Array) -> Array:
        return self.mass_operator @ vectors

    @cached_property
    def mass_operator(self) -> Any:
        return self.space.operator(self.mass)

    def shifted(self, shift: float) -> CellMatrices:
        return self.stiffness.plus(shift, self.mass) if shift else self.stiffness

    def factor(self, shift: float) -> Cholesky:
        """Of K + shift·M. The last one is kept."""
        if shift not in self._factors:
            factor = Cholesky(self.space.connectivity, self.space.on_unknowns(self.shifted(shift)))
            self._factors.clear()
            self._factors[shift] = factor
        return self._factors[shift]

    def solver(self, shift: float) -> Cholesky | Multigrid:
        """The factor, or multigrid for a solid of linear elements whose factor would not fit."""
        if not needs_multigrid(space := self.space):
            return self.factor(shift)
        if shift not in self._multigrids:
            self._multigrids.clear()
            matrix = space.sparse(space.on_unknowns(self.shifted(shift)))
            self._multigrids[shift] = Multigrid(matrix, space.rigid_motions())
        return self._multigrids[shift]


def needs_multigrid(space: Space) -> bool:
    return (space.mesh.dimension, space.order) == (3, 1) and space.size > limits.FACTORED_UNKNOWNS


def rule_for(space: Space, operator: Operator, order: int | None = None) -> Quadrature:
    """Exact on straight cells of constant material, for this order or else the space's.

    Curved cells get two degrees more, unless their order is mixed and high: those hold little in the top one.
    """
    order = order or space.order
    curved = space.mesh.order > 1 and not (isinstance(space, MixedSpace) and order > 4)
    return quadrature(space.mesh, 2 * order + 2 * (curved or operator.varies))


def assemble(
    space: Space, problem: Eigenproblem, rule: Quadrature | None = None, energy: Form | None = None
) -> System:
    """The problem's energy, or this one in its place, and its mass."""
    operator, stiffness, mass = problem.operator, [], []
    copies = space.components if all(_is_plain(term, space.mesh) for term in problem.mass.terms) else 1
    for batch in space.batches:
        # A varying material's share of the error is found for the space's one rule.
        own = rule_for(space, operator, None if operator.varies else batch.order) if rule is None else rule
        matrices = _cell_matrices(
            batch,
            own.take(batch.cells),
            (energy or problem.energy, space.components),
            (problem.mass, space.components // copies),
        )
        stiffness.append((batch.cells, matrices[0]))
        mass.append((batch.cells, matrices[1]))
    return System(space, CellMatrices(stiffness), CellMatrices(mass, copies))


def _is_plain(term: Term, mesh: Mesh) -> bool:
    """Whether it is ∫ w u·v, which is the same matrix for each component."""
    if not np.array_equal(term.strain, unknown(term.strain.shape[1], mesh.axes)):
        return False
    return (
        term.weight(Points(mesh, np.zeros(1, dtype=int), simplex.rule(mesh.dimension, 2)[0][None])).ndim == 1
    )


def _cell_matrices(batch: Batch, rule: Quadrature, *forms: tuple[Form, int]) -> list[Array]:
    """(cell, node × component, node × component) for each form, with that many components."""
    nodes = len(batch.functions)
    results = [np.zeros((len(rule.cells), nodes * components, nodes * components)) for _, components in forms]
    table = _table(rule, batch)

    def fill(block: slice) -> None:
        cells = rule.take(block)
        for result, (form, _) in zip(results, forms, strict=True):
            for term in form.terms:
                for part in term.rules(cells):
                    if part is cells:
                        add_copies(result[block], _term_matrices(term, part, table))
                    else:
                        own = np.searchsorted(rule.cells, part.cells)
                        result[own] = add_copies(result[own], _term_matrices(term, part, _table(part, batch)))

    in_parallel(fill, [*blocks(len(rule.cells), rule.each * rule.mesh.axes * len(results[0][0]), 500_000)])
    return results


def _table(rule: Quadrature, batch: Batch) -> Array:
    """(point, 1 + reference axis, function): the shape functions and their derivatives."""
    jets = np.concatenate(
        [rule.shapes(batch.order)[0][:, None], rule.shape_gradients(batch.order)[0]], axis=1
    )
    return jets @ batch.functions


def _term_matrices(term: Term, rule: Quadrature, table: Array) -> Array:
    """For one component alone, if the term is plain."""
    whole = term.weight(rule)
    weight, count, components = rule.by_cell(whole), len(rule.cells), term.strain.shape[1]
    if affine := _affine(term, rule, table, weight):
        return affine.matrices()
    if weight.ndim == 2 and np.array_equal(term.strain, unknown(components, rule.mesh.axes)):
        return (table[:, 0].T * (weight * rule.by_cell(rule.weights))[:, None]) @ table[:, 0]
    if components > 1 and not term.has_values and (weight == weight[..., :1]).all():
        return _from_gradients(rule, table[:, 1:], term.strain[..., 1:], np.atleast_2d(weight[..., 0]))
    # The strains of each component's shape functions, as a map from their values and reference derivatives.
    mapping = np.tensordot(rule.inverse, term.strain[..., 1:], (3, 2)).reshape(
        len(rule), -1, *term.strain.shape[:2]
    )
    if term.has_values:
        mapping = np.insert(mapping, 0, term.strain[..., 0], axis=1)
    root, signs = root_of(whole)
    mapping = times(root * np.sqrt(rule.weights), mapping.transpose(3, 1, 2, 0)).transpose(3, 2, 0, 1)
    strains = mapping.reshape(count, rule.each, -1, mapping.shape[3]) @ table[:, 1 - term.has_values :]
    strains = strains.reshape(count, -1, components, table.shape[2]).swapaxes(2, 3)
    strains = strains.reshape(count, -1, table.shape[2] * components)
    signed = (
        strains
        if signs is None
        else strains * rule.by_cell(signs).repeat(len(term.strain), axis=1)[..., None]
    )
    return strains.swapaxes(1, 2) @ signed


def _affine(term: Term, rule: Quadrature, table: Array, weight: Array) -> Affine | None:
    """`weight` is (…, cell, point in the cell)."""
    if rule.mesh.order > 1 or term.over is not None or (weight != weight[..., :1]).any():
        return None
    strain = unknown(1, rule.mesh.axes) if _is_plain(term, rule.mesh) else term.strain
    return Affine.of(rule, table, strain, np.atleast_2d(weight[..., 0]))


def affine_terms(space: Space, form: Form) -> list[Affine]:
    """The form on a space of one order; none unless every term is of that kind."""
    rule, probes = quadrature(space.mesh, 2 * space.order), quadrature(space.mesh, 2)
    table = _table(rule, space.batches[0])
    terms = [_affine(term, rule, table, probes.by_cell(term.weight(probes))) for term in form.terms]
    return [term for term in terms if term] * all(terms)


def _from_gradients(rule: Quadrature, slopes: Array, strain: Array, weight: Array) -> Array:
    """The same in a sixth of the work, where the weight is constant in each cell and can enter last."""
    count, (_, components, axes), nodes = len(rule.cells), strain.shape, slopes.shape[2]
    scaled = rule.inverse.swapaxes(2, 3) * np.sqrt(rule.weights).reshape(count, -1, 1, 1)
    gradients = (scaled @ slopes).reshape(count, rule.each, -1)
    products = (gradients.swapaxes(1, 2) @ gradients).reshape(count, axes, nodes, axes, nodes)
    tensor = np.einsum("kia,jbkc->cijab", strain, times(weight, strain.transpose(1, 2, 0)[..., None]))
    result = tensor.reshape(count, -1, axes**2) @ products.swapaxes(2, 3).reshape(count, axes**2, -1)
    result = result.reshape(count, components, components, nodes, nodes)
    return result.transpose(0, 3, 1, 4, 2).reshape(count, nodes * components, -1)
