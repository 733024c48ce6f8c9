"""A straight mesh that knows which of its edges and faces lie on the shape's curves and surfaces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy

from basisgen.mesh.mesh import find_rows, parts_of
from basisgen.support.arrays import Array


def find_facets(walls: Array, cells: Array) -> Array:
    """(cell, facet): where each is among the walls, or -1. Facet i lies opposite vertex i."""
    size = cells.shape[1]
    facets = cells[:, [[j for j in range(size) if j != i] for i in range(size)]]
    return find_rows(walls, facets.reshape(-1, size - 1)).reshape(cells.shape)


def in_balls(tree: "scipy.spatial.KDTree", centres: Array, radii: Array) -> tuple[Array, Array]:
    """Pairs of a ball and a point of the tree that lies in it, in ascending order."""
    found = tree.query_ball_point(centres, radii, return_sorted=True)
    return np.repeat(np.arange(len(found)), [len(row) for row in found]), np.concatenate(found).astype(int)


@dataclass(frozen=True, eq=False)
class Skeleton:
    """Every row of vertices ascends."""

    points: Array  # (vertex, 3)
    cells: Array  # (cell, vertex)
    regions: Array  # (cell,): entity tags
    corners: Array  # (corner, 2): a vertex, and the tag of the shape's point there
    lines: Array  # (line, 2): the edges on curves
    curves: Array  # (line,): tags
    spans: Array  # (line, 2): shares of the curve's parameter range, at the two vertices
    triangles: Array  # (triangle, 3): on surfaces; in 2D, the cells
    surfaces: Array  # (triangle,): tags
    bends: Array | None = None  # (edge, 3): from the chord's middle to that of an edge on no curved entity
    rest: Array | None = None  # (vertex, 3): `points` before any was moved, which may flatten a cell

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        return parts_of(self.cells, 2)

    @property
    def edges(self) -> Array:
        return self._edges[0]

    @property
    def cell_edges(self) -> Array:
        return self._edges[1]

    @cached_property
    def lengths(self) -> Array:
        """(edge,): taken as straight."""
        return np.linalg.norm(np.subtract(*self.points[self.edges.T]), axis=1)

    @cached_property
    def line_edges(self) -> Array:
        return find_rows(self.edges, self.lines)

    def edges_of(self, simplices: Array) -> Array:
        """(simplex, edge), ordered as `combinations`."""
        pairs = list(combinations(range(simplices.shape[1]), 2))
        return find_rows(self.edges, simplices[:, pairs].reshape(-1, 2)).reshape(-1, len(pairs))

    @cached_property
    def edge_surfaces(self) -> tuple[Array, Array]:
        """The edges inside surfaces, not on curves, and the surfaces' tags."""
        edges, first = np.unique(self.edges_of(self.triangles), return_index=True)
        inside = ~np.isin(edges, self.line_edges)
        return edges[inside], self.surfaces[first[inside] // 3]

    @property
    def walls(self) -> tuple[Array, Array]:
        """The facets that lie on entities, and the entities' tags."""
        if self.dimension == 1:
            return self.corners[:, :1], self.corners[:, 1]
        return (self.lines, self.curves) if self.dimension == 2 else (self.triangles, self.surfaces)

    @cached_property
    def signs(self) -> Array:
        """(cell,): of the Jacobian, as `blending.jacobians` takes it."""
        if self.dimension < 3:
            return np.ones(len(self.cells))
        corners = (self.points if self.rest is None else self.rest)[self.cells]
        return np.where(np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0, -1.0, 1.0)

    def unknowns(self, simplices: Array) -> Array:
        """(simplex, shape): those of a quadratic motion. The vertices are numbered first, then the edges."""
        return np.hstack([simplices, len(self.points) + self.edges_of(simplices)])

    def held(self, surfaces: Sequence[int]) -> Array:
        """(unknown,): whether it lies on a curve, or on one of these surfaces."""
        held = np.zeros(len(self.points) + len(self.edges), dtype=bool)
        held[self.unknowns(self.lines)] = True
        held[self.unknowns(self.triangles[np.isin(self.surfaces, surfaces)])] = True
        return held

    def moved(self, motion: Array) -> "Skeleton":
        """`motion` holds a vector for each unknown."""
        shifts, bends = np.split(motion, [len(self.points)])
        bends = bends if self.bends is None else bends + self.bends
        rest = self.points if self.rest is None else self.rest
        return replace(self, points=self.points + shifts, bends=bends, rest=rest)

    def split_at(self, parts: list[Array], points: Array) -> "Skeleton":
        """Puts a new vertex in each of these edges or cells. No cell may hold two; none may be on a wall."""
        keep = np.ones(len(self.cells), dtype=bool)
        children, parents = [], []
        for vertex, part in enumerate(parts, len(self.points)):
            holders = np.flatnonzero(np.isin(self.cells, part).sum(axis=1) == len(part))
            keep[holders] = False
            for old in part:
                children.append(np.where(self.cells[holders] == old, vertex, self.cells[holders]))
                parents.append(holders)
        cells = np.sort(np.concatenate([self.cells[keep], *children]), axis=1)
        regions = self.regions[np.concatenate([np.flatnonzero(keep), *parents])]
        result = replace(self, points=np.concatenate([self.points, points]), cells=cells, regions=regions)
        return replace(result, triangles=cells, surfaces=regions) if self.dimension == 2 else result
