"""Finding the cell that holds a point."""

from functools import reduce

import numpy as np
from scipy.spatial import cKDTree

from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points
from basisgen.mesh.refine import Refinement
from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import in_parallel

SLACK = 1e-9  # a point this close to the mesh, over its diameter, counts as inside
HELD = 1e-3  # of the slack: a point this near a cell tries no other
DISTORTED = 20  # times a cell's distortion: how far the true boundary may lie outside it
STRAIGHT, CURVED = 1.001, 1.2  # a cell's radius over its nodes': a curved one bulges between them
OFF_PLANE = 0.3  # barycentric: for a curved surface's projection onto its straight cell
NEWTON_STEPS, SETTLED = 20, 1e-8  # convergence is quadratic, so the step after such a one is rounding
OVERSHOOT = 0.05  # barycentric: further outside its cell, a map may fold
NEIGHBOURING = 0.5  # barycentric: this far outside a small cell, a point is likely in the same large one
PINNED = 1e-3  # a point that is well outside its cell, and moves by less, stays outside
POINTS_PER_PART, MOST_PARTS = 400, 600  # a mesh is halved for the search while it has fewer cells
# Of the diameter, tried in turn, as a wide search is slow. Only coarse facets of a surface need the last.
REACHES = (1e-6, 3e-3, 3e-2)


def locate(mesh: Mesh, points: Array, rounding: float = 0.0) -> tuple[Array, Points]:
    """The indices of those points, in the user's coordinates, that lie in the mesh, and their points.

    `rounding` is the machine epsilon of the type that the points came in.
    """
    frame = mesh.frame
    slack = SLACK * mesh.diameter + 8 * float(np.spacing(np.abs(frame.origin).max()))
    slack += rounding * (float(np.linalg.norm(frame.origin)) + mesh.diameter)
    finite = np.flatnonzero((np.abs(points) < 1e100).all(axis=1))  # a squared distance must not overflow
    local = frame.to_local(points[finite])
    flat = np.linalg.norm(frame.to_user(local) - points[finite], axis=1) <= slack
    indices, local = finite[flat], local[flat]
    cells, barycentric = np.zeros(len(local), dtype=int), np.zeros((len(local), mesh.dimension + 1))
    excess = np.full(len(local), np.inf)
    parts = Refinement.of(mesh)  # smaller cells bulge less, so their guesses are fewer and better
    while len(parts.parents) < min(len(local) / POINTS_PER_PART, MOST_PARTS):
        parts = parts.bisect(np.ones(len(parts.parents), dtype=bool))
    outline = _Outline(parts.mesh, slack, mesh.distortion[parts.parents] * _radii(mesh)[parts.parents])

    crowded = len(parts.parents) > len(mesh.cells)

    def attempt(point: Array, part: Array, guess: Array) -> None:
        order = np.argsort(parts.parents[part], kind="stable")  # see `Points.runs`
        point, part, cell = point[order], part[order], parts.parents[part[order]]
        place, gap = _invert(
            mesh, cell, np.einsum("pv,pvr->pr", guess[order], parts.places[part]), local[point]
        )
        better = (gap := gap / outline.slack[part]) < excess[point]
        found = point[better]
        cells[found], barycentric[found], excess[found] = cell[better], place[better], gap[better]

    def search(block: slice) -> None:
        """Each point tries its likeliest cell first, and others only until one holds it."""
        sought = np.arange(block.start, block.stop)
        if crowded:
            point, part, guess = outline.nearest(local[block])
            attempt(sought[point], part, guess)
            sought = sought[excess[block] > HELD]
        point, part, guess = outline.candidates(local[sought])
        order = np.lexsort((-reduce(np.minimum, guess.T), point := sought[point]))
        rank = np.arange(len(order)) - np.searchsorted(point[order], point[order])
        for turn in range(rank.max(initial=-1) + 1):
            now = order[rank == turn]
            if not len(now := now[excess[point[now]] > HELD]):
                break
            attempt(point[now], part[now], guess[now])

    in_parallel(search, [*blocks(len(local), 50)])
    inside = excess <= 1
    return indices[inside], Points(mesh, cells[inside], barycentric[inside][:, None])


def nearest(mesh: Mesh, points: Array) -> tuple[Array, Points]:
    """As `locate`, for points of another mesh of much the same shape, which may lie just off this one."""
    count, size = len(mesh.frame.origin), float(np.linalg.norm(mesh.frame.origin)) + mesh.diameter
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    cells, barycentric = np.full(len(points), -1), np.zeros((len(points), 1, mesh.dimension + 1))
    for reach in REACHES if mesh.axes > mesh.dimension else REACHES[:-1]:
        distance = reach * mesh.diameter
        sought = np.flatnonzero((cells < 0) & (np.abs(points[:, count:]) <= distance).all(axis=1))
        inside, located = locate(mesh, points[sought, :count], distance / size)
        cells[sought[inside]], barycentric[sought[inside]] = located.cells, located.barycentric
    inside = np.flatnonzero(cells >= 0)
    return inside, Points(mesh, cells[inside], barycentric[inside])


class _Outline:
    """Each cell's straight simplex, and how far the curved cell reaches beyond it."""

    def __init__(self, mesh: Mesh, slack: float, gaps: Array) -> None:
        """`gaps` are how far each cell may be from the true shape."""
        self.anchors = mesh.corners[:, 0]
        self.inverse = np.linalg.pinv(mesh.corners[:, 1:] - mesh.corners[:, :1])
        self.centres = mesh.corners.mean(axis=1)
        radii, self.slack = _radii(mesh), slack + DISTORTED * gaps
        self.radii = (STRAIGHT if mesh.order == 1 else CURVED) * radii + self.slack
        tail = (mesh.nodes - self.anchors[:, None]) @ self.inverse
        bulge = np.maximum(-np.minimum(tail.min(axis=(1, 2)), 1 - tail.sum(axis=2).max(axis=1)), 0)
        self.reach = 2 * bulge + 2 * self.slack * np.linalg.norm(self.inverse, axis=(1, 2))
        self.reach += OFF_PLANE * (mesh.axes > mesh.dimension and mesh.order > 1)

    def candidates(self, points: Array) -> tuple[Array, Array, Array]:
        """Pairs of a point and a cell that may hold it, with straight-sided barycentric coordinates."""
        near = cKDTree(points, balanced_tree=False).query_ball_point(
            self.centres, self.radii, return_sorted=False
        )
        cell = np.repeat(np.arange(len(near)), [len(found) for found in near])
        point = np.concatenate([np.array(found, dtype=int) for found in near])
        return self._plausible(points, point, cell, self.reach[cell])

    def nearest(self, points: Array) -> tuple[Array, Array, Array]:
        """The same for only the cell whose centre is nearest, which a point may lie somewhat outside."""
        cell = cKDTree(self.centres).query(points, distance_upper_bound=self.radii.max())[1]
        point = np.flatnonzero(cell < len(self.centres))
        return self._plausible(points, point, cell[point], NEIGHBOURING)

    def _plausible(
        self, points: Array, point: Array, cell: Array, reach: Array | float
    ) -> tuple[Array, Array, Array]:
        tail = np.einsum("pa,par->pr", points[point] - self.anchors[cell], self.inverse[cell])
        guess = np.column_stack([1 - reduce(np.add, tail.T), tail])
        keep = reduce(np.minimum, guess.T) >= -reach
        return point[keep], cell[keep], guess[keep]


def _radii(mesh: Mesh) -> Array:
    return np.linalg.norm(mesh.nodes - mesh.corners.mean(axis=1, keepdims=True), axis=2).max(axis=1)


def _invert(mesh: Mesh, cells: Array, guess: Array, points: Array) -> tuple[Array, Array]:
    """Newton's method on the cell maps: the nearest barycentric point in each cell, and its distance."""
    places, gaps = guess.copy(), np.empty(len(cells))
    for block in blocks(len(cells), mesh.nodes[0].size * 2):
        active = np.arange(block.start, block.stop)
        for _ in range(NEWTON_STEPS if mesh.order > 1 else 0):
            located = Points(mesh, cells[active], places[active, None])
            residuals = points[active] - located.positions
            step = np.nan_to_num(np.einsum("pra,pa->pr", located.inverse[:, 0], residuals))
            moved = _clip(places[active] + np.column_stack([-step.sum(axis=1), step]), -OVERSHOOT)
            change = reduce(np.maximum, np.abs(moved - places[active]).T)
            change[(change < PINNED) & (reduce(np.minimum, moved.T) < -OVERSHOOT / 2)] = 0
            places[active] = moved
            if not len(active := active[change > SETTLED]):
                break
        places[block] = _clip(places[block], 0)
        nearest = Points(mesh, cells[block], places[block, None])
        gaps[block] = np.linalg.norm(nearest.positions - points[block], axis=1)
    return places, gaps


def _clip(barycentric: Array, lowest: float) -> Array:
    clipped = np.maximum(barycentric, lowest)
    return clipped / reduce(np.add, clipped.T)[:, None]
