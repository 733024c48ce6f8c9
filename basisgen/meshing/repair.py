"""Makes straight simplices a conforming mesh: joins repeated vertices, and removes cells of no size."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import scipy
from scipy.sparse import csr_array

from basisgen.mesh.mesh import linked, number_rows
from basisgen.meshing.skeleton import in_balls
from basisgen.support.arrays import TINY, Array, blocks

THIN = 1e-6  # of a cell's longest edge: under this height, its matrices would keep only four digits
APART = 1e-5  # of the largest weight in a flat cell's dependence: a vertex with less takes no part in it
NEAR = 1e-3  # of the shortest boundary edge at a vertex: rounding never moves a vertex further than this
ROUNDS = 200  # each mends flat cells that are not neighbours
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, and without a pattern: 2⁶⁴ over the golden ratio


def _keys(columns: list[Array]) -> Array:
    """One number for each row. Two rows that differ share it only by a chance of about 2⁻⁶⁴."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        keys += column.astype(np.uint64)
        keys = (keys ^ (keys >> np.uint64(29))) * _MIXER
        keys ^= keys >> np.uint64(32)
    return keys


def distinct(rows: Array) -> tuple[Array, Array]:
    """The first of each distinct row, in their own order, and each row's number among them."""
    if np.diff(np.sort(_keys([*rows.T]))).all():
        return np.arange(len(rows)), np.arange(len(rows))
    first, number = number_rows(rows)
    return np.sort(first), np.argsort(np.argsort(first))[number]


def open_facets(cells: Array) -> Array:
    """(facet, vertex): those of one cell only."""
    sides = list(combinations(range(cells.shape[1]), cells.shape[1] - 1))
    keys = np.concatenate([_keys([cells[:, i] for i in side]) for side in sides])
    ranked = np.sort(keys)
    fresh = np.concatenate([[True], np.diff(ranked) > 0, [True]])
    alone = ranked[fresh[1:] & fresh[:-1]]
    if len(alone) == len(keys):
        return np.vstack([cells[:, side] for side in sides])
    # A table of their leading bits spares nearly every facet a search.
    table, shift = np.zeros(2**22, dtype=bool), np.uint64(42)
    table[alone >> shift] = True
    likely = np.flatnonzero(table[keys >> shift])
    side, cell = np.divmod(likely[np.isin(keys[likely], alone)], len(cells))
    return cells[cell[:, None], np.array(sides)[side]]


def joined(points: Array, facets: Array, noise: float, slack: float) -> Array:
    """(vertex,): the first vertex of these facets that is in the same place, or itself."""
    result, ends = np.arange(len(points)), np.flatnonzero(np.bincount(facets.ravel()))
    if not len(ends):
        return result
    keys = _keys([*(points[ends] + 0.0).view(np.uint64).T])  # exact copies first, as there may be millions
    first, copies = np.unique(keys, return_index=True, return_inverse=True)[1:]
    result[ends] = np.where(
        (points[ends[first]][copies] == points[ends]).all(axis=1), ends[first][copies], ends
    )
    ends = ends[result[ends] == ends]
    one, other = ends[scipy.spatial.KDTree(points[ends]).query_pairs(slack, output_type="ndarray").T]
    facets, shortest = result[facets], np.full(len(points), np.inf)
    facets = facets[np.isin(facets, [one, other]).any(axis=1)]
    lengths = np.linalg.norm(points[facets] - points[np.roll(facets, 1, axis=1)], axis=2)
    np.minimum.at(shortest, facets, np.where(lengths > noise, lengths, np.inf).min(axis=1)[:, None])
    gaps = np.linalg.norm(points[one] - points[other], axis=1)
    near = gaps <= noise + NEAR * np.minimum(shortest[one], shortest[other])
    classes = linked(len(points), one[near], other[near])
    return np.unique(classes, return_index=True)[1][classes][result]


def is_flat(points: Array, cells: Array, noise: float) -> Array:
    """(cell,): whether it has next to no length, area or volume."""
    result, dimension = np.empty(len(cells), dtype=bool), cells.shape[1] - 1
    axes = np.ascontiguousarray(points.T)
    for block in blocks(len(cells), 100):
        corners = [axes[:, column] for column in cells[block].T]
        edges = [b - a for a, b in combinations(corners, 2)]
        longest = np.sqrt(np.max([(edge**2).sum(axis=0) for edge in edges], axis=0))
        size, base = longest, np.ones(len(longest))
        if dimension > 1:
            size, base = np.linalg.norm(normal := np.cross(edges[0], edges[1], axis=0), axis=0), longest
        if dimension > 2:  # the largest face is within a factor of 3 of this one
            faces = [normal, np.cross(edges[0], edges[2], axis=0), np.cross(edges[1], edges[2], axis=0)]
            size, base = np.abs((normal * edges[2]).sum(axis=0)), np.linalg.norm(faces, axis=1).max(axis=0)
            size *= base > THIN * longest**2
        result[block] = size <= (THIN * longest + noise) * base
    return result


@dataclass(eq=False)
class Simplices:
    """A mesh under repair. Each row ascends."""

    points: Array
    cells: Array
    sources: Array  # (cell,): which of the first cells it lies in
    walls: Array  # the facets that have labels
    labels: Array  # (wall,)
    merged: Array  # (first vertex,): the vertex that stands for it
    # For each lot of added vertices, those that they lie between, and the weights of these.
    added: list[tuple[Array, Array]] = field(default_factory=list)

    def extended(self, values: Array) -> Array:
        """From values at the first vertices to values at all."""
        for rows, weights in self.added:
            values = np.concatenate([values, (values[rows] * weights).sum(axis=1)])
        return values

    def close_seams(self, edges: Array, slack: float) -> int:
        """Splits these open edges of triangles at the vertices that hang on them, and says how many did."""
        for count in range(ROUNDS * bool(len(edges))):
            ends, (start, stop) = np.unique(edges), self.points[edges.T]
            along, lengths = stop - start, np.linalg.norm(stop - start, axis=1) + TINY
            edge, near = in_balls(scipy.spatial.KDTree(self.points[ends]), (start + stop) / 2, lengths / 2)
            offsets = (self.points[ends[near]] - start[edge]) / lengths[edge, None]
            fractions = (offsets * along[edge]).sum(axis=1) / lengths[edge]
            heights = np.linalg.norm(offsets - (fractions / lengths[edge])[:, None] * along[edge], axis=1)
            limits = np.minimum(THIN + slack / lengths[edge], NEAR * np.minimum(fractions, 1 - fractions))
            hanging = np.flatnonzero((heights < limits) & (np.abs(fractions - 0.5) < 0.5 - APART))
            hanging = hanging[np.argsort(np.abs(fractions[hanging] - 0.5), kind="stable")]
            hanging = hanging[np.unique(edge[hanging], return_index=True)[1]]
            if not len(hanging):
                return count
            faces = np.pad(edges[edge[hanging]], ((0, 0), (0, 1)), constant_values=-1)
            free = self._independent(faces, np.arange(len(faces)))
            self._split(faces[free], ends[near[hanging[free]]])
            if not len(edges := open_facets(self.cells)):
                return count + 1
        return ROUNDS * bool(len(edges))

    def mend(self, noise: float) -> Array:
        """Removes the flat cells without opening a gap. Returns the sources of any that remain.

        A flat cell has two faces that meet in a point (Radon's theorem): two vertices, a vertex and an edge
        or a triangle, or two edges. Once both are split at that point, all its parts repeat a vertex.
        """
        flat = np.flatnonzero(is_flat(self.points, self.cells, noise))
        for _ in range(ROUNDS):
            if not len(flat) or len(self.cells) > 4 * (self.sources.max() + ROUNDS):
                break
            rows, corners = self.cells[flat], self.points[self.cells[flat]]
            sides = corners[:, 1:] - corners[:, :1]
            weights = np.linalg.svd(sides)[0][:, :, -1]
            weights = np.column_stack([-weights.sum(axis=1), weights])
            weights *= np.abs(weights) > APART * np.abs(weights).max(axis=1, keepdims=True)
            # The first face is the smaller; of two vertices, the lower.
            sizes = np.sign(weights).sum(axis=1) - 0.5 * np.sign(
                weights[range(len(rows)), (weights != 0).argmax(1)]
            )
            weights *= -np.sign(sizes)[:, None]
            faces = np.stack([np.where(weights > 0, rows, -1), np.where(weights < 0, rows, -1)])
            ranks = np.random.default_rng(0).permutation(len(rows))  # in their own order, few would be free
            free = self._independent(np.concatenate(faces), np.tile(ranks, 2))[ranks]
            faces, rows, shares = faces[:, free], rows[free], weights[free].clip(0)
            shares /= shares.sum(axis=1, keepdims=True)
            fresh, single = (faces >= 0).sum(axis=2)[0] > 1, (faces >= 0).sum(axis=2)[1] == 1
            middles = np.where(fresh, len(self.points) + np.cumsum(fresh) - 1, faces[0].max(axis=1))
            self.added.append((rows[fresh], shares[fresh]))
            self.points = np.vstack(
                [self.points, (shares[fresh, :, None] * self.points[rows[fresh]]).sum(axis=1)]
            )
            moved = np.arange(len(self.points))
            moved[faces[1, single].max(axis=1)] = middles[single]
            self.merged, pending = moved[self.merged], np.zeros(len(self.points), dtype=bool)
            pending[self.cells[flat]] = pending[middles] = True
            self._split(faces[0, fresh], middles[fresh])
            self._split(faces[1], middles)
            near = np.flatnonzero(pending[self.cells].sum(axis=1) > 0)
            flat = near[is_flat(self.points, self.cells[near], noise)]
        remaining = self.sources[flat]
        if self.added:
            kept = distinct(self.cells)[0]
            self.cells, self.sources = self.cells[kept], self.sources[kept]
        return remaining

    def _independent(self, faces: Array, ranks: Array) -> Array:
        """(rank,): true for the faces that come first in every cell that has them."""
        cell, face = _holding(self.cells, faces)
        first = np.full(len(self.cells), len(ranks))
        np.minimum.at(first, cell, ranks[face])
        return np.bincount(ranks[face], first[cell] < ranks[face], ranks.max() + 1) == 0

    def _split(self, faces: Array, middles: Array) -> None:
        self.cells, self.sources = _starred(self.cells, self.sources, faces, middles)
        self.walls, self.labels = _starred(self.walls, self.labels, faces, middles)


def _holding(rows: Array, faces: Array) -> tuple[Array, Array]:
    """Pairs of a row and a face whose vertices are all in it. A face is padded with −1."""
    count = max(rows.max(initial=0), faces.max(initial=0)) + 1
    face, column = np.nonzero(faces >= 0)
    members = csr_array((np.ones(len(face)), (faces[face, column], face)), shape=(count, len(faces)))
    row, column = np.nonzero((np.diff(members.indptr) > 0)[rows])
    shared = (
        csr_array((np.ones(len(row)), (row, rows[row, column])), shape=(len(rows), count)) @ members
    ).tocoo()
    whole = shared.data == (faces >= 0).sum(axis=1)[shared.col]
    return shared.row[whole], shared.col[whole]


def _starred(rows: Array, tags: Array, faces: Array, middles: Array) -> tuple[Array, Array]:
    """A row that has a face gives way to one for each vertex of the face, with the middle in its place."""
    row, face = _holding(rows, faces)
    row, first = np.unique(row, return_index=True)
    face = face[first]
    parent, corner = np.nonzero((rows[row][:, :, None] == faces[face][:, None]).any(axis=2))
    children = rows[row[parent]]
    children[np.arange(len(parent)), corner] = middles[face[parent]]
    whole = np.diff(children := np.sort(children, axis=1)).all(axis=1)
    return (
        np.vstack([np.delete(rows, row, axis=0), children[whole]]),
        np.append(np.delete(tags, row), tags[row[parent]][whole]),
    )
