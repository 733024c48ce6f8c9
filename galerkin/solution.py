"""The solution of one problem."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from basisgen import BasisWarning
from basisgen.kernel import Array, Field, Model, Points, as_points, sample, store, write_fields, written
from galerkin import pictures

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AT_A_POLE = 1e-5  # of the domain's diameter: a point this near to a point load is at it


@dataclass(frozen=True, eq=False)
class Sum:
    """Of fields that each hold one function."""

    parts: tuple[Field, ...]

    @property
    def components(self) -> int:
        return self.parts[0].components

    def __len__(self) -> int:
        return 1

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

    def _sample(self, points: ArrayLike) -> tuple[Array, Array]:
        mesh = self._model.mesh
        for pole in self._poles:
            if (
                np.linalg.norm(as_points(mesh.frame, points) - pole, axis=1) < AT_A_POLE * mesh.diameter
            ).any():
                warnings.warn(
                    f"A point load has infinite energy in {mesh.dimension}D, and the true solution is "
                    f"infinite under it. The value at {written(pole)} depends on the mesh and the modes, and "
                    "the estimate, which is in L2, does not cover it. Probe beside the load, or spread it.",
                    BasisWarning,
                    stacklevel=3,
                )
        return sample(mesh, self._field, points)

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
        """Writes a .vtu file for ParaView, with the point array `u`."""
        write_fields(path, self._model.mesh, self._field, ["u"], waves=len(self.coefficients))

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The solution beside its coefficients. With a path, the figure is saved too."""
        return pictures.draw_solution(self, path)
