"""A first mesh and order, from the wavenumber that Weyl's law gives the highest mode."""

from math import comb, gamma, lgamma, pi

import numpy as np
from scipy.special import logsumexp

from basisgen import limits
from basisgen.arrays import Array
from basisgen.elements import varying
from basisgen.elements.space import Space
from basisgen.errors import InputError
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import quadrature
from basisgen.geometry.refine import Refinement
from basisgen.problem import Problem

HIGHEST_ORDER = {1: 14, 2: 15, 3: 9}


def weyl_constant(dimension: int) -> float:
    """A unit volume has about this many modes below the wavenumber 1."""
    return pi ** (dimension / 2) / gamma(dimension / 2 + 1) / (2 * pi) ** dimension


def space_for(problem: Problem, refinement: Refinement, order: int) -> Space:
    return Space(refinement.mesh, order, problem.fixed(refinement.mesh), problem.operator.components)


def affordable(space: Space, modes: int) -> bool:
    width = comb(space.order + space.mesh.dimension, space.order) * space.components
    return (
        len(space.mesh.cells) * width**2 <= limits.CELL_MATRIX_ENTRIES
        and space.size <= limits.UNKNOWNS[space.mesh.dimension]
        and space.size * modes <= limits.MODE_ENTRIES
    )


def first_attempt(problem: Problem, modes: int, tolerance: float) -> tuple[Refinement, int]:
    """The coarsest mesh, and then the lowest order, that would resolve `modes` plane waves."""
    refinement, tolerance = varying.first_mesh(problem, modes, tolerance)
    tolerance = float(np.clip(tolerance, 1e-13, 1e-2))
    lowest, highest = _orders(problem, refinement.mesh, modes, tolerance)
    while True:
        mesh = refinement.mesh
        phases, shares = varying.local_phases(problem, mesh, modes, *_phases(problem, mesh, modes))
        for order in range(lowest, highest + 1):
            # The dispersion error of elements of order P: (P! / (2P)!)² (kh)^2P / (2P + 1).
            errors = 2 * (lgamma(order + 1) - lgamma(2 * order + 1) + order * np.log(phases))
            errors += np.log(shares / (2 * order + 1))
            if enough := logsumexp(errors) <= np.log(tolerance):
                break
        space = space_for(problem, refinement, order)
        if (enough and space.size >= 3 * modes) or not affordable(space, modes):
            break
        refinement = refinement.bisect(errors > errors.max() - 1, long=1)
    dimension = space.mesh.dimension
    while not affordable(space, modes):
        if order == 2 or space.size * (1 - 1 / order) ** dimension < 4 * modes:
            raise InputError(
                f"{modes} modes on {len(space.mesh.cells):,} cells are past the memory limit. "
                "Ask for fewer modes, or give a coarser mesh or a simpler shape."
            )
        order -= 1
        space = space_for(problem, refinement, order)
    return refinement, order


def _orders(problem: Problem, mesh: Mesh, modes: int, tolerance: float) -> tuple[int, int]:
    """The range worth trying. Each cell of a graded mesh pays for the order, so corners keep it moderate."""
    digits, dimension = -np.log10(tolerance), mesh.dimension
    highest = HIGHEST_ORDER[dimension] - 1
    if dimension == 1:
        return 3, 12
    corners = int((problem.ridges(mesh).exponents < 0.99).sum())
    moderate = int(np.clip(round(digits + 0.6), 3, highest))
    if corners:
        highest = min(highest, moderate + 1 + (dimension == 2) * modes // (25 * corners))
    unknowns = len(mesh.cells) * problem.operator.components / (2 if dimension == 2 else 6)
    roomy = int(((30_000 if dimension == 2 else 8_000) / unknowns) ** (1 / dimension))
    return int(np.clip(roomy, 2 + (roomy > 1), moderate)), highest


def _phases(problem: Problem, mesh: Mesh, modes: int) -> tuple[Array, Array]:
    """For each cell, the phase k·h of the highest mode across it, and its share of that mode."""
    operator, dimension, rule = problem.operator, mesh.dimension, quadrature(mesh, 2)
    by_cell = len(mesh.cells), rule.each
    volumes = rule.weights.reshape(by_cell).sum(axis=1)
    slowness = np.sqrt(operator.density.at(rule) / operator.softest(rule)).reshape(by_cell).mean(axis=1)
    slowness /= slowness.max()
    slopes = rule.inverse.mean(axis=1)
    slopes = np.linalg.norm(np.concatenate([slopes.sum(axis=1, keepdims=True), slopes], axis=1), axis=2)
    fixed = problem.fixed(mesh)
    sides = dimension * volumes * (slopes * (1.0 * fixed - 0.5 * (mesh.boundary & ~fixed))).sum(axis=1)

    bulk = weyl_constant(dimension) * volumes @ slowness**dimension
    rim = weyl_constant(dimension - 1) / 4 * sides @ slowness ** (dimension - 1)
    count = modes / operator.components**0.7
    frequency = plain = (count / bulk) ** (1 / dimension)
    for _ in range(20 if rim > 0 else 0):  # count = bulk·ω^d − rim·ω^(d−1)
        frequency = (count / frequency ** (dimension - 1) + rim) / bulk * 0.5 + frequency * 0.5
    if frequency > 2 * plain:  # a thin part: the short wave is across it, where the cells are short too
        frequency = plain * (2 * plain / frequency) ** 0.5
    shares = volumes * slowness**dimension
    return (1.0, 0.87, 0.78)[dimension - 1] * frequency * slowness * mesh.lengths, shares / shares.sum()
