"""Array types, their precision, and the slicing that keeps work on large arrays within a fixed memory."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from basisgen.support import libraries

Array = NDArray[Any]
TINY = 1e-300  # added to a divisor that may be zero


def blocks(count: int, numbers_each: int, budget: int = 2_000_000) -> Iterator[slice]:
    """Slices that cover `count` items, each holding about `budget` numbers."""
    step = max(1, budget // max(1, numbers_each))
    for start in range(0, count, step):
        yield slice(start, min(count, start + step))


def rounding_of(points: Any) -> float:
    """The machine epsilon of an array's or a tensor's floating type; 0 for whole numbers."""
    if hasattr(points, "is_floating_point"):
        return library_of(points).finfo(points.dtype).eps if points.is_floating_point() else 0.0
    kind = np.asarray(points).dtype
    return float(np.finfo(kind).eps) if kind.kind == "f" else 0.0


def library_of(array: Any) -> Any:
    """numpy or torch. Whoever holds a tensor has imported torch already."""
    return np if isinstance(array, np.ndarray) else sys.modules["torch"]


def on_device(array: Array, device: str) -> Any:
    """On "cpu" it stays numpy's, which spares the seconds that torch takes to load."""
    return array if device == "cpu" else libraries.torch.tensor(np.ascontiguousarray(array), device=device)


def to_numpy(array: Any) -> Array:
    return array if isinstance(array, np.ndarray) else array.cpu().numpy()
