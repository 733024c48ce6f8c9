"""Refinement by splitting edges. Children follow their parent's curved map exactly."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from basisgen.arrays import Array, blocks
from basisgen.geometry import simplex
from basisgen.geometry.mesh import Mesh
from basisgen.geometry.quadrature import Sites

GRADING = 0.22  # each layer round a singularity is this much thinner than the last


@dataclass(frozen=True, eq=False)
class Refinement:
    """A mesh, and where its cells lie in the root mesh that it was refined from."""

    mesh: Mesh
    root: Mesh
    parents: Array  # (cell,): a cell of the root
    places: Array  # (cell, vertex, root vertex): barycentric

    @staticmethod
    def of(root: Mesh) -> "Refinement":
        count, size = root.cells.shape
        return Refinement(root, root, np.arange(count), np.broadcast_to(np.eye(size), (count, size, size)))

    def to_arrays(self) -> dict[str, Array]:
        labels = {name: getattr(self.mesh, name) for name in ("cells", "facets", "regions")}
        return {"parents": self.parents, "places": np.array(self.places), **labels}

    @staticmethod
    def from_arrays(root: Mesh, arrays: Mapping[str, Array]) -> "Refinement":
        mesh = replace(root, cells=arrays["cells"], facets=arrays["facets"], regions=arrays["regions"])
        return Refinement(mesh, root, arrays["parents"], arrays["places"]).on(root)

    def on(self, root: Mesh) -> "Refinement":
        """The same splits of another root mesh with the same cells."""
        inside = simplex.nodes(root.dimension, root.order)
        nodes = np.concatenate([
            Sites(root, self.parents[block], inside @ self.places[block]).points
            for block in blocks(len(self.parents), len(inside) ** 2)
        ]).reshape(len(self.parents), len(inside), -1)  # fmt: skip
        distortion = root.distortion[self.parents]
        mesh = replace(self.mesh, nodes=nodes, order=root.order, distortion=distortion, frame=root.frame)
        return replace(self, mesh=mesh, root=root)

    def split(self, fractions: Array) -> "Refinement":
        """Splits each edge of `mesh.entities(2)` at this fraction from its lower vertex; 0 leaves it whole.

        Every cell takes its edges in one shared order, longest first, which keeps the mesh conforming.
        """
        mesh = self.mesh
        edges, _ = mesh.entities(2)
        chosen = np.flatnonzero(fractions)
        if not len(chosen):
            return self
        count = int(mesh.cells.max()) + 1
        stride = count + len(chosen)
        keys = edges[chosen, 0] * stride + edges[chosen, 1]
        rank = np.argsort(np.argsort(-_rounded_lengths(mesh)[chosen], kind="stable"))
        pairs = np.array(list(combinations(range(mesh.dimension + 1), 2)))
        pending = [mesh.cells, np.array(self.places), mesh.facets, np.arange(len(mesh.cells))]
        finished = []
        while len(pending[0]):
            ends = pending[0][:, pairs]
            key = ends.min(axis=2) * stride + ends.max(axis=2)
            found = np.minimum(np.searchsorted(keys, key), len(keys) - 1)
            turn = np.where(keys[found] == key, rank[found], len(keys))
            busy = turn.min(axis=1) < len(keys)
            finished.append([array[~busy] for array in pending])
            first = turn[busy].argmin(axis=1)
            edge = found[busy][np.arange(len(first)), first]
            pending = _halves([a[busy] for a in pending], pairs[first], count + edge, fractions[chosen[edge]])
        cells, places, facets, origin = (np.concatenate(parts) for parts in zip(*finished, strict=True))
        rows, order = np.arange(len(cells))[:, None], np.argsort(cells, axis=1)
        mesh = replace(
            mesh, cells=cells[rows, order], facets=facets[rows, order], regions=mesh.regions[origin]
        )
        return Refinement(mesh, self.root, self.parents[origin], places[rows, order]).on(self.root)

    def bisect(self, marked: Array, long: float = 0.8) -> "Refinement":
        """Halves the long edges of the marked cells, and as many others as keep the cells in shape.

        An edge is long if it is at least this share of its cell's longest.
        """
        _, own = self.mesh.entities(2)
        lengths = _rounded_lengths(self.mesh)[own]
        longest = own[np.arange(len(own)), lengths.argmax(axis=1)]
        chosen = np.zeros(own.max() + 1, dtype=bool)
        chosen[own[marked[:, None] & (lengths >= long * lengths.max(axis=1, keepdims=True))]] = True
        while (more := chosen[own].any(axis=1) & ~chosen[longest]).any():
            chosen[longest[more]] = True
        return self.split(0.5 * chosen)

    def grade(self, ridges: Array) -> "Refinement":
        """Adds a thin layer of cells round these ridges: vertices in 2D, edges in 3D, as rows of vertices."""
        edges, _ = self.mesh.entities(2)
        on = np.isin(edges, ridges)
        across = on.all(axis=1)  # an edge from one ridge to another needs a vertex between them
        if ridges.shape[1] == 2:
            stride = int(edges.max()) + 1
            across &= ~np.isin(edges @ [stride, 1], ridges @ [stride, 1])
        if across.any():
            return self.split(np.where(across, 0.5, 0)).grade(ridges)
        return self.split(GRADING * (on[:, 0] & ~on[:, 1]) + (1 - GRADING) * (on[:, 1] & ~on[:, 0]))


def _rounded_lengths(mesh: Mesh) -> Array:
    """Edge lengths, with ties that rounding cannot break."""
    edges, _ = mesh.entities(2)
    vertices = np.empty((mesh.cells.max() + 1, mesh.axes))
    vertices[mesh.cells] = mesh.corners
    lengths = np.linalg.norm(vertices[edges[:, 0]] - vertices[edges[:, 1]], axis=1)
    return (lengths / lengths.max()).astype(np.float32)


def _halves(cells: list[Array], pairs: Array, vertex: Array, fraction: Array) -> list[Array]:
    """Both children of cells that are each split along one edge, given by its two local vertices."""
    numbers, places, _, _ = cells
    rows = np.arange(len(numbers))
    a, b = pairs.T
    toward_b = np.where(numbers[rows, a] < numbers[rows, b], fraction, 1 - fraction)[:, None]
    middle = (1 - toward_b) * places[rows, a] + toward_b * places[rows, b]
    children = []
    for kept, moved in ((a, b), (b, a)):
        child = [array.copy() for array in cells]
        child[0][rows, moved], child[1][rows, moved] = vertex, middle
        child[2][rows, kept] = 0  # the new facet, inside the parent
        children.append(child)
    return [np.concatenate(pair) for pair in zip(*children, strict=True)]
