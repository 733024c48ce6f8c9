"""Data that a rule can integrate against the modes, however rough the data are.

The stored rule was made for the modes, and knows nothing of a jump or a spike in a source. Such data are
integrated adaptively, and replaced on the cells concerned by the polynomial with the same moments.
"""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from math import factorial

import numpy as np

from basisgen import BasisWarning
from basisgen.kernel import (
    TINY,
    Array,
    Findings,
    Mesh,
    Points,
    Quadrature,
    Refinement,
    blocks,
    halves,
    shares,
    simplex,
)
from galerkin.spaces.cellwise import fit, highest_order, in_parents, inherit, reference_mass, uncut

log = logging.getLogger(__name__)

TOLERANCE = 1e-9  # over ∫|f|: far below the error of any basis
ROUGH = 10 * TOLERANCE  # the plain rule stays wherever it is within its share of this
DOUBT = 1e-3  # over ∫|f|: less is left to the estimate, without a warning
BUDGET = 250_000  # points
EVEN = 20  # one in this many of them searches the domain evenly
DEGREES = (6, 10)  # of a patch's rule: at least, to see a jump; and in 3D at most, where points are dear
HALVINGS = 30  # along each axis, at most: to 1e-9 of a cell
MARKED = 1 / 8  # of the worst patch's error, as in the usual maximum strategy
LINGERING = 1 / 16  # of a patch's error, which its halves keep, since a cut along a jump changes nothing
TALLEST = 1e100  # stands in for the height of a feature that has no bound
BLOCK = 300_000  # numbers that are worked on together
Function = Callable[[Points], Array]  # -> (component, point)
Search = Callable[[Mesh, float], Findings]  # of a whole mesh, with this much work


@dataclass(frozen=True, eq=False)
class Resolved:
    function: Function | None
    cells: Array  # where a polynomial stands in for the function
    order: int
    polynomials: Array  # (component, cell, node), of the function times the cell's measure
    error: float = 0.0  # of its integral, estimated, over ∫|f|
    search: Search | None = None
    doubt: float = 0.0  # the part of the error from spots that were neither found nor ruled out

    @staticmethod
    def of_values(values: Array, rule: Quadrature) -> "Resolved":
        """From (component, point) values on the rule."""
        order = highest_order(rule)
        return Resolved(None, rule.cells, order, fit(values * rule.measure.ravel(), rule, order))

    @staticmethod
    def of(function: Function, search: Search, rule: Quadrature, budget: int = BUDGET) -> "Resolved":
        mesh, order = rule.mesh, highest_order(rule)
        found = search(mesh, budget)
        degree = int(np.clip(rule.degree, DEGREES[0], DEGREES[1] if mesh.dimension == 3 else None))
        even = budget // EVEN
        patches, error = subdivide(function, mesh, degree, found.cells, found.corners, even, budget, found)
        total = np.abs(patches.masses).sum()
        defects = patches.defects(function, mesh, rule.degree, rule.cells) / (total or 1)
        rough, doubt = defects > ROUGH / len(defects), doubted(found, mesh) / (total or TINY)
        if rough.any():
            log.info("The data need an adaptive rule on %d cells, and it is good to %.0e", rough.sum(), error)
        patches = patches.take(rough[patches.cells])
        mass = reference_mass(mesh.dimension, order)
        moments = np.zeros((len(mesh.cells), patches.masses.shape[1], len(mass)))
        for block in blocks(len(patches.cells), patches.places.shape[1] * moments.shape[2], BLOCK):
            shapes = Points(mesh, patches.cells[block], patches.places[block]).shapes(order)
            np.add.at(moments, patches.cells[block], patches.masses[block] @ shapes)
        polynomials, error = moments[rough].swapaxes(0, 1) @ np.linalg.inv(mass), error + min(doubt, 1)
        return Resolved(function, np.flatnonzero(rough), order, polynomials, error, search, doubt)

    def on(self, refinement: Refinement, rule: Quadrature, budget: int = BUDGET) -> "Resolved":
        """The same data for a rule on a refinement of the mesh."""
        if self.function is not None:
            rough = len(self.cells) and self.search
            return Resolved.of(self.function, rough, rule, budget) if rough else self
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


def warn_of_doubt(option: str) -> None:
    warnings.warn(
        f"{option} may have a feature too narrow to integrate, which the error estimate allows for. "
        "Widen it, or draw it in the geometry file as a physical group.",
        BasisWarning,
        stacklevel=3,
    )


def doubted(found: Findings, mesh: Mesh) -> float:
    """A bound on the integral of what the search left in doubt."""
    left = found.take(found.doubted)
    return float(left.heights.clip(max=TALLEST) @ _volumes(left, mesh))


def _volumes(found: Findings, mesh: Mesh) -> Array:
    """(patch,): roughly, and for a patch of a facet too."""
    edges = (found.corners[:, 1:] - found.corners[:, :1]) @ mesh.corners[found.cells]
    return np.linalg.svd(edges, compute_uv=False).prod(axis=1) / factorial(edges.shape[1])


@dataclass(frozen=True, eq=False)
class Patches:
    """Simplices inside cells or on their facets, each with a rule."""

    cells: Array  # (patch,)
    corners: Array  # (patch, vertex, cell's vertex)
    places: Array  # (patch, point, cell's vertex)
    masses: Array  # (patch, component, point): the function times the weight

    @staticmethod
    def at(function: Function, mesh: Mesh, degree: int, cells: Array, corners: Array) -> "Patches":
        places, weights = patch_rule(corners, degree)
        masses = []
        for block in blocks(len(cells), places.shape[1] * mesh.nodes.shape[1], BLOCK):
            points = Points(mesh, cells[block], places[block])
            values = function(points).reshape(-1, *points.measure.shape)
            masses.append((values * points.measure * weights[block]).swapaxes(0, 1))
        return Patches(cells, corners, places, np.concatenate(masses))

    @property
    def moments(self) -> Array:
        """(patch, component, test): against a few polynomials, so that no symmetry hides an error."""
        return self.masses @ np.concatenate([self.places, self.places**3], axis=2)

    def defects(
        self, function: Function, mesh: Mesh, degree: int, cells: Array, side: int | None = None
    ) -> Array:
        """(cell,): how far from these patches a plain rule is, on these cells or on this facet of each."""
        gaps = -Patches.at(function, mesh, degree, cells, uncut(mesh, cells, side)).moments
        np.add.at(gaps, np.searchsorted(cells, self.cells), self.moments)
        return np.abs(gaps).max(axis=(1, 2))

    def take(self, chosen: Array) -> "Patches":
        return Patches(*(array[chosen] for array in vars(self).values()))


def patch_rule(corners: Array, degree: int) -> tuple[Array, Array]:
    """Places (patch, point, cell's vertex), and weights (patch, point) on the reference cell or facet."""
    points, weights = simplex.rule(corners.shape[1] - 1, degree)
    return points @ corners, shares(corners)[:, None] * weights


def subdivide(
    function: Function,
    mesh: Mesh,
    degree: int,
    cells: Array,
    corners: Array,
    even: int,
    budget: int,
    found: Findings | None,
) -> tuple[Patches, float]:
    """Halves the patches whose halves disagree with them most, until all agree or the budget is spent.

    They are first halved evenly, up to `even` points. Where they are those that a search `found`, the ones
    at a narrow feature start under suspicion: it may graze them between the points.
    """
    each, errors = len(simplex.rule(corners.shape[1] - 1, degree)[1]), np.zeros(len(cells))
    if found is not None:
        heights = np.nan_to_num(found.high - found.low, posinf=0) * (found.steep & (found.shares < 1))
        errors = np.minimum(heights, found.heights.max()) * _volumes(found, mesh)
        budget += 3 * each * int((found.shares < 1).sum())
    while 2 * len(cells) * each < even:
        (cells, corners), errors = halves(mesh, cells, corners), np.tile(errors / 2, 2)
    patches = Patches.at(function, mesh, degree, cells, corners)
    chosen, spent = np.ones(len(cells), dtype=bool), len(cells) * each
    for _ in range(HALVINGS * mesh.dimension):
        parents, rest = patches.take(chosen), patches.take(~chosen)
        children = Patches.at(function, mesh, degree, *halves(mesh, parents.cells, parents.corners))
        change = children.moments.reshape(2, *parents.moments.shape).sum(axis=0) - parents.moments
        inherited = np.maximum(np.abs(change).max(axis=(1, 2)) / 2, LINGERING * errors[chosen])
        errors = np.concatenate([errors[~chosen], inherited, inherited])
        pairs = zip(vars(rest).values(), vars(children).values(), strict=True)
        patches = Patches(*map(np.concatenate, pairs))
        total = float(np.abs(patches.masses).sum()) or 1.0
        chosen = errors > max(MARKED * errors.max(), TOLERANCE * total / len(errors))
        spent += len(children.cells) * each
        if errors.sum() <= TOLERANCE * total or spent + 2 * chosen.sum() * each > budget:
            break
    return patches, float(errors.sum()) / total
