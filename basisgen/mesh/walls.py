"""The normals of a wall: a facet's own, and those of the smooth wall that a mesh's facets stand for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from basisgen.mesh.locate import locate
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points
from basisgen.support.arrays import TINY, Array

KINK = 0.02  # radians: normals that are nearer are one wall's. Sound curved cells miss the true one by less
CREASE = 0.5  # radians: facets of one wall that meet at less stand for a curve, as those of a 13-gon do
# Radians: smaller corrections are left out. A shape's own facets are truer, until they would lock it.
SLIGHT = {False: 1e-3, True: KINK / 3}
INSET = 1e-3  # of a cell: how far inside its facet a point is looked for in the root mesh


def facet_normals(points: Points, facets: Array) -> Array:
    """(cell, point, local axis): outward and of unit length, on this facet of each cell. Zero at a cusp."""
    with np.errstate(all="ignore"):
        slopes = np.concatenate([points.inverse.sum(axis=2, keepdims=True), -points.inverse], axis=2)
        return _unit(np.nan_to_num(slopes[np.arange(len(facets)), :, facets], posinf=0, neginf=0))


@dataclass(frozen=True, eq=False)
class Walls:
    """Normals that are continuous along a wall. Facets' own would lock a body that slides on it."""

    root: Mesh
    chosen: Array  # (cell, facet)
    exact: bool  # whether facets with different labels meet as the shape's own curves and surfaces do

    @cached_property
    def _corrections(self) -> Array:
        """(cell, facet, vertex, local axis): from a facet's normal to the mean of those that it continues.

        The weights make that mean exact on a circle or a sphere (N. Max, J. Graphics Tools 4, 1999).
        """
        root, size = self.root, self.root.dimension + 1
        result = np.zeros((len(root.cells), size, size, root.axes))
        cells, facets, ends = np.nonzero(self.chosen[..., None] & ~np.eye(size, dtype=bool))
        if size == 2 or not len(cells):
            return result
        normals = facet_normals(Points(root, cells, np.eye(size)[ends, None]), facets)[:, 0]
        others = (np.arange(size) != facets[:, None]) & (np.arange(size) != ends[:, None])
        edges = (root.corners[cells] - root.corners[cells, ends, None])[others].reshape(
            len(cells), size - 2, -1
        )
        gram = edges @ edges.swapaxes(1, 2)
        weights = np.sqrt(np.abs(np.linalg.det(gram))) / np.einsum("fee->fe", gram).prod(axis=1)
        at_vertex = csr_array((np.ones(len(cells)), (np.arange(len(cells)), root.cells[cells, ends])))
        one, other = (at_vertex @ at_vertex.T).nonzero()
        labels = root.facets[cells, facets] * self.exact
        smooth = ((normals[one] * normals[other]).sum(axis=1) > np.cos(CREASE)) & (
            labels[one] == labels[other]
        )
        means = csr_array((weights[other] * smooth, (one, other))) @ normals
        result[cells, facets, ends] = _unit(means) - normals
        return result

    @cached_property
    def roughness(self) -> float:
        """The most that a facet's normal is corrected by, in radians."""
        return float(np.linalg.norm(self._corrections, axis=3).max())

    def normals(self, points: Points, facets: Array) -> Array:
        """As `facet_normals`, on the root mesh or a refinement of it."""
        normals, root, mesh = facet_normals(points, facets), self.root, points.mesh
        if self.roughness < SLIGHT[self.exact] or not len(facets):
            return normals
        middles = np.where(
            np.arange(mesh.dimension + 1) == facets[:, None], INSET, (1 - INSET) / mesh.dimension
        )
        places = Points(mesh, points.cells, middles[:, None]).positions
        inside, found = locate(root, mesh.frame.to_user(places))
        own = np.where(self.chosen[found.cells], found.barycentric[:, 0], np.inf).argmin(axis=1)
        steps = (points.positions.reshape(normals.shape) - places[:, None])[inside]
        steps = steps @ np.linalg.pinv(root.corners[found.cells, 1:] - root.corners[found.cells, :1])
        shares = found.barycentric + np.concatenate([-steps.sum(axis=2, keepdims=True), steps], axis=2)
        normals[inside] += shares @ self._corrections[found.cells, own]
        return _unit(normals)


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + TINY)
