"""Functions on a mesh, known by their values and gradients at any points of it."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from basisgen.mesh.locate import locate
from basisgen.mesh.mesh import Frame, Mesh
from basisgen.mesh.quadrature import Points, Quadrature
from basisgen.support.arrays import Array, blocks, rounding_of
from basisgen.support.errors import InputError
from basisgen.support.threads import in_parallel


class Field(Protocol):
    """Several functions on a mesh."""

    @property
    def components(self) -> int: ...

    def __len__(self) -> int: ...

    def at(self, points: Points) -> tuple[Array, Array]:
        """Values (function, component, point) and gradients (function, component, local axis, point)."""
        ...


@dataclass(frozen=True, eq=False)
class Sampled:
    """A field with its values and gradients on one rule kept. Without a `source` it is known only there."""

    rule: Quadrature
    values: Array
    gradients: Array
    source: Field | None = None

    @staticmethod
    def of(field: Field, rule: Quadrature) -> "Sampled":
        return Sampled(rule, *field.at(rule), field)

    @property
    def components(self) -> int:
        return self.values.shape[1]

    def __len__(self) -> int:
        return len(self.values)

    def at(self, points: Points) -> tuple[Array, Array]:
        if points is self.rule:
            return self.values, self.gradients
        assert self.source is not None
        return self.source.at(points)


def flat(functions: Array) -> Array:
    """(function, …) -> (function, entry)"""
    return functions.reshape(len(functions), math.prod(functions.shape[1:]))


def combine(coefficients: Array, functions: Array) -> Array:
    """(function, new function) and (function, …) -> (new function, …)"""
    return (coefficients.T @ flat(functions)).reshape(*coefficients.shape[1:], *functions.shape[1:])


def values_at(field: Field, points: Points) -> Array:
    """(function, component, point). A field's own `values_at` spares its gradients.

    They are not wanted, so it is no matter that they may be infinite on the boundary.
    """
    if own := getattr(field, "values_at", None):
        return own(points)
    with np.errstate(all="ignore"):
        return field.at(points)[0]


def in_user_layout(frame: Frame, values: Array, gradients: Array) -> tuple[Array, Array]:
    """From what `Field.at` gives to the layout and the axes of a Basis."""
    values, gradients = values.transpose(0, 2, 1), gradients.transpose(0, 3, 1, 2)
    if not np.array_equal(frame.axes, np.eye(len(frame.origin))):
        gradients = gradients @ frame.axes
    return (values[:, :, 0], gradients[:, :, 0]) if values.shape[2] == 1 else (values, gradients)


def as_numbers(points: ArrayLike) -> Array:
    try:
        return np.asarray(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Points must be an array of numbers: {error}") from None


def as_points(frame: Frame, points: ArrayLike) -> Array:
    """(point, user axis). Coordinates that are constant on the domain may be left out, or added as 0."""
    count = len(frame.origin)
    array = as_numbers(points)
    if array.ndim < 2:
        array = array.reshape(-1, 1) if count == 1 else array.reshape(1, -1)
    given = array.shape[1]
    if array.ndim > 2 or given > 3 or frame.axes[:, given:].any():
        raise InputError(f"Points must have the shape (point, {count}), not {np.shape(points)}.")
    if given < count:
        return np.hstack([array, np.tile(frame.origin[given:], (len(array), 1))])
    return np.where(array[:, count:].any(axis=1, keepdims=True), np.nan, array[:, :count])


def sample(mesh: Mesh, field: Field, points: ArrayLike, sloped: bool = True) -> tuple[Array, Array]:
    """A field's values and, if `sloped`, its gradients at the user's points, in the layout of a Basis."""
    frame = mesh.frame
    points, given = as_points(frame, points), points
    inside, located = locate(mesh, points, rounding_of(given))
    shape = (len(field), len(points), *[field.components] * (field.components > 1))
    values, gradients = np.empty(shape), np.empty((*shape, len(frame.origin) * sloped))
    outside = np.isin(np.arange(len(points)), inside, invert=True)
    values[:, outside], gradients[:, outside] = np.nan, np.nan

    def fill(block: slice) -> None:
        order = block.start + np.argsort(located.cells[block], kind="stable")  # see `Points.runs`
        if sloped:
            values[:, inside[order]], gradients[:, inside[order]] = in_user_layout(
                frame, *field.at(located.take(order))
            )
        else:
            found = values_at(field, located.take(order)).swapaxes(1, 2)
            values[:, inside[order]] = found.reshape(len(field), len(order), *shape[2:])

    in_parallel(fill, [*blocks(len(inside), 200)])
    return values, gradients
