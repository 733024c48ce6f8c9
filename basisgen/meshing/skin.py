"""Cuts a closed surface's long thin triangles into better ones on the same facets.

CAD programs write as few triangles as will follow the shape. Tetrahedra on those are too long to bend, and
have angles near 180 degrees, at which the error of a gradient grows without bound.
"""

import numpy as np

from basisgen.mesh.mesh import parts_of
from basisgen.support.arrays import Array

GROWTH = 2.0  # the longest edge that stays, over the root of the mean triangle's area …
FINEST = 0.04  # … but no less than this share of the root of the whole area
SPARE = 3000  # about how many edges may be added beyond one for each triangle
BLUNT, SHORTEST = np.radians(120), 0.25  # an edge that faces such an angle is halved, down to this share
COCIRCULAR = np.pi + 1e-3  # so that rounding never flips a rectangle's diagonal
ROUNDS = 1000  # each changes edges that share no triangle


def reshaped(points: Array, cells: Array, labels: Array, flat: float) -> tuple[Array, Array, Array]:
    """The points, with new ones last, and the triangles and their labels.

    An edge is flipped only between triangles of one label that lie in a plane, to within the height `flat`.
    """
    spans = points[cells[:, 1:]] - points[cells[:, :1]]
    area = np.linalg.norm(np.cross(spans[:, 0], spans[:, 1]), axis=1).sum() / 2
    total = np.linalg.norm(points[cells] - points[np.roll(cells, 1, axis=1)], axis=2).sum() / 2
    longest = max(np.sqrt(area) * max(GROWTH / len(cells) ** 0.5, FINEST), total / (len(cells) + SPARE))
    for _ in range(ROUNDS):
        cells = np.sort(cells, axis=1)
        edges, own = parts_of(cells, 2)
        pairs, sides = np.divmod(np.argsort(own.ravel(), kind="stable").reshape(-1, 2), 3)
        tips = cells[pairs, 2 - sides]  # (edge, 2): the vertices that face it
        one, other = (points[edges[:, [end]]] - points[tips] for end in range(2))
        normals = np.cross(one, other)
        areas = np.linalg.norm(normals, axis=2)
        angles = np.arctan2(areas, (one * other).sum(axis=2))
        lengths = np.linalg.norm(one[:, 0] - other[:, 0], axis=1)
        volumes = np.abs((normals[:, 0] * (one[:, 0] - one[:, 1])).sum(axis=1))
        level = (volumes <= flat * areas.max(axis=1)) & ((normals[:, 0] * normals[:, 1]).sum(axis=1) < 0)
        flip = level & (angles.sum(axis=1) > COCIRCULAR) & (labels[pairs[:, 0]] == labels[pairs[:, 1]])
        keys = np.sort(tips, axis=1) @ [len(points), 1]
        flip[flip] = ~np.isin(keys[flip], edges @ [len(points), 1])
        if flip.any():
            chosen = _apart(flip, angles.sum(axis=1), pairs, own)
            chosen = chosen[np.unique(keys[chosen], return_index=True)[1]]
            for end in range(2):
                cells[pairs[chosen, end]] = np.column_stack([tips[chosen], edges[chosen, end]])
            continue
        split = (lengths > longest) | ((angles.max(axis=1) > BLUNT) & (lengths > SHORTEST * longest))
        if not split.any():
            break
        chosen = _apart(split, lengths, pairs, own)
        middles = np.repeat(len(points) + np.arange(len(chosen)), 2)
        points = np.vstack([points, points[edges[chosen]].mean(axis=1)])
        halves = [np.column_stack([tips[chosen].ravel(), middles, end.repeat(2)]) for end in edges[chosen].T]
        cells[pairs[chosen].ravel()] = halves[0]
        cells, labels = np.vstack([cells, halves[1]]), np.append(labels, labels[pairs[chosen].ravel()])
    return points, np.sort(cells, axis=1), labels


def _apart(marked: Array, scores: Array, pairs: Array, own: Array) -> Array:
    """The marked edges that score highest in both their triangles."""
    marked, ranks = np.flatnonzero(marked), np.zeros(len(marked))
    shuffled = np.random.default_rng(0).permutation(marked)  # or a row of equal edges would take a round each
    ranking = np.argsort(np.float16(scores[shuffled] / scores.max()), kind="stable")
    ranks[shuffled[ranking]] = 1 + np.arange(len(marked))
    return marked[(ranks[own[pairs[marked]]].max(axis=(1, 2)) == ranks[marked])]
