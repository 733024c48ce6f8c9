"""How closely a user's points are known."""

import sys
from typing import Any

import numpy as np


def rounding_of(points: Any) -> float:
    """The machine epsilon of an array's or a tensor's floating type; 0 for whole numbers."""
    if hasattr(points, "is_floating_point"):  # whoever holds a tensor has imported torch already
        return sys.modules["torch"].finfo(points.dtype).eps if points.is_floating_point() else 0.0
    kind = np.asarray(points).dtype
    return float(np.finfo(kind).eps) if kind.kind == "f" else 0.0
