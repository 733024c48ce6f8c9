"""Curved cells cut into small straight ones, for pictures and for other programs."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations, product

import numpy as np

from basisgen.mesh import simplex
from basisgen.mesh.fields import Field, values_at
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, in_every_cell
from basisgen.support.arrays import Array, blocks

CURVED_STEPS = 4  # enough to show a cell's curvature, whatever its order


@cache
def sub_simplices(dimension: int, steps: int) -> Array:
    """Freudenthal's steps^dimension simplices, as rows of indices into `simplex.lattice`."""
    sums = np.cumsum(simplex.lattice(dimension, steps)[:, :-1], axis=1)
    index = np.full((steps + 1,) * dimension, -1)
    index[tuple(sums.T)] = np.arange(len(sums))
    unit = np.eye(dimension, dtype=int)
    walks = [np.cumsum([0 * unit[0], *unit[list(axes)]], axis=0) for axes in permutations(range(dimension))]
    corners = np.array(list(product(range(steps), repeat=dimension)))[:, None, None] + np.array(walks)
    rows = index[tuple(np.moveaxis(corners, -1, 0))].reshape(-1, dimension + 1)
    return rows[(rows >= 0).all(axis=1)]


@dataclass(frozen=True, eq=False)
class Tessellation:
    """Each edge of the mesh in `steps` parts. Neighbours share their points."""

    mesh: Mesh
    steps: int

    @staticmethod
    def of(mesh: Mesh, across: float, most: int) -> "Tessellation":
        """With about `across` parts over the domain's diameter, unless that takes more than `most` cells."""
        largest = np.linalg.norm(np.ptp(mesh.corners, axis=1), axis=1).max()
        wanted = max(np.ceil(across * largest / mesh.diameter), min(mesh.order, CURVED_STEPS))
        return Tessellation(mesh, int(max(1, min(wanted, (most / len(mesh.cells)) ** (1 / mesh.dimension)))))

    @cached_property
    def located(self) -> Points:
        return in_every_cell(self.mesh, simplex.lattice(self.mesh.dimension, self.steps) / self.steps)

    @cached_property
    def numbers(self) -> Array:
        """(cell, point): the point's number."""
        return self.mesh.node_numbers(self.steps)

    @cached_property
    def points(self) -> Array:
        """(point, local axis)"""
        points = np.empty((self.numbers.max() + 1, self.mesh.axes))
        points[self.numbers.ravel()] = self.located.positions
        return points

    @cached_property
    def cells(self) -> Array:
        """(small cell, vertex), those of one curved cell together."""
        dimension = self.mesh.dimension
        return self.numbers[:, sub_simplices(dimension, self.steps)].reshape(-1, dimension + 1)

    def facets(self, chosen: Array) -> tuple[Array, Array]:
        """The small facets that make up the chosen (cell, facet): their cells, and their points in those."""
        dimension = self.mesh.dimension
        lattice, small = simplex.lattice(dimension, self.steps), sub_simplices(dimension, self.steps)
        sides = np.concatenate([np.delete(small, vertex, axis=1) for vertex in range(dimension + 1)])
        on = np.array([sides[(lattice[sides, facet] == 0).all(axis=1)] for facet in range(dimension + 1)])
        cells, facets = np.nonzero(chosen)
        return np.repeat(cells, on.shape[1]), on[facets].reshape(-1, dimension)

    def sample(self, field: Field) -> Array:
        """(function, component, point)"""
        values = np.empty((len(field), field.components, len(self.points)))
        for block in blocks(len(self.mesh.cells), 4 * self.located.each * len(field) * field.components):
            values[..., self.numbers[block].ravel()] = values_at(field, self.located.take(block))
        return values
