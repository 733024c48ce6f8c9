"""A conforming mesh of curved simplices, in plain arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from basisgen.arrays import Array
from basisgen.geometry import simplex
from basisgen.geometry.skeleton import parts_of


@dataclass(frozen=True, eq=False)
class Frame:
    """user coordinates = origin + local coordinates @ axes.

    Local coordinates keep the user's unit of length. They are centred on the domain, and there are as few of
    them as hold it: two for a tilted plane, three for a sphere's surface. The user's coordinates are x,
    (x, y) or (x, y, z), leaving out trailing ones that are zero all over the domain.
    """

    origin: Array  # (user axis,)
    axes: Array  # (local axis, user axis), orthonormal rows; the identity where the counts agree

    def to_user(self, points: Array) -> Array:
        return self.origin + points @ self.axes

    def to_local(self, points: Array) -> Array:
        return (points - self.origin) @ self.axes.T


@dataclass(frozen=True, eq=False)
class Mesh:
    """Lines, triangles or tetrahedra, each the polynomial image of the reference simplex.

    A cell's vertex numbers ascend, so that neighbours see a shared facet in the same order. Cells therefore
    have either orientation. Facet i of a cell lies opposite its vertex i.
    """

    cells: Array  # (cell, vertex): numbers from 0 without gaps, ascending in each row
    nodes: Array  # (cell, node, local axis): the images of `simplex.nodes(dimension, order)`
    order: int
    regions: Array  # (cell,): a label; see `Domain.groups`
    facets: Array  # (cell, facet): a label, the same from both sides, or 0; see `Domain.groups`
    distortion: Array  # (cell,): the gap between the cell and the true shape, over the cell's height
    frame: Frame

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1

    @property
    def axes(self) -> int:
        """The number of local coordinates: more than `dimension` for a curved line or surface."""
        return self.nodes.shape[2]

    @cached_property
    def corners(self) -> Array:
        """(cell, vertex, local axis)"""
        return self.nodes[:, simplex.lattice(self.dimension, self.order).argmax(axis=0)]

    @cached_property
    def lengths(self) -> Array:
        """(cell,): of its longest edge, taken as straight."""
        return np.linalg.norm(self.corners[:, :, None] - self.corners[:, None], axis=3).max(axis=(1, 2))

    @cached_property
    def bounds(self) -> Array:
        """The lowest and highest local coordinates of the nodes: (2, local axis)."""
        return np.stack([self.nodes.min(axis=(0, 1)), self.nodes.max(axis=(0, 1))])

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))

    def entities(self, vertices: int) -> tuple[Array, Array]:
        """The distinct sub-simplices with this many vertices, and each cell's, ordered as `combinations`."""
        if vertices not in self._entities:
            self._entities[vertices] = parts_of(self.cells, vertices)
        return self._entities[vertices]

    @cached_property
    def _entities(self) -> dict[int, tuple[Array, Array]]:
        return {}

    @cached_property
    def facet_numbers(self) -> Array:
        """(cell, facet): equal where two cells share a facet."""
        return self.entities(self.dimension)[1][:, ::-1]

    @cached_property
    def shared_facets(self) -> Array:
        """(2, pair): the two sides of each facet that cells share, as flat indices into (cell, facet)."""
        numbers = self.facet_numbers.ravel()
        order = np.argsort(numbers, kind="stable")
        shared = np.flatnonzero(np.diff(numbers[order]) == 0)
        return np.stack([order[shared], order[shared + 1]])

    @cached_property
    def boundary(self) -> Array:
        """(cell, facet): true where no other cell shares the facet."""
        return np.bincount(self.facet_numbers.ravel())[self.facet_numbers] == 1

    @cached_property
    def pieces(self) -> Array:
        """(cell,): which separate piece it is in, from 0. Cells are joined through facets alone."""
        count, sides = self.cells.shape
        owners = np.repeat(np.arange(count), sides)
        incidence = coo_array((np.ones(count * sides), (owners, self.facet_numbers.ravel()))).tocsr()
        return connected_components(incidence @ incidence.T, directed=False)[1]
