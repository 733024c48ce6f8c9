"""Repairs cells that folded, or nearly, when their walls were curved."""

from itertools import combinations

import numpy as np
import scipy
from scipy.sparse import coo_array

from basisgen.mesh import simplex
from basisgen.meshing.blending import directions
from basisgen.meshing.curving import Curved
from basisgen.meshing.skeleton import Skeleton
from basisgen.support.arrays import Array

BULGE = 0.2  # of an edge's middle from its chord, over the chord: that of an arc of about 85 degrees
SAMPLING = {2: 5, 3: 3}  # by dimension: the order of the nodes at which `relaxed` samples a cell
INSET = 0.01  # of the way from those to the centre, since a cusp has no volume at its vertex
STEP = 0.1  # of the smallest cell at an unknown: the optimiser's unit, so that its first step folds nothing
LEAST_VOLUME = 0.02  # a floor under a flat cell's mean det F, which the energy divides by
MARGINS = (0.3, 0.1, 0.03, 0.01, 0.003)  # of that mean: a wide one lets a cell unfold, a narrow one holds it
ITERATIONS = 25  # for each margin: the cells need only be valid, not optimal
EVEN = 0.2  # the Jacobian ratio at which no smaller margin is tried


def quadratic_shapes(points: Array) -> tuple[Array, Array]:
    """λ_i for each vertex, then 4 λ_a λ_b for each edge: values, and slopes (point, axis, shape)."""
    size = points.shape[1]
    a, b = np.array(list(combinations(range(size), 2))).T
    linear = np.broadcast_to(np.eye(size)[1:] - np.eye(size)[0], (len(points), size - 1, size))
    slopes = 4 * (linear[..., a] * points[:, None, b] + linear[..., b] * points[:, None, a])
    return np.hstack([points, 4 * points[:, a] * points[:, b]]), np.concatenate([linear, slopes], axis=2)


def opened(curved: Curved, bad: Array) -> Skeleton:
    """Splits an edge that runs from wall to wall in each bad cell, or else the cell itself.

    Where two of a cell's edges or faces continue each other along a smooth wall, no motion can unflatten it.
    """
    skeleton, count = curved.skeleton, len(curved.skeleton.points)
    held = skeleton.held(curved.shape.tags[2] if skeleton.dimension == 3 else [])
    own = skeleton.cell_edges
    across = (held[skeleton.edges].all(axis=1) & ~held[count:])[own]
    corners = range(skeleton.dimension + 1)
    pairs = [set(pair) for pair in combinations(corners, 2)]
    shortcut = np.zeros_like(across)  # of two edges on walls
    for edge, pair in enumerate(pairs):
        for third in set(corners) - pair:
            sides = [pairs.index({end, third}) for end in pair]
            shortcut[:, edge] |= held[count + own[:, sides]].all(axis=1)
    lengths = skeleton.lengths[own]
    scores = across * shortcut * lengths
    if skeleton.dimension == 2:  # a short one closes a cusp, which splitting would only make thinner
        scores *= lengths > 0.5 * lengths.max(axis=1, keepdims=True)
    cells = np.flatnonzero(bad & scores.any(axis=1))
    edges = own[cells, scores[cells].argmax(axis=1)]
    enclosed = np.flatnonzero(bad & held[count + own].all(axis=1) & (skeleton.dimension == 3))
    return _split(curved, edges, enclosed)


def unwound(curved: Curved) -> Skeleton:
    """Splits the edges of a surface mesh that turn by more than 85 degrees, as near a cone's tip."""
    skeleton = curved.skeleton
    bulges = np.linalg.norm(curved.bends, axis=1) / skeleton.lengths
    bulges[skeleton.line_edges] = 0
    edges = np.argsort(-bulges, kind="stable")[: (bulges > BULGE).sum()]
    return _split(curved, edges, np.zeros(0, dtype=int))


def _split(curved: Curved, edges: Array, cells: Array) -> Skeleton:
    """As many of these edges and cells as do not meet in a cell."""
    skeleton = curved.skeleton
    taken = np.zeros(len(skeleton.cells), dtype=bool)
    taken[cells] = True
    parts, points = list(skeleton.cells[cells]), list(skeleton.points[skeleton.cells[cells]].mean(axis=1))
    for edge in edges:
        holders = (skeleton.cell_edges == edge).any(axis=1)
        if not taken[holders].any():
            taken |= holders
            parts.append(skeleton.edges[edge])
            points.append(curved.middles[edge])
    return skeleton.split_at(parts, np.array(points)) if parts else skeleton


def relaxed(curved: Curved, bad: Array) -> Skeleton:
    """Moves the free vertices and bends the free edges near the bad cells, to make those cells regular.

    It minimises Σ (|F|^d / χ(det F)), where F maps a regular simplex to the cell, and χ is det F made
    positive by a margin that shrinks (Escobar and others, Comput. Methods Appl. Mech. Engrg. 192, 2003).
    """
    shape, skeleton, d = curved.shape, curved.skeleton, curved.skeleton.dimension
    unknowns = skeleton.unknowns(skeleton.cells)
    near = np.isin(skeleton.cells, skeleton.cells[bad]).sum(axis=1) >= d - 1
    free = np.unique(unknowns[near])
    free = free[~skeleton.held(shape.tags[2] if d == 3 else shape.curved_surfaces)[free]]
    if not len(free):
        return skeleton
    cells = np.flatnonzero(np.isin(unknowns, free).any(axis=1))
    places = (1 - INSET) * simplex.nodes(d, SAMPLING[d]) + INSET / (d + 1)
    regular = np.linalg.inv(np.linalg.cholesky((np.eye(d) + 1) / 2))
    slopes = (regular @ quadratic_shapes(places)[1]).reshape(-1, unknowns.shape[1])
    corners = skeleton.points[skeleton.cells[cells]]
    sides = corners[:, 1:] - corners[:, :1]
    sizes = np.linalg.norm(sides, axis=2).mean(axis=1)[:, None, None]
    table = (regular @ simplex.shape_gradients(curved.order, places)).reshape(len(slopes), -1)
    start = table @ curved.nodes[cells] / sizes
    normals = directions(sides)[:, None]
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    own = unknowns[cells]
    rows = np.flatnonzero(np.isin(own, free))
    columns = np.searchsorted(free, own.ravel()[rows])
    steps = np.full(len(free), np.inf)
    np.minimum.at(steps, columns, sizes.ravel()[rows // own.shape[1]])
    weights = STEP * steps[columns] / sizes.ravel()[rows // own.shape[1]]
    spread = coo_array((weights, (rows, columns)), shape=(own.size, len(free))).tocsr()
    sign = skeleton.signs[cells, None]

    def state(x: Array) -> tuple[Array, Array, Array]:
        f = (start + slopes @ (spread @ x.reshape(-1, 3)).reshape(*own.shape, 3)).reshape(len(own), -1, d, 3)
        if d == 3:
            cofactors = sign[..., None, None] * np.cross(f[:, :, [1, 2, 0]], f[:, :, [2, 0, 1]])
        else:
            cofactors = np.stack([np.cross(f[:, :, 1], normals), np.cross(normals, f[:, :, 0])], axis=2)
        return f, cofactors, (f[:, :, 0] * cofactors[:, :, 0]).sum(axis=2)

    def energy(x: Array, margin: Array) -> tuple[float, Array]:
        f, cofactors, det = state(x)
        root, square = np.hypot(det, margin), (f**2).sum(axis=(2, 3))
        chi = np.where(det > 0, (det + root) / 2, margin**2 / (2 * (root + np.abs(det))))
        terms = (square ** (d / 2) / chi) ** (2 / d) * (mean / chi + chi / mean)
        by_det = terms * (-2 / d + (chi**2 - mean**2) / (chi**2 + mean**2)) / root
        slope = (2 * terms / square)[..., None, None] * f + by_det[..., None, None] * cofactors
        total = terms.sum()
        gradient = spread.T @ (slopes.T @ slope.reshape(len(own), -1, 3)).reshape(-1, 3)
        return len(free) * np.log(total), len(free) * gradient.ravel() / total

    x, options = np.zeros(3 * len(free)), {"maxiter": ITERATIONS}
    mean = np.abs(state(x)[2]).mean(axis=1, keepdims=True).clip(LEAST_VOLUME)
    for margin in MARGINS:
        x = scipy.optimize.minimize(energy, x, (margin * mean,), "L-BFGS-B", jac=True, options=options).x
        det = state(x)[2]
        if (det.min(axis=1) > EVEN * det.max(axis=1)).all():
            break
    motion = np.zeros((len(skeleton.points) + len(skeleton.edges), 3))
    motion[free] = STEP * steps[:, None] * x.reshape(-1, 3)
    return skeleton.moved(motion)
