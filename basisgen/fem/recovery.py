"""The error of linear elements, which have no lower orders to compare with."""

import numpy as np
from scipy.sparse import csr_array

from basisgen.fem.space import Space
from basisgen.mesh.fields import flat
from basisgen.mesh.quadrature import quadrature
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import Array, blocks

SAFETY = 1.5  # averaging hides part of the error on an uneven mesh


def recovered_errors(space: Space, problem: Eigenproblem, vectors: Array) -> Array:
    """(cell, mode): the energy between each mode's gradient and that gradient averaged at the vertices.

    This is Zienkiewicz and Zhu's estimate. Each material has its own averages.
    """
    mesh, stiffness = space.mesh, problem.energy.stiffness
    rule, corners = quadrature(mesh, 1), mesh.dimension + 1
    materials = problem.material_numbers(mesh)[:, None]
    vertices = np.unique(mesh.cells * (materials.max() + 1) + materials, return_inverse=True)[1].ravel()
    incidence = csr_array((rule.weights.repeat(corners), (vertices, rule.cells.repeat(corners))))
    result = np.empty((len(mesh.cells), vectors.shape[1]))
    for block in blocks(vectors.shape[1], len(vertices) * space.components * mesh.axes):
        values, gradients = space.field(vectors[:, block]).at(rule)
        means = incidence @ flat(gradients.T) / incidence.sum(axis=1)[:, None]
        gaps = means[vertices].reshape(len(rule), corners, *gradients.T.shape[1:]).T - gradients[..., None, :]
        # A linear function's mean square is that of its corners' values and of their sum.
        parts = [*np.moveaxis(gaps, 3, 0), gaps.sum(axis=3)]
        squares = sum(stiffness.densities(rule, 0 * values, part) for part in parts)
        result[:, block] = np.transpose(squares * rule.weights) / (corners * (corners + 1))
    return SAFETY * result
