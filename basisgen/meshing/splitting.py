"""Elements of any type as simplices, which keep the elements' own shape."""

from functools import cached_property
from itertools import combinations

import numpy as np
import scipy

from basisgen.cad.meshes.elements import Block, Reference
from basisgen.mesh import simplex
from basisgen.mesh.mesh import number_rows
from basisgen.meshing.blending import evenness, jacobians
from basisgen.support.arrays import TINY, Array, blocks

# The faces of a pyramid, a prism and a hexahedron, by their number of corners.
FACES: dict[int, list[tuple[int, ...]]] = {
    5: [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    6: [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    8: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
# By dimension and corners: the reference corners, and the axes of each simplex that they are a product of.
SHAPES = {
    (1, 2): ("000 100", [[0]]),
    (2, 3): ("000 100 010", [[0, 1]]),
    (2, 4): ("000 100 110 010", [[0], [1]]),
    (3, 4): ("000 100 010 001", [[0, 1, 2]]),
    (3, 5): ("000 100 110 010 001", [[0], [1], [2]]),
    (3, 6): ("000 100 010 001 101 011", [[0, 1], [2]]),
    (3, 8): ("000 100 110 010 001 101 111 011", [[0], [1], [2]]),
}
HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])  # a quadrangle's, by diagonal
SAMPLE = 200  # elements, by which the order of a type's nodes is told
STRAIGHT = 1e-6  # a polygon's corner whose triangle has less of its area than this is not cut off first


class Split:
    """A block's simplices: the element of each, and its corners within that."""

    def __init__(self, block: Block, points: Array) -> None:
        self.block, self.points = block, points
        corners = block.rows[:, : block.corners]
        if block.corners == block.dimension + 1:
            self.owners, self.listed = np.arange(len(corners)), corners
            self.local = np.broadcast_to(np.arange(block.corners), corners.shape)
            return
        if block.dimension == 3:
            self.owners, self.local = _cones(corners)
        else:
            cut = HALVES[_better_diagonals(points[corners])] if block.corners == 4 else _ears(points[corners])
            self.owners, self.local = np.repeat(np.arange(len(cut)), cut.shape[1]), cut.reshape(-1, 3)
        self.listed = corners[self.owners[:, None], self.local]  # turning as the element does

    @cached_property
    def reference(self) -> Reference | None:
        """None for a polygon, whose triangles are flat."""
        block = self.block
        return block.reference or (_reference(block, self.points) if _key(block) in SHAPES else None)

    def nodes(self, order: int, chosen: Array) -> Array:
        """(simplex, node, 3), for the chosen simplices with their vertices ascending."""
        inside = simplex.nodes(self.block.dimension, order)
        if order == 1 or self.reference is None:
            return inside @ self.points[np.sort(self.listed[chosen], axis=1)]
        local = self._ascending(chosen)
        first, number = number_rows(local)
        result = np.empty((len(local), len(inside), 3))
        for index, corners in enumerate(local[first]):
            table = self.reference.shapes(inside @ self.reference.places[corners])
            own = self.points[self.block.rows[self.owners[chosen[number == index]]]]
            result[number == index] = table @ (own - own[:, :1]) + own[:, :1]
        return result

    def folded(self, nodes: Array, order: int, chosen: Array) -> Array:
        """(simplex,): where the map folds, or its element's simplices lie on both sides of a face."""
        result = ~(evenness(nodes, self.block.dimension, order) > 0)
        if self.block.dimension == 3 and self.block.corners > 4 and self.reference:
            places, owners = self.reference.places[self._ascending(chosen)], self.owners[chosen]
            turned = (
                np.linalg.det(places[:, 1:] - places[:, :1]) * jacobians(nodes, 3, order).mean(axis=1) < 0
            )
            result |= turned != (np.bincount(owners, turned - 0.5) > 0)[owners]
        return result

    def _ascending(self, chosen: Array) -> Array:
        return np.take_along_axis(self.local[chosen], np.argsort(self.listed[chosen], axis=1), axis=1)


def _key(block: Block) -> tuple[int, int]:
    return block.dimension, block.corners


def _reference(block: Block, points: Array) -> Reference:
    """Of the first or second order. Formats list the further nodes differently, so their places decide."""
    text, factors = SHAPES[_key(block)]
    corners, size = np.array([[*map(float, word)] for word in text.split()]), block.rows.shape[1]
    whole = tuple(range(block.corners))
    faces = FACES.get(block.corners) or ([whole] if block.dimension < 3 else [*combinations(whole, 3)])
    edges = sorted(
        {tuple(sorted(pair)) for face in faces for pair in zip(face, np.roll(face, 1), strict=True)}
    )
    parts = [*edges, *(face for face in faces if len(face) == 4), whole][: size - block.corners]
    means = np.array([np.isin(whole, part) / len(part) for part in parts]).reshape(-1, block.corners)
    sample = points[block.rows[:: 1 + len(block.rows) // SAMPLE]]
    gaps = sample[:, block.corners :, None] - (means @ sample[:, : block.corners])[:, None]
    ranking = scipy.optimize.linear_sum_assignment((gaps**2).sum(axis=(0, 3)))[1] if parts else []
    places = np.vstack([corners, means[ranking] @ corners])

    def collapsed(at: Array) -> Array:
        """A pyramid is a cube whose top has shrunk to a point."""
        return np.column_stack([at[:, :2] / np.maximum(1 - at[:, 2:], TINY), 1 - at[:, 2]]).clip(0, 1)

    # Each node brings one monomial: of an axis that it lies along, or its square if it lies halfway.
    pyramid = _key(block) == (3, 5)
    own = collapsed(places) if pyramid else places
    powers = (own > 0).astype(int)
    for axes in factors:
        powers[:, axes] *= 1 + (own[:, axes].sum(axis=1, keepdims=True) == 0.5)
    if pyramid:
        powers[:, 2] = np.where(own[:, 2] == 1, powers[:, :2].max(axis=1), powers[:, 2] + (own[:, 2] == 0))

    def monomials(at: Array) -> Array:
        return ((collapsed(at) if pyramid else at)[:, None] ** powers).prod(axis=2)

    inverse = np.linalg.inv(monomials(places))
    return Reference(1 + (size > block.corners), places, lambda at: monomials(at) @ inverse)


def _better_diagonals(corners: Array) -> Array:
    """For each quadrangle, the one that leaves the larger least area: the only one, if it is not convex."""
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    halves = corners[:, HALVES]
    areas = np.cross(halves[..., 1, :] - halves[..., 0, :], halves[..., 2, :] - halves[..., 0, :])
    least = np.einsum("qdhx,qx->qdh", areas, normals).min(axis=2)
    return (least[:, 1] > least[:, 0] + 0.01 * np.abs(least[:, 0])).astype(int)


def _ears(corners: Array) -> Array:
    """(polygon, triangle, 3): cuts off, in turn, the shortest convex corner that holds no other vertex."""
    count, size = corners.shape[:2]
    corners = corners - corners[:, :1]
    normals = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)
    normals /= (normals**2).sum(axis=1, keepdims=True) + TINY
    result = np.empty((count, size - 2, 3), dtype=int)
    for block in blocks(count, 10 * size**2):
        own, rows = corners[block], np.arange(block.stop - block.start)[:, None]
        wedges = np.cross(normals[block, None], own) @ own.swapaxes(
            1, 2
        )  # a triangle's area is their sum round it
        left = np.tile(np.arange(size), (len(own), 1))

        def area(a: Array, b: Array, c: Array, w: Array = wedges, r: Array = rows[..., None]) -> Array:
            return w[r, a, b] + w[r, b, c] + w[r, c, a]

        for step in range(size - 2):
            ears = np.stack([np.roll(left, 1, axis=1), left, np.roll(left, -1, axis=1)], axis=2)
            a, b, c = np.split(ears, 3, axis=2)
            convex = area(a, b, c)[..., 0] > STRAIGHT / size**2
            other = np.take_along_axis(left, np.argsort(convex, axis=1)[:, : (~convex).sum(1).max()], 1)[
                :, None
            ]
            inside = np.minimum(np.minimum(area(a, b, other), area(b, c, other)), area(c, a, other)) > -1e-12
            sound = convex & ~(inside & (other != a) & (other != b) & (other != c)).any(axis=2)
            lengths = np.linalg.norm(own[rows, ears[..., 0]] - own[rows, ears[..., 2]], axis=2)
            best = np.where(sound, lengths.astype(np.float32), np.inf).argmin(axis=1)[:, None]
            result[block, step] = ears[rows, best][:, 0]
            left = left[np.arange(size - step) != best].reshape(len(own), -1)
    return result


def _cones(corners: Array) -> tuple[Array, Array]:
    """Tetrahedra from each element's lowest vertex to its far faces, each halved from its own lowest."""
    apex = corners.argmin(axis=1)
    owners, local = [], []
    for face in [np.array(face) for face in FACES[corners.shape[1]]]:
        far = np.flatnonzero(~np.isin(apex, face))
        start = corners[far][:, face].argmin(axis=1)[:, None]
        for step in range(1, len(face) - 1):
            owners.append(far)
            local.append(
                np.column_stack([apex[far], face[(start + np.array([0, step, step + 1])) % len(face)]])
            )
    return np.concatenate(owners), np.concatenate(local)
