"""A mesh so dense that its own cells are fine enough, and its facets the larger approximation."""

from math import factorial, inf

import numpy as np

from basisgen.fem.fixed_order import Discrete, obstacle, solve_at, unknowns_at
from basisgen.fem.resolution import wave_errors
from basisgen.mesh.quadrature import quadrature
from basisgen.numerics.adapt import Stop, adapt
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support import limits
from basisgen.support.deadline import Deadline

TOLERANCE = 3e-3
MANY = 2500  # unknowns at order 2: a mesh of fewer, about 1,200 triangles, is never dense
# Unknowns times (modes + OVERHEAD) that adaptive elements solve in about 20 seconds, over all their rounds.
QUICK, OVERHEAD = {1: 5e7, 2: 1.6e7, 3: 8e6}, 40
KINK = 36  # a cell's error at order 1, over its share of the domain and its kink squared; fitted to scans
HIGHEST = 4  # an order beyond which it is the modes, and not the mesh, that make the work
WORTH_TRYING = 1.1  # times the tolerance: the most that plane waves may predict for an order that is tried
ADAPTABLE = {1: 1_000_000, 2: 400_000, 3: 130_000}  # unknowns at order 2 that leave room to refine
RAISABLE = 800_000  # unknowns: no order above 2 is tried past these
EIGENSOLVER_SHARE = 0.01  # of the tolerance
STOP = Stop(reserve=5)  # an order takes about that many times as long as the one below


def has_many_cells(problem: Eigenproblem, unknowns: int = MANY) -> bool:
    """Whether it is a user's own mesh, with more than these unknowns at order 2."""
    domain = problem.domain
    return not (domain.text or domain.cad_files) and unknowns_at(problem, 2) > unknowns


def is_dense(problem: Eigenproblem, count: int, tolerance: float) -> bool:
    """Whether it is such a mesh, on which this tolerance would take more than seconds."""
    if not has_many_cells(problem):
        return False
    most = QUICK[problem.domain.mesh.dimension] / (count + OVERHEAD)
    if unknowns_at(problem, 2) > most:
        return True
    errors = wave_errors(problem, count, range(2, HIGHEST))
    order = 2 + int((errors > tolerance).sum())
    return max(unknowns_at(problem, order), _unknowns_for_kinks(problem, tolerance)) > most


def solve_dense(
    problem: Eigenproblem, count: int, tolerance: float, seed: int, deadline: Deadline
) -> Discrete | None:
    """The lowest order that meets the tolerance, or the best that fits; None if refining would do better."""
    size, dimension = unknowns_at(problem, 2), problem.domain.mesh.dimension
    adaptable = size <= ADAPTABLE[dimension] and 2 * size * count <= limits.MODE_ENTRIES
    orders = [1, *(order for order in (2, 3)[: 2 - adaptable] if is_within_reach(problem, count, order))]
    likely = wave_errors(problem, count, range(1, len(orders) + 1)) <= WORTH_TRYING * tolerance
    if adaptable and not likely.any():
        return None
    if deadline.remaining == inf:  # otherwise the quickest comes first, so that there is an answer to give
        orders = orders[int(likely.argmax()) if likely.any() else min(1, len(orders) - 1) :]
    with adapt("Finite elements", STOP, deadline) as loop:
        for _, order in zip(loop, orders, strict=False):
            found = solve_at(problem, count, order, seed, deadline, EIGENSOLVER_SHARE * tolerance)
            worst = found.errors.max()
            loop.report(worst / tolerance, f"order {order} on the mesh as it is, error {worst:.0e}")
            if loop.done():
                return found
    return None if adaptable else found


def is_within_reach(problem: Eigenproblem, count: int, order: int) -> bool:
    """Whether to solve at this order unasked."""
    return not obstacle(problem, count, order) and (order <= 2 or unknowns_at(problem, order) <= RAISABLE)


def _unknowns_for_kinks(problem: Eigenproblem, tolerance: float) -> float:
    """The fewest, if each cell had its best order. A kink's error falls as the order's fourth power."""
    mesh = problem.domain.mesh
    ridges, volumes, dimension = problem.ridges(mesh), quadrature(mesh, 2).volumes, mesh.dimension
    kinks = np.sin(np.pi * ridges.exponents) / np.pi / np.maximum(ridges.exponents, 1) ** 2
    squares = -ridges.at_vertices(mesh, -(kinks**2)).clip(max=0)[mesh.cells].mean(axis=1)
    power = dimension / (dimension + 4)
    total = ((KINK * squares * volumes / volumes.sum()) ** power).sum() ** (1 / (1 - power))
    return problem.operator.components * total / tolerance ** (dimension / 4) / factorial(dimension)
