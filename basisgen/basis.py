"""An ordered, orthonormal basis on one domain."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from basisgen import records, store
from basisgen.arrays import Array, blocks
from basisgen.errors import InputError
from basisgen.geometry.locate import locate
from basisgen.geometry.mesh import Frame
from basisgen.model import Model
from basisgen.modes import Field
from basisgen.precision import rounding_of
from basisgen.result import Result

if TYPE_CHECKING:
    import torch


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Basis(Result):
    """Σ_q weights_q · density_q · u_i(x_q)·u_j(x_q) = δ_ij, in the user's own coordinates and units.

    A vector field has a component axis after the point axis.
    """

    points: Array  # (point, axis)
    weights: Array  # (point,)
    density: Array  # (point,)
    values: Array  # (mode, point[, component])
    gradients: Array  # (mode, point[, component], axis)
    residuals: Array | None = None  # (mode,), of a p-harmonic basis: how far each is from an eigenfunction
    _model: Model

    @property
    def hertz(self) -> Array:
        """√λ / 2π: the natural frequencies, where the units are SI. NaN for a negative eigenvalue."""
        return np.sqrt(np.where(self.eigenvalues < 0, np.nan, self.eigenvalues)) / (2 * np.pi)

    def __call__(self, points: ArrayLike) -> Array:
        """(point, axis) -> (mode, point[, component]); NaN outside the domain."""
        return sample(self._model, self._model.modes, points)[0]

    def gradient(self, points: ArrayLike) -> Array:
        """(point, axis) -> (mode, point[, component], axis); NaN outside the domain."""
        return sample(self._model, self._model.modes, points)[1]

    def to_torch(self) -> "torch.nn.Module":
        """A module that does what calling the basis does, differentiably in the points."""
        return import_module("basisgen.networks.module").BasisModule(self._model)

    def summary(self) -> dict[str, Any]:
        problem = self._model.problem
        summary = super().summary() | {
            "domain": problem.domain.name,
            "dimension": self._model.mesh.dimension,
            "problem": problem.statement.to_json(),
            "points": len(self.points),
        }
        if problem.domain.unit:
            summary["unit"] = problem.domain.unit
        if problem.statement.young or problem.statement.density:
            summary["hertz"] = [None if np.isnan(value) else value for value in self.hertz.tolist()]
        return summary if self.residuals is None else summary | {"residuals": self.residuals.tolist()}

    def _record(self) -> store.Record:
        record = self._common_record("basis")
        field = ("mode", "point", "component")[: self.values.ndim]
        record.arrays.update(
            points=(("point", "axis"), self.points),
            weights=(("point",), self.weights),
            values=(field, self.values),
            gradients=((*field, "axis"), self.gradients),
        )
        if self.residuals is not None:
            record.arrays["residuals"] = (("mode",), self.residuals)
        model = self._model
        torsion, slope = in_user_layout(model.mesh.frame, *model.torsion.at(model.rule))
        record.arrays["galerkin/density"] = (("point",), self.density)
        record.arrays["galerkin/envelope"] = (("point",), torsion[0])
        record.arrays["galerkin/envelope_gradient"] = (("point", "axis"), slope[0])
        records.put_model(record, model)
        return record

    @classmethod
    def _from_record(cls, record: store.Record) -> "Basis":
        names = ("points", "weights", "values", "gradients", "residuals")
        arrays: dict[str, Any] = {name: record.arrays[name][1] for name in names if name in record.arrays}
        return cls(
            **cls._common_fields(record) | arrays,
            density=record.arrays["galerkin/density"][1],
            _model=records.get_model(record),
        )


def in_user_layout(frame: Frame, values: Array, gradients: Array) -> tuple[Array, Array]:
    """From what `Field.at` gives to the layout and the axes of a Basis."""
    values, gradients = values.transpose(0, 2, 1), gradients.transpose(0, 3, 1, 2)
    if not np.array_equal(frame.axes, np.eye(len(frame.origin))):
        gradients = gradients @ frame.axes
    return (values[:, :, 0], gradients[:, :, 0]) if values.shape[2] == 1 else (values, gradients)


def as_points(frame: Frame, points: ArrayLike) -> Array:
    """(point, user axis). Coordinates that are constant on the domain may be left out, or added as 0."""
    count = len(frame.origin)
    try:
        array = np.asarray(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Points must be an array of numbers: {error}") from None
    if array.ndim < 2:
        array = array.reshape(-1, 1) if count == 1 else array.reshape(1, -1)
    given = array.shape[1]
    if array.ndim > 2 or given > 3 or frame.axes[:, given:].any():
        raise InputError(f"Points must have the shape (point, {count}), not {np.shape(points)}.")
    if given < count:
        return np.hstack([array, np.tile(frame.origin[given:], (len(array), 1))])
    return np.where(array[:, count:].any(axis=1, keepdims=True), np.nan, array[:, :count])


def sample(model: Model, field: Field, points: ArrayLike) -> tuple[Array, Array]:
    """A field's values and gradients at the user's points, in the layout of a Basis."""
    frame = model.mesh.frame
    points, given = as_points(frame, points), points
    inside, sites = locate(model.mesh, points, rounding_of(given))
    shape = (len(field), len(points), *[field.components] * (field.components > 1))
    values, gradients = np.full(shape, np.nan), np.full((*shape, len(frame.origin)), np.nan)
    for block in blocks(len(inside), 100):
        values[:, inside[block]], gradients[:, inside[block]] = in_user_layout(
            frame, *field.at(sites.take(block))
        )
    return values, gradients
