"""The next mesh of a small problem, whose cells keep one order: the envelopes of a network need that."""

from math import log

import numpy as np

from basisgen.fem.grading import deepest_layers, with_layers
from basisgen.fem.materials import varying
from basisgen.fem.resolution import HIGHEST_ORDER
from basisgen.mesh.refine import GRADING, Refinement
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import Array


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
    slow = marked & (ratios > 0.25)
    at_vertex = np.zeros((mesh.cells.max() + 1, shares.shape[1]))
    np.add.at(at_vertex, mesh.cells[slow], shares[slow, None])
    excess = at_vertex[singular.vertices].min(axis=1)  # (ridge, mode)
    excess *= singular.exponents[:, None] < 1.9 + (mesh.dimension == 2)
    allowed = 0.4 * excess.max(axis=1, initial=0).clip(max=1).sum().clip(min=1) ** -0.8
    layers = np.log(np.maximum(excess.max(axis=1, initial=0) / allowed, 1))
    layers = np.ceil(layers / (-2 * np.minimum(singular.exponents, 2) * log(GRADING))).clip(max=8)
    layers = np.minimum(layers, deepest_layers(mesh, singular.vertices))
    if mesh.dimension == 3:
        layers = layers.clip(max=2)

    near = np.isin(mesh.cells, singular.vertices[layers > 0]).any(axis=1) | claim.cells
    # A singularity spreads error over its neighbours, which grading it will remove.
    pollution = shares[near].sum(axis=0).max()
    marked &= ~near & (worst > max(0.1 * pollution, 1e-3 * worst.max()))
    if marked.sum() > 0.3 * len(marked) and order < HIGHEST_ORDER[mesh.dimension]:
        steps = 1
        while steps < 3 and (ratios[~near] ** steps @ shares[~near]).max() > 0.6:
            steps += 1
        steps = min(steps, HIGHEST_ORDER[mesh.dimension] - order, 1 if mesh.dimension == 3 else 3)
        marked &= (ratios > 0.4) & (worst > 0.1 * worst.max()) | (worst * ratios**steps > 30)
        order += steps
    elif not marked.any() and not near.any():
        marked = worst >= 0.5 * worst.max()
    if mesh.dimension == 2 or not near.any():  # in 3D it would split the edges that are about to be graded
        refinement = refinement.bisect(marked)
    return claim.refine(with_layers(refinement, singular.vertices, layers)), order
