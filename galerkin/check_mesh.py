"""Finite elements that check a solution whose coefficient is not the one that the mesh was made for.

A higher order on the same mesh would share most of the solution's error, so the mesh is refined to follow c.
"""

import logging
import warnings
from dataclasses import dataclass, replace

import numpy as np

from basisgen import BasisWarning
from basisgen.kernel import (
    Array,
    Eigenproblem,
    Material,
    Mesh,
    Points,
    Refinement,
    at_every_spot,
    in_every_cell,
    jumps,
    ridges,
    simplex,
    space_for,
)
from galerkin.spaces.cellwise import lattice
from galerkin.spaces.elements import Elements

log = logging.getLogger(__name__)

ADDED = {1: 5_000, 2: 30_000, 3: 15_000}  # unknowns, at most
HIGHEST_ORDER = {1: 15, 2: 8, 3: 4}  # beyond it, the unknowns are better spent on cells
LAYERS = 6  # round a corner
SINGULAR = 0.9  # a corner whose solution goes as a lower power of the distance is graded
HALVINGS = 12  # along each axis, at most: to 1/4096 of a cell
PROBES = 150_000  # points at which c is sampled, over the whole mesh
DEGREE, STEPS = 4, 7  # of the polynomial, and of the coarsest lattice, which must have points to spare for it
SMOOTH = 1e-3  # a cell is split where log c is further than this from a polynomial
ROUGH = 0.03  # and c is averaged where it is still further than this


def fitted_elements(elements: Elements) -> list[Elements]:
    """One set, or two where c stays rough: with its harmonic and its arithmetic mean on those cells.

    A rough cell acts as something between the two, whichever way the flux crosses it.
    """
    problem, finer = elements.problem, elements.finer()
    materials = [
        each for each in problem.operator.materials if each.name == "coefficient"
    ]  # a tensor's gauges
    start, order, size = Refinement.of(elements.space.mesh), finer.space.order, finer.space.size
    refinement, added = start, ADDED[start.mesh.dimension]
    for material in materials:
        zoomed = at_every_spot(refinement, material, finer.rule.degree)
        # Beyond this, the estimate counts the spots as unseen.
        if (
            zoomed is not refinement
            and (own := space_for(problem, zoomed, order).size) <= finer.space.size + 2 * added
        ):
            refinement, size = zoomed, own
    for material in materials:
        refinement, order = _refined(problem, material, refinement, order, size + added)
    for material in materials:
        refinement = _graded(problem, material, refinement, order, size + 3 * added // 2)
    if refinement is not start:
        finer = finer.on(refinement, order)
        log.info("The check follows --coefficient with %d unknowns of order %d", finer.space.size, order)
    names = [key for key, each in vars(problem.operator).items() if each is materials[0]]
    if not names:  # a tensor has no two means that bound it
        if any((_probe(each, refinement.mesh)[1] > ROUGH).any() for each in materials):
            warn_of_detail()
        return [finer]
    values, roughness = _probe(material := materials[0], refinement.mesh)
    if not (rough := roughness > ROUGH).any():
        return [finer]
    log.info("--coefficient stays rough on %d cells, so the check takes two means there", rough.sum())
    means = (1 / (1 / values).mean(axis=1), values.mean(axis=1))
    averaged = [_Averaged(**vars(material), means=mean * rough) for mean in means]
    return [replace(finer, problem=problem.altered(**{names[0]: each})) for each in averaged]


def warn_of_detail() -> None:
    warnings.warn(
        "--coefficient has finer detail than the check could follow, so the error estimate is rough. "
        "Draw that detail in the geometry file, as a physical region.",
        BasisWarning,
        stacklevel=4,
    )


def _refined(
    problem: Eigenproblem, material: Material, plain: Refinement, order: int, most: int
) -> tuple[Refinement, int]:
    """Bisects where c is not smooth. Cuts along jumps come last: bisection would multiply their slivers."""
    dimension = plain.mesh.dimension

    def cut(refinement: Refinement, order: int) -> Refinement | None:
        for _ in range(2 * material.varies):
            refinement = refinement.split(jumps(material, refinement.mesh))
        return refinement if space_for(problem, refinement, order).size <= most else None

    def unresolved(refinement: Refinement) -> Array:
        return _probe(material, refinement.mesh)[1] > SMOOTH

    best = cut(plain, order) or plain
    lower = max(HIGHEST_ORDER[dimension], order // 2 + 2)  # on halved cells it resolves as much
    if lower < order and unresolved(best).any():
        halved = plain.bisect(np.ones(len(plain.mesh.cells), dtype=bool), long=0)
        if fitted := cut(halved, lower):
            plain, best, order = halved, fitted, lower
    for _ in range(HALVINGS * dimension):
        if not unresolved(best).any():
            break
        plain = plain.bisect(unresolved(plain))
        if not (fitted := cut(plain, order)):
            break
        best = fitted
    return best, order


def _graded(
    problem: Eigenproblem, material: Material, refinement: Refinement, order: int, most: int
) -> Refinement:
    """Toward the points and edges where regions of constant c meet at an angle."""
    for _ in range(LAYERS):
        mesh = refinement.mesh
        values = material.unchecked(in_every_cell(mesh, simplex.rule(mesh.dimension, 2)[0]))
        values = values.reshape(len(mesh.cells), -1)
        constants = values[:, 0] * (np.ptp(values, axis=1) == 0)
        kinds = np.column_stack([problem.material_numbers(mesh), constants])
        numbers = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        if not numbers.any():
            break
        found = ridges(mesh, problem.constraints(mesh).supports, numbers)
        graded = refinement.grade(found.vertices[found.exponents < SINGULAR])
        if graded is refinement or space_for(problem, graded, order).size > most:
            break
        refinement = graded
    return refinement


def _probe(material: Material, mesh: Mesh) -> tuple[Array, Array]:
    """c on an even lattice, (cell, point); and how far log c is from a polynomial, (cell,)."""
    places = lattice(mesh, PROBES * material.varies, STEPS)
    values = material.at(in_every_cell(mesh, places)).reshape(len(mesh.cells), -1)
    logs, polynomials = np.log(values), np.linalg.qr(simplex.shapes(DEGREE, places))[0]
    return values, np.abs(logs - logs @ polynomials @ polynomials.T).max(axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Averaged(Material):
    means: Array  # (cell,): 0 where the material is left as it is

    def unchecked(self, points: Points) -> Array:
        means = self.means[points.cells].repeat(points.each)
        return np.where(means > 0, means, super().unchecked(points))
