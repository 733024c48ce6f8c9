"""Where a solution may be singular: corners, edges, changes of boundary condition and of material."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import in_every_cell
from basisgen.support.arrays import Array

ROUGHER = 0.8  # elasticity's exponent at an inner right angle is 0.54, to the Laplacian's 0.67
CLAMPED = 0.71  # where a clamped face of steel meets a free one at a right angle


@dataclass(frozen=True, eq=False)
class Ridges:
    """Vertices in 2D, edges in 3D. At a distance r from one, a solution may go as r^exponent."""

    vertices: Array  # (ridge, 1 or 2)
    exponents: Array  # (ridge,): the Laplacian's, which is a fair guess for other operators

    @property
    def singular(self) -> Array:
        """(ridge,): where the gradient is unbounded. The margin is for the rounding of straight angles."""
        return self.exponents < 0.99

    def at_vertices(self, mesh: Mesh, values: Array) -> Array:
        """(vertex,): the least of its ridges' values, or infinity."""
        result = np.full(mesh.cells.max() + 1, np.inf)
        np.minimum.at(result, self.vertices, values[:, None])
        return result

    @property
    def rough(self) -> Array:
        """(ridge,). A scalar field is smooth at a whole exponent."""
        return (np.abs(self.exponents - self.exponents.round()) > 1e-5) | (self.exponents < 0.5)


def ridges(
    mesh: Mesh, fixed: Array, materials: Array, stiffness: Array | None = None, vector: bool = False
) -> Ridges:
    """`fixed` marks facets, (cell, facet); `materials` is equal on cells that no jump parts, (cell,).

    `stiffness` is each cell's own, for the junctions of materials. A `vector` field is the rougher.
    """
    if mesh.dimension == 1:
        return Ridges(np.zeros((0, 1), dtype=int), np.zeros(0))
    corners = range(mesh.dimension + 1)
    vertices, own = mesh.entities(mesh.dimension - 1)
    local = list(combinations(corners, mesh.dimension - 1))
    sides = np.array([[i for i in corners if i not in ridge] for ridge in local])
    middles = np.array([[(i in ridge) / len(ridge) for i in corners] for ridge in local])
    with np.errstate(all="ignore"):  # a cell may pinch to nothing at a cusp
        inverse = in_every_cell(mesh, middles).inverse
        normals = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)
        normals /= np.linalg.norm(normals, axis=3, keepdims=True)
    pair = normals[:, np.arange(len(local))[:, None], sides]
    angles = np.arccos(np.clip(np.nan_to_num(-(pair[:, :, 0] * pair[:, :, 1]).sum(axis=2), nan=1), -1, 1))

    def total(values: Array) -> Array:
        return np.bincount(own.ravel(), values.ravel(), len(vertices))

    angle = np.maximum(total(angles), 1e-3)
    held = total(fixed[:, sides].sum(axis=2))
    free = total((mesh.boundary & ~fixed)[:, sides].sum(axis=2))
    # A fixed curve inside the domain is seen from both sides; past its tip it parts the angle in two.
    wedge = angle / np.maximum((held + free) // 2, 1)
    exponents = np.select([held * free > 0, held + free > 0], [np.pi / 2, np.pi], 2 * np.pi) / wedge
    bent = (held + free > 0) & (np.abs(exponents - 1) > 1e-5) | (held * free > 0)
    bent |= (held + free == 0) & (np.abs(angle - 2 * np.pi) > 1e-3)  # the tip of a cone, or a fold

    # A junction of materials, unless each fills a half-plane.
    shares, share = np.unique(own * (materials.max() + 1) + materials[:, None], return_inverse=True)
    ridge = shares // (materials.max() + 1)
    uneven = np.abs(np.bincount(share.ravel(), angles.ravel()) - np.pi) > 1e-5
    junction = (np.bincount(ridge) > 1) & (np.bincount(ridge, uneven) > 0)
    highest = np.zeros(mesh.facet_numbers.max() + 1, dtype=int)
    np.maximum.at(highest, mesh.facet_numbers, materials[:, None])
    junction |= total((highest[mesh.facet_numbers] > materials[:, None])[:, sides].sum(axis=2)) > 2
    exponents = np.where(junction, np.minimum(exponents, 0.7), exponents)
    if stiffness is not None and junction.any():
        # Where two stiff parts touch across two soft ones, as on a chessboard, the exponent is Kellogg's.
        stiffest, softest = np.zeros(mesh.facet_numbers.max() + 1), np.full(len(vertices), np.inf)
        np.maximum.at(stiffest, mesh.facet_numbers, stiffness[:, None])
        np.minimum.at(softest, own, stiffness[:, None])
        beside = stiffest[mesh.facet_numbers][:, sides]
        rises = beside > 2 * stiffness[:, None, None]
        contrasts = total((beside * rises).sum(axis=2)) / np.maximum(total(rises.sum(axis=2)), 1) / softest
        kellogg = 4 / np.pi * np.arctan2(1, np.sqrt(contrasts))
        exponents = np.where(
            junction & (total(rises.sum(axis=2)) >= 4), np.minimum(exponents, kellogg), exponents
        )
    if vector:
        exponents = ROUGHER * exponents
        clamped = (held * free > 0) & (exponents < 0.9) & (mesh.dimension == 3)
        exponents = np.where(clamped, np.minimum(exponents, CLAMPED), exponents)
    return Ridges(vertices[bent | junction], exponents[bent | junction])
