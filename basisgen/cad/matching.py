"""OpenCASCADE numbers a Boolean operation's results by place, so a moved hole may take another's tag."""

import numpy as np
import scipy

from basisgen.cad.shape import Shape
from basisgen.support.arrays import TINY, Array

TIE = 1e-9  # in favour of an entity's own place
ASIDE = 1_000_000_000  # added to a tag while it changes hands


def renumber(shape: Shape, like: Shape) -> bool:
    """Gives each entity the tag of `like`'s nearest, and says if any changed. The Shape is then stale."""
    if list(map(len, shape.tags)) != list(map(len, like.tags)):
        return False
    changes = []
    for dimension in range(shape.dimension + 1):
        gaps = scipy.spatial.distance.cdist(_marks(shape, dimension), _marks(like, dimension), "sqeuclidean")
        rows, columns = scipy.optimize.linear_sum_assignment(gaps - TIE * np.eye(len(gaps)))
        pairs = zip(np.take(shape.tags[dimension], rows), np.take(like.tags[dimension], columns), strict=True)
        changes += [(dimension, int(old), int(new)) for old, new in pairs if old != new]
    shape.session.batch([
        *(("model.setTag", dimension, old, old + ASIDE) for dimension, old, _ in changes),
        *(("model.setTag", dimension, old + ASIDE, new) for dimension, old, new in changes),
    ])  # fmt: skip
    return bool(changes)


def _marks(shape: Shape, dimension: int) -> Array:
    """(entity, mark): the mean and the spread of its curves, over the sides of the shape's bounding box."""

    def points(dimension: int, tag: int) -> Array:
        if dimension < 2:  # the session may hold another shape by now, so a point is known by its curves
            curves = [tag] if dimension else [each for each in shape.tags[1] if tag in shape.borders[1, each]]
            return np.concatenate([shape.outline[curve] for curve in curves])
        return np.concatenate([points(dimension - 1, each) for each in shape.borders[dimension, tag]])

    sides = np.ptp(np.concatenate(list(shape.outline.values())), axis=0) + 1e-3 * shape.extent + TINY
    found = (points(dimension, tag) / sides for tag in shape.tags[dimension])
    return np.array([np.append(each.mean(axis=0), each.std(axis=0)) for each in found])
