"""The solution of one problem."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from basisgen import Basis, BasisWarning
from basisgen.kernel import (
    Array,
    Field,
    Mesh,
    Model,
    Points,
    Stress,
    as_points,
    in_every_cell,
    in_user_layout,
    is_elastic,
    sample,
    simplex,
    store,
    von_mises,
    write_fields,
    written,
)
from galerkin import pictures
from galerkin.stresses import stress_error, typical, warn_of_stress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AT_A_POLE = 1e-5  # of the domain's diameter: a point this near to a point load is at it
PEAK_STEPS = 4  # along a cell's edge, of the lattice on which the largest stress is sought


@dataclass(frozen=True, eq=False)
class Sum:
    """Of fields that hold as many functions each."""

    parts: tuple[Field, ...]

    @property
    def components(self) -> int:
        return self.parts[0].components

    def __len__(self) -> int:
        return len(self.parts[0])

    def at(self, points: Points) -> tuple[Array, Array]:
        values, gradients = zip(*(part.at(points) for part in self.parts), strict=True)
        return sum(values[1:], values[0]), sum(gradients[1:], gradients[0])


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution:
    """u = Σ_k coefficients_k · mode_k, plus the lifting and the static correction where there are any.

    `galerkin.solve` makes one. For heat and wave it is the solution at the final time. Units are the data's,
    with the basis's unit of length L. Calling it gives u at any points.

    coefficients: (mode,), of modes that have unit mass.
    error: estimated, relative, in L2; None where no estimate was asked for.
    tolerance: what `converged` holds the error to.
    points, weights: (point, axis) in L and (point,) in L^dimension: the basis's quadrature rule.
    values, gradients: (point[, component]) and (point[, component], axis): u and ∇u at those points.
    settings: the equation and its data.
    seconds: the time that the solve took.

    >>> basis = basisgen.build("square.geo", modes=10, method="fem")
    >>> u = galerkin.solve(basis, initial="sin(pi*x) * sin(pi*y)", time=np.log(2) / (2 * np.pi**2))
    >>> u([[0.5, 0.5], [2, 0]]).round(4)
    array([0.5, nan])
    """

    coefficients: Array
    error: float | None
    tolerance: float
    points: Array
    weights: Array
    values: Array
    gradients: Array
    settings: Mapping[str, Any]
    seconds: float
    _model: Model  # for its domain, and the mesh that the field lies on
    _field: Field
    _poles: Array  # (point load, axis): where u is infinite
    _checks: tuple[Stress, ...] = ()  # by finite elements

    @property
    def converged(self) -> bool | None:
        """Whether the estimate is within the tolerance; None without one."""
        return None if self.error is None else self.error <= self.tolerance

    def __repr__(self) -> str:
        error = "" if self.error is None else f", error {self.error:.1e}"
        return f"<Solution: {self.settings['pde']} in {len(self.coefficients)} modes{error}>"

    def __call__(self, points: ArrayLike) -> Array:
        """(point, axis) -> (point[, component]); NaN outside the domain."""
        return self._sample(points)[0][0]

    def gradient(self, points: ArrayLike) -> Array:
        """(point, axis) -> (point[, component], axis); NaN outside the domain."""
        return self._sample(points)[1][0]

    def stress(self, points: ArrayLike) -> Array:
        """points (point, axis) -> (point, axis, axis): σ = C : ε(u), in the unit of E; NaN outside.

        A plate's is the bending stress on its upper face. Warns where `stress_error` is above 1%.

        >>> material = {"operator": "elasticity", "young": 1, "poisson": 0.25}
        >>> basis = basisgen.build("square.geo", modes=2, method="fem", **material)
        >>> galerkin.solve(basis, boundary="0.015 * x, 0").stress([[0.5, 0.5]])[0].diagonal().round(4)
        array([0.016, 0.004])
        """
        return self._stress.trimmed(self._checked(points))

    def von_mises(self, points: ArrayLike) -> Array:
        """(point, axis) -> (point,): √(3/2 s : s) for the stress's deviator s, with plane strain's σ_zz."""
        return von_mises(self._checked(points))

    def stress_error(self, points: ArrayLike) -> Array:
        """(point, axis) -> (point,): twice the stress's distance from the finite-element check's.

        It is relative to the stress there, or to the body's root mean square where that is larger.
        It is NaN without an estimate. `error` does not cover the stress.
        """
        return self._stress_error(points, self._stress(points)[0])

    @cached_property
    def _stress(self) -> Stress:
        return Stress(self._model.problem, self._model.mesh, self._field)

    @cached_property
    def _typical(self) -> Array:
        return typical(self._stress, np.ones((1, 1)))

    @cached_property
    def _peak(self) -> tuple[Array, float, float]:
        """Where the von Mises stress is largest, its value, and its error."""
        mesh = self._model.mesh
        points = in_every_cell(mesh, simplex.lattice(mesh.dimension, PEAK_STEPS) / PEAK_STEPS)
        tensors = Stress.tensors(self._stress.at(points)[0][0])
        index = int(np.nanargmax(sizes := von_mises(tensors)))
        place = mesh.frame.to_user(points.positions[[index]])
        return place[0], float(sizes[index]), float(self._stress_error(place, tensors[[index]])[0])

    def _stress_error(self, points: ArrayLike, tensors: Array) -> Array:
        if not self._checks:
            return np.full(len(tensors), np.nan)
        return stress_error(tensors, [check(points)[0] for check in self._checks], self._typical)

    def _checked(self, points: ArrayLike) -> Array:
        tensors, mesh = self._stress(points)[0], self._model.mesh
        errors, corrected = self._stress_error(points, tensors), self.settings["static_correction"]
        warn_of_poles(mesh, self._poles, points)
        warn_of_stress(as_points(mesh.frame, points), errors, self.tolerance, corrected)
        if not self._checks and not corrected:
            message = "The modes alone give poor stresses, and these are unchecked. Add --static-correction."
            warnings.warn(message, BasisWarning, stacklevel=3)
        return tensors

    def _sample(self, points: ArrayLike) -> tuple[Array, Array]:
        warn_of_poles(self._model.mesh, self._poles, points)
        return sample(self._model.mesh, self._field, points)

    def summary(self) -> dict[str, Any]:
        """What `galerkin solve --source … --json` prints."""
        return {
            **self.settings,
            "modes": len(self.coefficients),
            "coefficients": self.coefficients.tolist(),
            "error": self.error,
            "tolerance": self.tolerance,
            "converged": self.converged,
            "seconds": self.seconds,
        }

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Writes a Zarr store. Existing results are replaced only with `force`; anything else, never."""
        field = ("point", "component")[: self.values.ndim]
        arrays: dict[str, tuple[tuple[str, ...], Array]] = {
            "coefficients": (("mode",), self.coefficients),
            "points": (("point", "axis"), self.points),
            "weights": (("point",), self.weights),
            "values": (field, self.values),
            "gradients": ((*field, "axis"), self.gradients),
        }
        attributes = {name: value for name, value in self.summary().items() if name != "coefficients"}
        store.write(path, store.Record(arrays, {"kind": "solution", **attributes}), force)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Writes a .vtu file for ParaView: `u`, and if elastic `stress`, `von_mises` and `stress_error`."""
        stress = self._stress if is_elastic(self._model.problem) else None
        more = (lambda points: {"stress_error": self.stress_error(points)}) if self._checks else None
        write_fields(path, self._model.mesh, self._field, ["u"], len(self.coefficients), stress, more)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The solution beside its coefficients and any stress. With a path, the figure is saved too."""
        return pictures.draw_solution(self, path)


def on_rule(basis: Basis, mesh: Mesh, field: Field) -> tuple[Array, Array]:
    """At `basis.points`, for a field on the basis's mesh or on a refinement of it."""
    if mesh is basis._model.mesh:
        return in_user_layout(mesh.frame, *field.at(basis._model.rule))
    return sample(mesh, field, basis.points)


def warn_of_poles(mesh: Mesh, poles: Array, points: ArrayLike) -> None:
    for pole in poles:
        if (np.linalg.norm(as_points(mesh.frame, points) - pole, axis=1) < AT_A_POLE * mesh.diameter).any():
            warnings.warn(
                f"A point load has infinite energy in {mesh.dimension}D, and the true solution is "
                f"infinite under it. The value at {written(pole)} depends on the mesh and the modes, and "
                "the estimate, which is in L2, does not cover it. Probe beside the load, or spread it.",
                BasisWarning,
                stacklevel=4,
            )
