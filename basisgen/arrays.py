"""Array types, and the slicing that keeps work on large arrays within a fixed memory."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def blocks(count: int, numbers_each: int, budget: int = 2_000_000) -> Iterator[slice]:
    """Slices that cover `count` items, each holding about `budget` numbers."""
    step = max(1, budget // max(1, numbers_each))
    for start in range(0, count, step):
        yield slice(start, min(count, start + step))
