"""The error of linear elements, which have no lower orders to compare with."""

import numpy as np
from scipy.sparse import csr_array

from basisgen.arrays import Array, blocks
from basisgen.elements.space import Space
from basisgen.geometry.quadrature import quadrature
from basisgen.problem import Problem

SAFETY = 1.5  # averaging hides part of the error on an uneven mesh


def recovered_errors(space: Space, problem: Problem, vectors: Array) -> Array:
    """(cell, mode): the energy between each mode's gradient and that gradient averaged at the vertices.

    This is Zienkiewicz and Zhu's estimate. Each material has its own averages.
    """
    mesh, operator = space.mesh, problem.operator
    rule, corners = quadrature(mesh, 1), mesh.dimension + 1
    materials = problem.material_numbers(mesh)[:, None]
    vertices = np.unique(mesh.cells * (materials.max() + 1) + materials, return_inverse=True)[1].ravel()
    incidence = csr_array((rule.weights.repeat(corners), (vertices, rule.cells.repeat(corners))))
    strain = operator.strain(mesh.axes)
    weights = np.broadcast_to(operator.moduli(rule) * rule.weights, (len(strain), len(rule)))
    result = np.empty((len(mesh.cells), vectors.shape[1]))
    for block in blocks(vectors.shape[1], len(vertices) * len(strain)):
        strains = np.einsum("kia,miac->ckm", strain, space.field(vectors[:, block]).at(rule)[1])
        means = incidence @ strains.reshape(len(rule), -1) / incidence.sum(axis=1)[:, None]
        gaps = means[vertices].reshape(len(rule), corners, *strains.shape[1:]) - strains[:, None]
        squares = ((gaps**2).sum(axis=1) + gaps.sum(axis=1) ** 2) / (corners * (corners + 1))
        result[:, block] = np.einsum("kc,ckm->cm", weights, squares)
    return SAFETY * result
