"""A conforming mesh of curved simplices, in plain arrays."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from basisgen.mesh import simplex
from basisgen.support.arrays import Array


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


class Ties(NamedTuple):
    """Pairs of facets on which a periodic field repeats."""

    labels: Array  # (pair,): the first side's
    cells: Array  # (side, pair)
    facets: Array  # (side, pair)
    vertices: Array  # (side, pair, vertex of the facet): the cell's own numbers for them, twin beside twin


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
    # (twin, 3): a periodic wall's label, one of its vertices, and the one that repeats it; sorted
    twins: Array = field(default_factory=lambda: np.zeros((0, 3), dtype=np.int64))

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
        return self.nodes.take(simplex.lattice(self.dimension, self.order).argmax(axis=0), axis=1)

    @cached_property
    def lengths(self) -> Array:
        """(cell,): of its longest edge, taken as straight."""
        edges = (one - other for one, other in combinations(self.corners.swapaxes(0, 1), 2))
        return np.max([np.linalg.norm(edge, axis=1) for edge in edges], axis=0)

    @cached_property
    def bounds(self) -> Array:
        """The lowest and highest local coordinates of the nodes: (2, local axis)."""
        return np.array([(axis.min(), axis.max()) for axis in np.moveaxis(self.nodes, 2, 0)]).T

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.bounds[1] - self.bounds[0]))

    @property
    def unit(self) -> float:
        """Half the longest side of the bounding box: the unit of a network's coordinates."""
        return float((self.bounds[1] - self.bounds[0]).max()) / 2

    @property
    def euler(self) -> int:
        """Euler's characteristic."""
        return sum((-1) ** size * len(self.entities(size + 1)[0]) for size in range(self.dimension + 1))

    def entities(self, vertices: int) -> tuple[Array, Array]:
        """The distinct sub-simplices with this many vertices, and each cell's, ordered as `combinations`."""
        if vertices not in self._entities:
            self._entities[vertices] = parts_of(self.cells, vertices)
        return self._entities[vertices]

    def node_numbers(self, order: int) -> Array:
        """(cell, node): one number for each distinct node of Lagrange elements of this order."""
        lattice = simplex.lattice(self.dimension, order)
        numbers = np.empty((len(self.cells), len(lattice)), dtype=np.int64)
        start, vertices = 0, range(self.dimension + 1)
        for size in range(1, min(len(vertices), order) + 1):
            entities, own = self.entities(size)
            for column, support in enumerate(combinations(vertices, size)):
                inside = np.flatnonzero(((lattice > 0) == np.isin(vertices, support)).all(axis=1))
                inside = inside[np.lexsort(lattice[inside][:, support].T)]
                numbers[:, inside] = start + own[:, column, None] * len(inside) + np.arange(len(inside))
            start += len(entities) * len(inside)
        return numbers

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
        return linked(len(self.cells), *self.shared_facets // (self.dimension + 1))

    def facet_vertices(self, chosen: Array) -> tuple[Array, Array]:
        """Of the chosen (cell, facet), in the order of `np.nonzero`: (facet, vertex), and their labels."""
        cells, facets = np.nonzero(chosen)
        own = np.arange(self.dimension + 1) != facets[:, None]
        return self.cells[cells][own].reshape(-1, self.dimension), self.facets[chosen]

    @cached_property
    def ties(self) -> Ties:
        chosen = np.isin(self.facets, self.twins[:, 0])
        (own, labels), stride = self.facet_vertices(chosen), int(self.cells.max()) + 1
        twins = self.twins[
            np.searchsorted(self.twins[:, :2] @ [stride, 1], labels[:, None] * stride + own), 2
        ]
        outer = self.boundary & chosen.any()
        found = find_rows(self.facet_vertices(outer)[0], np.sort(twins))
        assert (found >= 0).all(), "periodic walls must be refined alike"
        cells, facets = np.stack([np.argwhere(chosen), np.argwhere(outer)[found]]).transpose(2, 0, 1)
        vertices = (np.stack([own, twins])[..., None] == self.cells[cells][:, :, None]).argmax(axis=3)
        return Ties(labels, cells, facets, vertices)

    def tied_parts(self, vertices: int) -> Array:
        """(side, pair, part): which of `entities(vertices)` lie in each pair of tied facets."""
        own = self.cells[self.ties.cells[..., None], self.ties.vertices]
        rows = own[..., np.array(list(combinations(range(self.dimension), vertices)), dtype=int)]
        return find_rows(self.entities(vertices)[0], np.sort(rows).reshape(-1, vertices)).reshape(
            rows.shape[:3]
        )

    def classes(self, vertices: int) -> Array:
        """(one of `entities(vertices)`,): numbers from 0, equal where periodic walls make two the same."""
        count = len(self.entities(vertices)[0])
        if not len(self.twins) or vertices > self.dimension:
            return np.arange(count)
        return linked(count, *self.tied_parts(vertices).reshape(2, -1))


def number_rows(rows: Array) -> tuple[Array, Array]:
    """The first of each distinct row of whole numbers, in sorted order, and each row's number among them."""
    key, base = np.zeros(len(rows), dtype=np.int64), int(rows.max(initial=0)) + 1
    for column in rows.T:
        if int(key.max(initial=0)) * base >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    distinct, number = np.unique(key, return_inverse=True)
    first = np.full(len(distinct), len(rows))
    np.minimum.at(first, number, np.arange(len(rows)))
    return first, number


def find_rows(table: Array, rows: Array) -> Array:
    """Where each row is in the table, or -1."""
    first, number = number_rows(np.concatenate([table, rows]))
    found = first[number[len(table) :]]
    return np.where(found < len(table), found, -1)


def parts_of(cells: Array, size: int) -> tuple[Array, Array]:
    """The distinct sub-simplices with this many vertices, and each cell's, ordered as `combinations`."""
    rows = cells[:, list(combinations(range(cells.shape[1]), size))].reshape(-1, size)
    first, number = number_rows(rows)
    return rows[first], number.reshape(len(cells), -1)


def linked(count: int, one: Array, other: Array) -> Array:
    """(item,): numbers from 0, equal where a chain of the links from `one` to `other` joins two items."""
    return connected_components(
        coo_array((np.ones(len(one)), (one, other)), shape=(count, count)), directed=False
    )[1]
