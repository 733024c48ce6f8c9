"""Refinement by splitting edges. Children follow their parent's curved map exactly."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh, find_rows, linked
from basisgen.support.arrays import Array, blocks

GRADING = 0.22  # each layer round a singularity is this much thinner than the last
LONG = 0.8  # of a cell's longest edge: at 1, a nearly regular cell is only cut in two


@dataclass(frozen=True, eq=False)
class Refinement:
    """A mesh, and where its cells lie in the root mesh that it was refined from."""

    mesh: Mesh
    root: Mesh
    parents: Array  # (cell,): a cell of the root
    places: Array  # (cell, vertex, root vertex): barycentric
    bent: bool = False  # whether nodes have since been moved from those places, to follow a curve

    @staticmethod
    def of(root: Mesh) -> "Refinement":
        count, size = root.cells.shape
        return Refinement(root, root, np.arange(count), np.broadcast_to(np.eye(size), (count, size, size)))

    def to_arrays(self) -> dict[str, Array]:
        names = (
            ["cells", "facets", "regions"] + ["nodes"] * self.bent + ["twins"] * bool(len(self.mesh.twins))
        )
        own = {name: getattr(self.mesh, name) for name in names}
        return {"parents": self.parents, "places": np.array(self.places), **own}

    @staticmethod
    def from_arrays(root: Mesh, arrays: Mapping[str, Array]) -> "Refinement":
        parents, places, order = arrays["parents"], arrays["places"], root.order
        nodes = arrays["nodes"] if "nodes" in arrays else _nodes(root, parents, places, order)
        while len(simplex.lattice(root.dimension, order)) < nodes.shape[1]:
            order += 1
        labels: dict[str, Any] = {
            n: arrays[n] for n in ("cells", "facets", "regions", "twins") if n in arrays
        }
        mesh = replace(root, nodes=nodes, order=order, distortion=root.distortion[parents], **labels)
        return Refinement(mesh, root, parents, places, bent="nodes" in arrays)

    def on(self, root: Mesh) -> "Refinement":
        """The same splits and bends of another root mesh with the same cells."""
        arrays = self.to_arrays()
        if self.bent and root is not self.root:
            new, old = (
                _nodes(each, self.parents, self.places, self.mesh.order) for each in (root, self.root)
            )
            arrays["nodes"] = self.mesh.nodes + (new - old)
        return Refinement.from_arrays(root, arrays)

    def then(self, step: "Refinement") -> "Refinement":
        """`step` has this one's mesh for its root; the result has this one's root."""
        places = step.places @ self.places[step.parents]
        return replace(step, root=self.root, parents=self.parents[step.parents], places=places)

    def rerooted(self) -> "Refinement":
        """With its own mesh for its root."""
        whole = Refinement.of(self.mesh)
        return replace(self, root=whole.root, parents=whole.parents, places=whole.places)

    def split(self, fractions: Array) -> "Refinement":
        """Splits each edge of `mesh.entities(2)` at this fraction from its lower vertex; 0 leaves it whole.

        Every cell takes its edges in one shared order, longest first, which keeps the mesh conforming. Edges
        that periodic walls tie are split alike. The new vertices are numbered in the order of their edges.
        """
        mesh, fractions = self.mesh, alike(self.mesh, fractions)
        edges, _ = mesh.entities(2)
        chosen = np.flatnonzero(fractions)
        if not len(chosen):
            return self
        count = int(mesh.cells.max()) + 1
        stride = count + len(chosen)
        keys = edges[chosen, 0] * stride + edges[chosen, 1]
        rank = np.argsort(np.lexsort((mesh.classes(2)[chosen], -_rounded_lengths(mesh)[chosen])))
        pairs = simplex.edges(mesh.dimension)
        pending = [mesh.cells, np.array(Refinement.of(mesh).places), mesh.facets, np.arange(len(mesh.cells))]
        finished = []
        while len(pending[0]):
            ends = pending[0][:, pairs]
            key = ends.min(axis=2) * stride + ends.max(axis=2)
            found = np.minimum(np.searchsorted(keys, key), len(keys) - 1)
            priority = np.where(keys[found] == key, rank[found], len(keys))
            unsplit = priority.min(axis=1) < len(keys)
            finished.append([array[~unsplit] for array in pending])
            first = priority[unsplit].argmin(axis=1)
            edge = found[unsplit][np.arange(len(first)), first]
            pending = _halves(
                [a[unsplit] for a in pending], pairs[first], count + edge, fractions[chosen[edge]]
            )
        cells, places, facets, origin = (np.concatenate(parts) for parts in zip(*finished, strict=True))
        rows, order = np.arange(len(cells))[:, None], np.argsort(cells, axis=1)
        cells, places, facets = cells[rows, order], places[rows, order], facets[rows, order]
        nodes, new = mesh.nodes[origin], slice(len(finished[0][0]), None)
        nodes[new] = _nodes(mesh, origin[new], places[new], mesh.order)
        inherited = {"regions": mesh.regions[origin], "distortion": mesh.distortion[origin]}
        mesh = replace(mesh, cells=cells, nodes=nodes, facets=facets, twins=_twins(mesh, chosen), **inherited)
        return replace(self, mesh=mesh, parents=self.parents[origin], places=places @ self.places[origin])

    def bisect(self, marked: Array, long: float = LONG) -> "Refinement":
        """Halves the long edges of the marked cells, and as many others as keep the cells in shape.

        An edge is long if it is at least this share of its cell's longest.
        """
        (_, own), classes = self.mesh.entities(2), self.mesh.classes(2)
        lengths, own = _rounded_lengths(self.mesh)[own], classes[own]
        longest = own[np.arange(len(own)), lengths.argmax(axis=1)]
        chosen = np.zeros(own.max() + 1, dtype=bool)
        chosen[own[marked[:, None] & (lengths >= long * lengths.max(axis=1, keepdims=True))]] = True
        while (more := chosen[own].any(axis=1) & ~chosen[longest]).any():
            chosen[longest[more]] = True
        return self.split(0.5 * chosen[classes])

    def grade(self, ridges: Array) -> "Refinement":
        """Adds a thin layer of cells round these ridges: vertices in 2D, edges in 3D, as rows of vertices."""
        edges, _ = self.mesh.entities(2)
        if len(self.mesh.twins) and self.mesh.dimension > 1:
            parts, classes = self.mesh.entities(ridges.shape[1])[0], self.mesh.classes(ridges.shape[1])
            ridges = np.vstack([ridges, parts[np.isin(classes, classes[find_rows(parts, ridges)])]])
        on = np.isin(edges, ridges)
        across = on.all(axis=1)  # an edge from one ridge to another needs a vertex between them
        if ridges.shape[1] == 2:
            stride = int(edges.max()) + 1
            across &= ~np.isin(edges @ [stride, 1], ridges @ [stride, 1])
        if across.any():
            return self.split(np.where(across, 0.5, 0)).grade(ridges)
        return self.split(GRADING * (on[:, 0] & ~on[:, 1]) + (1 - GRADING) * (on[:, 1] & ~on[:, 0]))


def alike(mesh: Mesh, fractions: Array) -> Array:
    """For `Refinement.split`: tied edges all take the cut that is furthest from the middle."""
    if not len(mesh.twins) or mesh.dimension == 1:
        return fractions
    ends = mesh.cells[mesh.ties.cells[..., None], mesh.ties.vertices][..., simplex.edges(mesh.dimension - 1)]
    directed = (2 * mesh.tied_parts(2) + (ends[..., 0] > ends[..., 1])).reshape(2, -1)
    classes = linked(2 * len(fractions), *np.hstack([directed, directed ^ 1]))
    cut = np.flatnonzero(fractions)
    cut = cut[np.argsort(np.abs(fractions[cut] - 0.5), kind="stable")]
    shares = np.zeros(len(classes))  # the last one written stays
    shares[classes.reshape(-1, 2)[cut].ravel()] = np.column_stack([fractions, 1 - fractions])[cut].ravel()
    return shares[classes[::2]]


def _twins(mesh: Mesh, chosen: Array) -> Array:
    """Once these edges are split."""
    if not len(mesh.twins) or mesh.dimension == 1:
        return mesh.twins
    edges = mesh.tied_parts(2)
    split = np.isin(edges[0], chosen)
    middles = mesh.cells.max() + 1 + np.searchsorted(chosen, edges[:, split])
    rows = np.column_stack([mesh.ties.labels[np.nonzero(split)[0]], *middles])
    return np.unique(np.vstack([mesh.twins, rows]), axis=0)


def _nodes(mesh: Mesh, cells: Array, places: Array, order: int) -> Array:
    """Of the simplices with these barycentric corners in these cells."""
    inside = simplex.nodes(mesh.dimension, order)
    nodes = np.empty((len(cells), len(inside), mesh.axes))
    kinds, kind = np.unique(places.reshape(len(cells), -1), axis=0, return_inverse=True)  # halving makes few
    ranking = np.argsort(kind.ravel(), kind="stable")
    for block in blocks(len(cells), len(inside) * mesh.nodes.shape[1]):
        own, parents = kind.ravel()[ranking[block]], mesh.nodes[cells[ranking[block]]]
        points = inside @ kinds[own[0] : own[-1] + 1].reshape(-1, *places.shape[1:])
        shapes = simplex.shapes(mesh.order, np.concatenate(points)).reshape(len(points), len(inside), -1)
        nodes[ranking[block]] = parents[:, :1] + shapes[own - own[0]] @ (parents - parents[:, :1])
    return nodes


def vertices(mesh: Mesh) -> Array:
    """(vertex, local axis)"""
    result = np.empty((mesh.cells.max() + 1, mesh.axes))
    result[mesh.cells] = mesh.corners
    return result


def edge_places(mesh: Mesh) -> tuple[Array, Array]:
    """For each edge of `mesh.entities(2)`, a cell that has it, and its ends there: (edge, end, vertex)."""
    _, own = mesh.entities(2)
    cells, local = np.divmod(np.unique(own, return_index=True)[1], own.shape[1])
    return cells, np.eye(mesh.dimension + 1)[simplex.edges(mesh.dimension)[local]]


def _rounded_lengths(mesh: Mesh) -> Array:
    """Edge lengths, with ties that rounding cannot break."""
    edges, _ = mesh.entities(2)
    lengths = np.linalg.norm(np.subtract(*vertices(mesh)[edges.T]), axis=1)
    if len(mesh.twins):
        lengths = lengths[np.unique(classes := mesh.classes(2), return_index=True)[1]][classes]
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
