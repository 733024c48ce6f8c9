"""A straight mesh that knows which of its edges and faces lie on the shape's curves and surfaces."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from basisgen.mesh.mesh import number_rows, parts_of
from basisgen.support.arrays import Array


def find_rows(table: Array, rows: Array) -> Array:
    """Where each row is in the table, or -1."""
    first, number = number_rows(np.concatenate([table, rows]))
    found = first[number[len(table) :]]
    return np.where(found < len(table), found, -1)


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
    def line_edges(self) -> Array:
        return find_rows(self.edges, self.lines)

    def edges_of(self, triangles: Array) -> Array:
        """(triangle, 3), ordered as `combinations`."""
        return find_rows(self.edges, triangles[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2)).reshape(-1, 3)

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
