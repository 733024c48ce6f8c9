"""A sum of products of one-dimensional networks, on numpy arrays or torch tensors.

u_m(ξ) = e_mᵀ · G_1(ξ_1) · G_2(ξ_2) ⋯ G_d(ξ_d), where the entries of each matrix G_k are the outputs of one
network of one input. Multiplied out, this is a sum of products; kept as it is, it is a tensor train.
"""

from collections.abc import Mapping
from typing import Any

from basisgen.networks.layers import Activation, activate


def units(activation: Activation, hidden: Any, points: Any, envelope: Any, library: Any) -> tuple[Any, Any]:
    """D(ξ)·σ(w·(ξ − c)) and its slope as (point, unit), from `hidden` = (w, c) and `envelope` = (D, D′)."""
    value, slope = activate(activation, hidden[0] * (points[:, None] - hidden[1]), library)
    height, rise = envelope[0][:, None], envelope[1][:, None]
    return height * value, rise * value + height * slope * hidden[0]


def evaluate(
    arrays: Mapping[str, Any], activation: Activation, points: Any, envelopes: list[Any], library: Any
) -> list[Any]:
    """Values (point, mode), then gradients (point, mode, axis) if `envelopes` has slopes after its values.

    `arrays` holds, for each axis k, `hidden{k}`, `mixing{k}` (unit, function) and `core{k}` (row, function,
    column). The first core's rows are the modes, and the last core has one column.
    """

    def matrix(axis: int, slope: int) -> Any:
        core = arrays[f"core{axis}"]
        entries = functions[axis][slope] @ library.moveaxis(core, 1, 0).reshape(core.shape[1], -1)
        return entries.reshape(len(points), len(core), core.shape[2])

    functions = []
    for axis in range(points.shape[1]):
        envelope = envelopes[0][:, axis], envelopes[-1][:, axis]
        pair = units(activation, arrays[f"hidden{axis}"], points[:, axis], envelope, library)
        functions.append([part @ arrays[f"mixing{axis}"] for part in pair[: len(envelopes)]])
    tails = [library.ones_like(points[:, :1, None])]
    for axis in reversed(range(len(functions))):
        tails.append(matrix(axis, 0) @ tails[-1])
    values = tails.pop()[:, :, 0]
    if len(envelopes) == 1:
        return [values]
    head, slopes = library.eye(values.shape[1]), []
    for axis in range(len(functions)):
        slopes.append((head @ (matrix(axis, 1) @ tails.pop()))[:, :, 0])
        head = head @ matrix(axis, 0)
    return [values, library.stack(slopes, 2)]
