"""A mesh so dense that its own cells are fine enough, and its facets the larger approximation."""

from math import factorial

import numpy as np

from basisgen.fem.fixed_order import Discrete, obstacle, solve_at, unknowns_at
from basisgen.fem.resolution import wave_errors
from basisgen.mesh.quadrature import quadrature
from basisgen.numerics.adapt import Stop, adapt
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.deadline import Deadline

TOLERANCE = 3e-3
# Unknowns times (modes + OVERHEAD) that adaptive elements solve in 10 to 20 seconds, over all their rounds.
QUICK, OVERHEAD = {1: 5e7, 2: 1e7, 3: 5e6}, 40
KINK = 1.0  # a cell's error at order 1, over its share of the domain and the square of its kink; a fit
HIGHEST = 4  # an order beyond which it is the modes, and not the mesh, that make the work
LINEAR = {1: 1.0, 2: 1.0, 3: 1.0}
EIGENSOLVER_SHARE = 0.01  # of the tolerance
STOP = Stop(reserve=5)  # order 2 takes about that many times as long as order 1


def is_dense(problem: Eigenproblem, count: int, tolerance: float) -> bool:
    """Whether it is a user's own mesh, on which this tolerance would take more than seconds."""
    domain, dimension = problem.domain, problem.domain.mesh.dimension
    if domain.text or domain.cad_files:
        return False
    most = QUICK[dimension] / (count + OVERHEAD)
    if unknowns_at(problem, 2) > most:
        return True
    errors = wave_errors(problem, count, range(2, HIGHEST))
    order = 2 + int((errors > tolerance).sum())
    return max(unknowns_at(problem, order), _unknowns_for_kinks(problem, tolerance)) > most


def _unknowns_for_kinks(problem: Eigenproblem, tolerance: float) -> float:
    """The fewest, if each cell had its best order. A kink's error falls as the order's fourth power."""
    mesh = problem.domain.mesh
    ridges, volumes, dimension = problem.ridges(mesh), quadrature(mesh, 2).volumes, mesh.dimension
    kinks = np.sin(np.pi * ridges.exponents) / np.pi / np.maximum(ridges.exponents, 1) ** 2
    squares = -ridges.at_vertices(mesh, -(kinks**2)).clip(max=0)[mesh.cells].mean(axis=1)
    power = dimension / (dimension + 4)
    total = ((KINK * squares * volumes / volumes.sum()) ** power).sum() ** (1 / (1 - power))
    return problem.operator.components * total / tolerance ** (dimension / 4) / factorial(dimension)
