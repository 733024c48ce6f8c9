"""How far a vector field moves the shape that it is drawn on."""

import numpy as np
from scipy.spatial import KDTree

from basisgen.support.arrays import Array

REACH = 0.07  # the largest displacement that is drawn, over the domain's diameter
SQUEEZE = 0.3  # the most by which two points approach, over their distance
_PARTS = (12, 25, 50, 100, 200)  # of the diameter: the spacings at which points are compared
_NEAR = 3.5  # spacings within which points are compared, so that each spacing reaches past the next coarser
_COINCIDENT = 1e-12  # of the diameter: stands for a distance of 0


class Deformation:
    """Points are compared across holes and gaps as well as through the body, so that neither closes.

    Those nearer than the finest spacing count as that far apart, since strain is infinite at some corners.
    """

    def __init__(self, points: Array) -> None:
        self._points, self._size = points, float(np.linalg.norm(np.ptp(points, axis=0)))
        pairs = []
        for parts in _PARTS:
            places = (points - points.min(axis=0)) * (parts / self._size)
            boxes = places.astype(np.int64) @ (parts + 1) ** np.arange(points.shape[1])
            kept = np.unique(boxes, return_index=True)[1]
            pairs.append(kept[KDTree(places[kept]).query_pairs(_NEAR, output_type="ndarray")])
        self._first, self._second = np.concatenate(pairs).T
        apart = (points[self._first] - points[self._second]).T
        distances = np.linalg.norm(apart, axis=0).clip(min=_COINCIDENT * self._size)
        self._gauges = apart / (distances * distances.clip(min=self._size / _PARTS[-1]))

    def __call__(self, values: Array, either_way: bool = False) -> Array:
        """The points, moved by a multiple of (component, point) values. `either_way` lets it be negative."""
        squeeze = ((values[:, self._second] - values[:, self._first]) * self._gauges).sum(axis=0)
        reach = np.linalg.norm(values, axis=0).max() / self._size
        forth, back = (max(reach / REACH, (way * squeeze).max(initial=0) / SQUEEZE) for way in (1, -1))
        return self._points + values.T / (-back if either_way and 2 * back < forth else forth or 1.0)
