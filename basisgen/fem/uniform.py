"""The next mesh of a small problem, whose cells keep one order."""

from math import log

import numpy as np

from basisgen.fem.grading import STEEPEST, deepest_layers, with_layers
from basisgen.fem.materials import varying
from basisgen.fem.resolution import HIGHEST_ORDER
from basisgen.mesh.refine import GRADING, Refinement
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import Array

# Tuned on benchmarks/domains.py. They decide the time, and never the estimate.
SLOW = 0.25  # a cell with a higher ratio owes its error to a ridge that it touches
GRADED_BELOW = {1: 1.9, 2: 2.9, 3: 1.9}  # exponents: at a smoother ridge, a higher order does better
RIDGE_SHARE, CROWDING = 0.4, 0.8  # of the target, for one ridge; it falls as their number to this power
MOST_LAYERS = {1: 8, 2: 8, 3: 2}  # in one round
POLLUTED, FAINT = 0.1, 1e-3  # of the ridges' error, and of the worst cell's: a cell with less is left alone
WIDESPREAD = 0.3  # of the cells: where more are marked, the order rises instead
MOST_STEPS, ENOUGH = {1: 3, 2: 3, 3: 1}, 0.6  # orders in one round; and the share of the target they aim at
ROUGH, AMONG_WORST, FAR = 0.4, 0.1, 30  # a cell is halved too at this ratio and share, or if left this far


def improve(
    problem: Eigenproblem, refinement: Refinement, order: int, shares: Array, ratios: Array
) -> tuple[Refinement, int]:
    """The next mesh and order. `shares` is each cell's error over the target: (cell, mode)."""
    mesh = refinement.mesh
    worst = shares.max(axis=1)
    ranking = np.argsort(worst)
    marked = np.empty(len(worst), dtype=bool)
    marked[ranking] = np.cumsum(shares[ranking], axis=0).max(axis=1) > 0.5

    claim = varying.claim(problem, refinement, order, marked, shares)
    singular = problem.ridges(mesh)
    slow = marked & (ratios > SLOW)
    at_vertex = np.zeros((mesh.cells.max() + 1, shares.shape[1]))
    np.add.at(at_vertex, mesh.cells[slow], shares[slow, None])
    excess = at_vertex[singular.vertices].min(axis=1)  # (ridge, mode)
    excess *= singular.exponents[:, None] < GRADED_BELOW[mesh.dimension]
    excess = excess.max(axis=1, initial=0)
    allowed = RIDGE_SHARE * excess.clip(max=1).sum().clip(min=1) ** -CROWDING
    falls = -2 * np.minimum(singular.exponents, STEEPEST) * log(GRADING)  # of log(error), with each layer
    layers = np.ceil(np.log(np.maximum(excess / allowed, 1)) / falls).clip(max=MOST_LAYERS[mesh.dimension])
    layers = np.minimum(layers, deepest_layers(mesh, singular.vertices))

    near = np.isin(mesh.cells, singular.vertices[layers > 0]).any(axis=1) | claim.cells
    # A singularity spreads error over its neighbours, which grading it will remove.
    pollution = shares[near].sum(axis=0).max()
    marked &= ~near & (worst > max(POLLUTED * pollution, FAINT * worst.max()))
    most = min(HIGHEST_ORDER[mesh.dimension] - order, MOST_STEPS[mesh.dimension])
    if marked.sum() > WIDESPREAD * len(marked) and most > 0:
        steps = 1
        while steps < most and (ratios[~near] ** steps @ shares[~near]).max() > ENOUGH:
            steps += 1
        marked &= (ratios > ROUGH) & (worst > AMONG_WORST * worst.max()) | (worst * ratios**steps > FAR)
        order += steps
    elif not marked.any() and not near.any():
        marked = worst >= 0.5 * worst.max()
    if mesh.dimension == 2 or not near.any():  # in 3D it would split the edges that are about to be graded
        refinement = refinement.bisect(marked)
    return claim.refine(with_layers(refinement, singular.vertices, layers)), order
