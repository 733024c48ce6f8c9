"""Array types, their precision, and the slicing that keeps work on large arrays within a fixed memory."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
TINY = 1e-300  # added to a divisor that may be zero


def blocks(count: int, numbers_each: int, budget: int = 2_000_000) -> Iterator[slice]:
    """Slices that cover `count` items, each holding about `budget` numbers."""
    step = max(1, budget // max(1, numbers_each))
    for start in range(0, count, step):
        yield slice(start, min(count, start + step))


def rounding_of(points: Any) -> float:
    """The machine epsilon of an array's or a tensor's floating type; 0 for whole numbers."""
    if hasattr(points, "is_floating_point"):  # whoever holds a tensor has imported torch already
        return sys.modules["torch"].finfo(points.dtype).eps if points.is_floating_point() else 0.0
    kind = np.asarray(points).dtype
    return float(np.finfo(kind).eps) if kind.kind == "f" else 0.0
