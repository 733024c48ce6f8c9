"""Finding the cell that holds a point."""

import numpy as np
from scipy.spatial import cKDTree

from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points
from basisgen.support.arrays import Array, blocks

SLACK = 1e-9  # a point this close to the mesh, over its diameter, counts as inside
HELD = 1e-3  # of the slack: a point this near a cell tries no other
DISTORTED = 20  # times a cell's distortion: how far the true boundary may lie outside it
STRAIGHT, CURVED = 1.001, 1.2  # a cell's radius over its nodes': a curved one bulges between them
OFF_PLANE = 0.3  # barycentric: for a curved surface's projection onto its straight cell
NEWTON_STEPS, SETTLED = 20, 1e-9  # convergence is quadratic, so the step after such a one is rounding
OVERSHOOT = 0.05  # barycentric: further outside its cell, a map may fold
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
    outline = _Outline(mesh, slack)
    for block in blocks(len(local), 50):
        point, cell, guess = outline.candidates(local[block])
        point += block.start
        # Each point tries its likeliest cell first, and others only until one holds it.
        order = np.lexsort((-guess.min(axis=1), point))
        rank = np.arange(len(order)) - np.searchsorted(point[order], point[order])
        for attempt in range(rank.max(initial=-1) + 1):
            now = order[rank == attempt]
            now = now[excess[point[now]] > HELD]
            if not len(now):
                break
            place, gap = _invert(mesh, cell[now], guess[now], local[point[now]])
            gap /= outline.slack[cell[now]]
            better = gap < excess[point[now]]
            found = point[now][better]
            cells[found], barycentric[found], excess[found] = cell[now][better], place[better], gap[better]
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

    def __init__(self, mesh: Mesh, slack: float) -> None:
        self.anchors = mesh.corners[:, 0]
        self.inverse = np.linalg.pinv(mesh.corners[:, 1:] - mesh.corners[:, :1])
        self.centres = mesh.corners.mean(axis=1)
        radii = np.linalg.norm(mesh.nodes - self.centres[:, None], axis=2).max(axis=1)
        self.slack = slack + DISTORTED * mesh.distortion * radii
        self.radii = (STRAIGHT if mesh.order == 1 else CURVED) * radii + self.slack
        tail = (mesh.nodes - self.anchors[:, None]) @ self.inverse
        bulge = np.maximum(-np.minimum(tail.min(axis=(1, 2)), 1 - tail.sum(axis=2).max(axis=1)), 0)
        self.reach = 2 * bulge + 2 * self.slack * np.linalg.norm(self.inverse, axis=(1, 2))
        self.reach += OFF_PLANE * (mesh.axes > mesh.dimension and mesh.order > 1)

    def candidates(self, points: Array) -> tuple[Array, Array, Array]:
        """Pairs of a point and a cell that may hold it, with straight-sided barycentric coordinates."""
        near = cKDTree(points).query_ball_point(self.centres, self.radii, return_sorted=False)
        cell = np.repeat(np.arange(len(near)), [len(found) for found in near])
        point = np.concatenate([np.array(found, dtype=int) for found in near])
        tail = np.einsum("pa,par->pr", points[point] - self.anchors[cell], self.inverse[cell])
        guess = np.column_stack([1 - tail.sum(axis=1), tail])
        keep = guess.min(axis=1) >= -self.reach[cell]
        return point[keep], cell[keep], guess[keep]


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
            change = np.abs(moved - places[active]).max(axis=1)
            places[active] = moved
            if not len(active := active[change > SETTLED]):
                break
        places[block] = _clip(places[block], 0)
        nearest = Points(mesh, cells[block], places[block, None])
        gaps[block] = np.linalg.norm(nearest.positions - points[block], axis=1)
    return places, gaps


def _clip(barycentric: Array, lowest: float) -> Array:
    clipped = np.maximum(barycentric, lowest)
    return clipped / clipped.sum(axis=1, keepdims=True)
