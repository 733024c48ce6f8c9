"""Which triangle each pixel sees. Painting from the back to the front would leave ragged edges and specks."""

import numpy as np

from basisgen.support.arrays import Array

_OVERLAP = 0.01  # of a triangle's height, to cover the cracks between clipped neighbours
_AT_ONCE = 500_000  # pixels tried, which bounds the memory
_MARGIN = 0.1  # pixels tried beyond a triangle's bounds, for that overlap
_EDGE_ON = 1e-9  # square pixels: a smaller triangle is seen from its edge


def nearest(corners: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """At each pixel: the nearest triangle, the barycentric place in it, and its nearness (−∞ if none).

    `corners` is (triangle, vertex, 3): the column, the row, and the nearness to the viewer.
    """
    sides = corners[:, 1:] - corners[:, :1]
    (a, b), (c, d) = sides[..., :2].transpose(1, 2, 0)
    area = a * d - b * c
    low = np.ceil(corners[..., :2].min(axis=1) - _MARGIN).clip(min=0).astype(np.int64)
    high = np.floor(corners[..., :2].max(axis=1) + 1 + _MARGIN).clip(max=shape[::-1]).astype(np.int64)
    spans = (high - low).clip(min=0)
    counts = spans.prod(axis=1) * (np.abs(area) > _EDGE_ON)
    seen, places = np.zeros(shape, dtype=np.int64), np.zeros((*shape, 3))
    nearness = np.full(shape, -np.inf)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _AT_ONCE)) + 1
    for block in np.split(np.arange(len(corners)), cuts):
        each = counts[block]
        own = np.repeat(block, each)
        row, column = np.divmod(np.arange(len(own)) - np.repeat(np.cumsum(each) - each, each), spans[own, 0])
        row, column = row + low[own, 1], column + low[own, 0]
        x, y = column - corners[own, 0, 0], row - corners[own, 0, 1]
        s, t = (x * d[own] - y * c[own]) / area[own], (y * a[own] - x * b[own]) / area[own]
        inside = np.flatnonzero((s >= -_OVERLAP) & (t >= -_OVERLAP) & (s + t <= 1 + _OVERLAP))
        own, row, column, s, t = (array[inside] for array in (own, row, column, s, t))
        near = corners[own, 0, 2] + s * sides[own, 0, 2] + t * sides[own, 1, 2]
        np.maximum.at(nearness.ravel(), row * shape[1] + column, near)
        won = np.flatnonzero(near == nearness[row, column])
        seen[row[won], column[won]] = own[won]
        places[row[won], column[won]] = np.column_stack([1 - s - t, s, t])[won]
    return seen, places, nearness
