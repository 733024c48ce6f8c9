"""The constraints as one sparse map, from a space's free unknowns to its cells' local values.

On a held or tied facet the unknowns are values at nodes, along directions of each node's own. So a cell has
as many of them as it has local values, and is a square block of the map.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import bsr_array, csr_array, eye_array, kron

from basisgen.mesh import simplex
from basisgen.mesh.fields import flat
from basisgen.mesh.mesh import linked
from basisgen.mesh.quadrature import Points, quadrature
from basisgen.problem.constraints import HELD, Constraints
from basisgen.support.arrays import Array, blocks

EXACT = 1000  # a tie's weight beside a hold's: turns are known far better than normals
FLAT = 1e-9  # radians: a face whose held directions turn by less is held everywhere by its nodes


class Layout(NamedTuple):
    """A space's shape functions. Each has a node in its vertex, edge, face or cell."""

    functions: Array  # (cell, function): one number for each distinct one, or −1 where the cell leaves it out
    kinds: Array  # (cell, function): which of the following tables holds it
    indices: Array  # (kind, function, vertex): its node's row of `simplex.lattice`
    places: Array  # (kind, function, vertex): and that node, barycentric
    basis: Array | None = None  # (Lagrange node, function): their values, unless they are Lagrange's own

    @property
    def on_facet(self) -> Array:
        """(facet, function): true for those that do not vanish there."""
        return self.indices.max(axis=0).T == 0

    def shapes(self, places: Array) -> Array:
        """(point, function), at barycentric points."""
        shapes = simplex.shapes(int(self.indices.max()), places)
        return shapes if self.basis is None else shapes @ self.basis

    def at(self, table: Array, cells: Array) -> Array:
        """(cell, function, …)"""
        return table[self.kinds[cells], np.arange(table.shape[1])]


@dataclass(frozen=True, eq=False)
class Freedom:
    numbers: Array  # (distinct function + 1, component): the free unknown in each direction, or −1
    # (cell × local value, the same): the local values from the cell's unknowns. None where they are the same.
    weights: csr_array | None = None
    frames: csr_array | None = None  # the orthogonal part of that: the values at nodes, from the unknowns

    @staticmethod
    def of(constraints: Constraints, layout: Layout, components: int) -> "Freedom":
        functions, count = layout.functions, layout.functions.max() + 2
        free = np.ones((count, components), dtype=bool)
        free[np.append(functions[constraints.fixed @ layout.on_facet], -1)] = False
        if not (constraints.held.any() or len(constraints.mesh.twins)):
            return Freedom(_numbered(free))
        first, second, turns = _links(constraints, layout, components)
        classes, frames = linked(count, first, second), _carried(count, first, second, turns)
        nodes, projectors = _holds(constraints, layout, components)
        # A class's value is zero along what any of its nodes holds, and what a round of ties would turn.
        gaps, own = turns @ frames[first] - frames[second], frames[nodes]
        touched, rows = np.unique(classes[np.concatenate([nodes, first])], return_inverse=True)
        totals = np.zeros((len(touched), components, components))
        np.add.at(totals, rows[: len(nodes)], own.swapaxes(1, 2) @ projectors @ own)
        totals /= np.bincount(rows[: len(nodes)], minlength=len(touched)).clip(1)[:, None, None]
        np.add.at(totals, rows[len(nodes) :], EXACT * gaps.swapaxes(1, 2) @ gaps)
        sizes, directions = np.linalg.eigh(totals)
        kept = np.ones((classes.max() + 1, components), dtype=bool)
        kept[touched] = sizes < HELD
        kept[classes[~free[:, 0]]] = False
        nodal = np.isin(classes, touched)
        frames[nodal] = frames[nodal] @ directions[np.searchsorted(touched, classes[nodal])]
        steps = np.arange(functions.size + 1)
        weights = turned = bsr_array((frames[functions.ravel()], steps[:-1], steps)).tocsr()
        turned.eliminate_zeros()
        if layout.basis is not None:
            weights = kron(_from_nodes(layout, nodal[functions]), eye_array(components), "csr") @ weights
        if leaks := list(_leaks(constraints, layout, components)):
            weights = weights - sum(leaks[1:], leaks[0]) @ weights
        return Freedom(_numbered(kept)[classes], csr_array(weights), turned)


def _numbered(free: Array) -> Array:
    return np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)


def _holds(constraints: Constraints, layout: Layout, components: int) -> tuple[Array, Array]:
    """The functions on each held facet, and the projectors at their nodes."""
    cells, facets = np.nonzero(constraints.held)
    if not len(cells):
        return cells, np.zeros((0, components, components))
    rows = np.arange(len(cells))[:, None]
    columns = np.nonzero(layout.on_facet)[1].reshape(len(layout.on_facet), -1)[facets]
    points = Points(constraints.mesh, cells, layout.at(layout.places, cells)[rows, columns])
    parts = blocks(len(cells), points.each * constraints.mesh.nodes[0].size)
    projectors = np.concatenate([constraints.projectors(points.take(part), facets[part]) for part in parts])
    functions = layout.functions[cells][rows, columns]
    return functions[functions >= 0], projectors[functions >= 0]


def _links(constraints: Constraints, layout: Layout, components: int) -> tuple[Array, Array, Array]:
    """The functions whose nodes are tied, on the first side and on the second, and the turns between them."""
    ties, sides = constraints.mesh.ties, []
    for cells, vertices in zip(ties.cells, ties.vertices, strict=True):
        indices = layout.at(layout.indices, cells)
        own = np.take_along_axis(indices, vertices[:, None], axis=2)
        keys = own @ (layout.indices.max() + 1) ** np.arange(own.shape[2])
        keys[(own.sum(axis=2) < indices.sum(axis=2)) | (layout.functions[cells] < 0)] = 0
        order = np.argsort(keys, axis=1)
        present = np.take_along_axis(keys, order, axis=1) > 0
        sides.append(np.take_along_axis(layout.functions[cells], order, axis=1)[present])
    return sides[0], sides[1], constraints.tie_turns(components)[np.nonzero(present)[0]]


def _carried(count: int, first: Array, second: Array, turns: Array) -> Array:
    """(function, component, component): its value, from that of the lowest function that it is tied to."""
    frames, sources = np.tile(np.eye(turns.shape[1]), (count, 1, 1)), np.arange(count)
    starts, ends = np.concatenate([first, second]), np.concatenate([second, first])
    turns = np.concatenate([turns, turns.swapaxes(1, 2)])
    while len(links := np.flatnonzero(sources[starts] < sources[ends])):
        links = links[np.unique(ends[links], return_index=True)[1]]
        frames[ends[links]], sources[ends[links]] = (
            turns[links] @ frames[starts[links]],
            sources[starts[links]],
        )
    return frames


def _from_nodes(layout: Layout, nodal: Array) -> csr_array:
    """(cell × function, the same): coefficients, from values at the nodes of the `nodal` (cell, function)."""
    values = np.stack([layout.shapes(places) for places in layout.places])
    cells, size = np.flatnonzero(nodal.any(axis=1)), nodal.shape[1]
    # A function's coefficient depends on the nodes of its own part, and of those that bound it.
    within = ~(layout.on_facet.T @ ~layout.on_facet)
    result = eye_array(nodal.size, format="csr")
    for block in blocks(len(cells), size**2):
        own = cells[block]
        used = nodal[own, :, None] & nodal[own, None] & within
        changes = np.linalg.inv(np.where(used, layout.at(values, own), np.eye(size))) - np.eye(size)
        cell, row, column = np.nonzero(used)
        result += csr_array(
            (changes[used], (own[cell] * size + row, own[cell] * size + column)), result.shape
        )
    return result


def _leaks(constraints: Constraints, layout: Layout, components: int) -> Iterator[csr_array]:
    """(cell × local value, the same): what a curved face's inner functions must give up, so that no flow
    through it is left against any polynomial of their own number.

    Zeros at the nodes do as much on an edge, whose nodes are a Gauss-Lobatto rule's. On a face they let
    short waves leak, and eigenvalues then converge slowly from below.
    """
    mesh, order, on_facet = constraints.mesh, int(layout.indices.max()), layout.on_facet
    if mesh.dimension < 3 or order < 3 or constraints.walls is None:
        return
    width, weights = on_facet.shape[1], simplex.rule(2, 2 * order)[1]
    for rule in quadrature(mesh, 2 * order).on_facets(constraints.held):
        columns = np.flatnonzero(on_facet[rule.facet])
        inner, shapes = on_facet[:, columns].sum(axis=0) == 1, layout.shapes(rule.barycentric[0])[:, columns]
        tests = shapes[:, inner].T * weights / rule.barycentric[0, :, np.arange(4) != rule.facet].prod(axis=0)
        products = tests[:, None] * shapes.T / np.abs(tests @ shapes[:, inner]).max(axis=1)[:, None, None]
        for part in map(rule.take, blocks(len(rule.cells), rule.each * mesh.nodes[0].size + products.size)):
            held = constraints.projectors(part, np.full(len(part.cells), rule.facet))
            if not len(cells := part.cells[curved := np.ptp(held, axis=1).max(axis=(1, 2)) > FLAT]):
                continue
            sizes, axes = np.linalg.eigh(held[curved].mean(axis=1))
            axes *= (sizes > sizes[:, -1:] / 2)[:, None]  # the inner functions move along these
            used = layout.functions[cells][:, columns] >= 0
            flows = np.einsum("kjp,cae,cpab->ckejb", products, axes, held[curved], optimize=True)
            flows *= used[:, inner, None, None, None] & used[:, None, None, :, None]
            own = (flows[:, :, :, inner] @ axes[:, None, None]).reshape(
                len(cells), -1, inner.sum() * components
            )
            own += np.eye(own.shape[1]) * ~own.any(axis=2, keepdims=True)
            moves = np.linalg.solve(own, flows.reshape(*own.shape[:2], -1))
            moves = axes[:, None] @ moves.reshape(len(cells), inner.sum(), components, -1)
            places = (cells[:, None] * width + columns)[..., None] * components + np.arange(components)
            rows, others = np.broadcast_arrays(places[:, inner, :, None], flat(places)[:, None, None])
            yield csr_array(
                (moves.ravel(), (rows.ravel(), others.ravel())), (layout.functions.size * components,) * 2
            )
