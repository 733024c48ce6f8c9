"""Data that a rule can integrate against the modes, however rough the data are.

The stored rule was made for the modes, and knows nothing of a jump or a spike in a source. Such data are
integrated adaptively, and replaced on the cells concerned by the polynomial with the same moments.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from basisgen.arrays import Array, blocks
from basisgen.geometry import simplex
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import Quadrature, Sites
from basisgen.geometry.refine import Refinement
from galerkin.data.cellwise import fit, highest_order, in_parents, inherit, reference_mass

TOLERANCE = 1e-9  # over ∫|f|
BUDGET = 250_000  # points; a twentieth of them search the domain evenly
Function = Callable[[Sites], Array]  # -> (component, point)


@dataclass(frozen=True, eq=False)
class Resolved:
    function: Function | None
    cells: Array  # where a polynomial stands in for the function
    order: int
    polynomials: Array  # (component, cell, node), of the function times the cell's measure
    error: float = 0.0  # of its integral, estimated, over ∫|f|

    @staticmethod
    def of_values(values: Array, rule: Quadrature) -> "Resolved":
        """From (component, point) values on the rule."""
        order = highest_order(rule)
        return Resolved(None, rule.cells, order, fit(values * rule.measure.ravel(), rule, order))

    @staticmethod
    def smooth(function: Function) -> "Resolved":
        return Resolved(function, np.empty(0, dtype=int), 1, np.empty(0))

    @staticmethod
    def of(function: Function, rule: Quadrature, budget: int = BUDGET) -> "Resolved":
        mesh, order = rule.mesh, highest_order(rule)
        patches, defects, error = _defects(function, rule, budget)
        rough = defects > 10 * TOLERANCE / len(defects)
        patches = patches.take(rough[patches.cells])
        moments = np.zeros(
            (len(mesh.cells), patches.masses.shape[1], len(simplex.lattice(mesh.dimension, order)))
        )
        for block in blocks(len(patches.cells), patches.places.shape[1] * moments.shape[2], 300_000):
            shapes = Sites(mesh, patches.cells[block], patches.places[block]).shapes(order)
            np.add.at(moments, patches.cells[block], patches.masses[block] @ shapes)
        polynomials = moments[rough].swapaxes(0, 1) @ np.linalg.inv(reference_mass(mesh.dimension, order))
        return Resolved(function, np.flatnonzero(rough), order, polynomials, error)

    def on(self, refinement: Refinement, rule: Quadrature, budget: int = BUDGET) -> "Resolved":
        """The same data for a rule on a refinement of the mesh."""
        if self.function is not None:
            return Resolved.of(self.function, rule, budget) if len(self.cells) else self
        parents = in_parents(refinement, rule.barycentric[0])
        values = inherit(self.polynomials, self.order, parents) / parents.measure
        return Resolved.of_values(values.reshape(len(values), -1), rule)

    def at(self, rule: Quadrature) -> Array:
        """(component, point)"""
        if not len(self.cells) and self.function is not None:
            return self.function(rule)
        patched = self.polynomials @ rule.shapes(self.order)[0].T / rule.measure[self.cells]
        if self.function is None:
            return patched.reshape(len(patched), -1)
        values = self.function(rule).reshape(len(patched), -1, rule.each)
        values[:, self.cells] = patched
        return values.reshape(len(values), -1)


def _defects(function: Function, rule: Quadrature, budget: int) -> tuple["Patches", Array, float]:
    """An adaptive rule, the plain rule's error on each cell, and the adaptive one's own; both over ∫|f|."""
    degree = max(rule.degree, 6) if rule.mesh.dimension < 3 else min(max(rule.degree, 6), 10)
    count, size = rule.mesh.cells.shape
    whole = np.arange(count), np.tile(np.eye(size), (count, 1, 1))
    patches, error = adapt(function, rule.mesh, degree, *whole, budget // 20, budget)
    defects = -Patches.at(function, rule.mesh, rule.degree, *whole).moments
    np.add.at(defects, patches.cells, patches.moments)
    return patches, np.abs(defects).max(axis=(1, 2)) / (np.abs(patches.masses).sum() or 1), error


@dataclass(frozen=True, eq=False)
class Patches:
    """Simplices inside cells or on their facets, each with a rule."""

    cells: Array  # (patch,)
    corners: Array  # (patch, vertex, cell's vertex)
    places: Array  # (patch, point, cell's vertex)
    masses: Array  # (patch, component, point): the function times the weight

    @staticmethod
    def at(function: Function, mesh: Mesh, degree: int, cells: Array, corners: Array) -> "Patches":
        places, shares = patch_rule(corners, degree)
        masses = []
        for block in blocks(len(cells), places.shape[1] * mesh.nodes.shape[1], 300_000):
            sites = Sites(mesh, cells[block], places[block])
            values = function(sites).reshape(-1, *sites.measure.shape)
            masses.append((values * sites.measure * shares[block]).swapaxes(0, 1))
        return Patches(cells, corners, places, np.concatenate(masses))

    @property
    def moments(self) -> Array:
        """(patch, component, test): against a few polynomials, so that no symmetry hides an error."""
        return self.masses @ np.concatenate([self.places, self.places**3], axis=2)

    def take(self, chosen: Array) -> "Patches":
        return Patches(*(array[chosen] for array in vars(self).values()))


def patch_rule(corners: Array, degree: int) -> tuple[Array, Array]:
    """Places (patch, point, cell's vertex), and weights (patch, point) on the reference cell or facet."""
    points, weights = simplex.rule(corners.shape[1] - 1, degree)
    return points @ corners, np.abs(np.linalg.det(corners[..., corners.any(axis=(0, 1))]))[:, None] * weights


def _halves(mesh: Mesh, cells: Array, corners: Array) -> tuple[Array, Array]:
    """Each patch is cut across its longest edge: all the first halves, then all the second."""
    edges = np.array(list(combinations(range(corners.shape[1]), 2)))
    ends = (corners @ mesh.corners[cells])[:, edges]
    a, b = edges[np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2).argmax(axis=1)].T
    rows, first, second = np.arange(len(cells)), corners.copy(), corners.copy()
    first[rows, a] = second[rows, b] = (corners[rows, a] + corners[rows, b]) / 2
    return np.tile(cells, 2), np.concatenate([first, second])


def adapt(
    function: Function, mesh: Mesh, degree: int, cells: Array, corners: Array, search: int, budget: int
) -> tuple[Patches, float]:
    """Halves the patches whose halves disagree with them most, until all agree or the budget is spent.

    They are first halved evenly, up to `search` points.
    """
    each = len(simplex.rule(corners.shape[1] - 1, degree)[1])
    while 2 * len(cells) * each < search:
        cells, corners = _halves(mesh, cells, corners)
    patches = Patches.at(function, mesh, degree, cells, corners)
    errors, chosen, spent = np.zeros(len(cells)), np.ones(len(cells), dtype=bool), len(cells) * each
    for _ in range(30 * mesh.dimension):
        parents, rest = patches.take(chosen), patches.take(~chosen)
        halves = Patches.at(function, mesh, degree, *_halves(mesh, parents.cells, parents.corners))
        change = halves.moments.reshape(2, *parents.moments.shape).sum(axis=0) - parents.moments
        # A cut along a jump changes nothing, so a patch stays under suspicion for a while.
        inherited = np.maximum(np.abs(change).max(axis=(1, 2)) / 2, errors[chosen] / 16)
        errors = np.concatenate([errors[~chosen], inherited, inherited])
        patches = Patches(*map(np.concatenate, zip(vars(rest).values(), vars(halves).values(), strict=True)))
        total = float(np.abs(patches.masses).sum()) or 1.0
        chosen = errors > max(errors.max() / 8, TOLERANCE * total / len(errors))
        spent += len(halves.cells) * each
        if errors.sum() <= TOLERANCE * total or spent + 2 * chosen.sum() * each > budget:
            break
    return patches, float(errors.sum()) / total
