"""The solutions of one problem with random inputs."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from basisgen.kernel import Array, Model, Points, in_user_layout, sample, store, write_fields
from galerkin import pictures
from galerkin.spaces.cellwise import Fitted
from galerkin.statistics import LEVELS
from galerkin.studies.tally import Moments

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Truncation:
    samples: int  # that were checked
    error: float  # the samples' root mean square in L2, relative
    std_error: float  # of the deviation field in L2, relative
    at_probes: Array  # (mean or std, probe, component): absolute


@dataclass(frozen=True, eq=False)
class MeanAndDeviation:
    """A field of two functions, without gradients."""

    parts: Fitted  # the mean, and then functions whose squares add up to the variance

    @property
    def components(self) -> int:
        return self.parts.components

    def __len__(self) -> int:
        return 2

    def at(self, points: Points) -> tuple[Array, Array]:
        values, gradients = self.parts.at(points)
        return np.array([values[0], np.linalg.norm(values[1:], axis=0)]), gradients[:2]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Ensemble:
    """Statistics of the solution u over the samples that have one. `galerkin.sample` with `random` makes it.

    They have two errors. The sampling error of a mean is std / √samples. The truncation error comes from the
    modes, and no number of samples reduces it. Units are u's, with the basis's unit of length L.

    mean, std: (point[, component]), at `points`. Calling it gives the two at any points.
    probes: for each `probe`, a dict of its `point`, `mean`, `std` and `quantiles` by level; the sampling
        errors `standard_error` and `std_standard_error`; and `truncation_error` and `std_truncation_error`.
    samples, failed, not_positive: all that were drawn; those with no solution; and those of them whose
        coefficient is not positive everywhere.
    error, std_error: the truncation errors of the samples and of `std`: estimated, relative, in L2.
    tolerance: what `converged` holds both to.
    variance_left_out: for each random field, the share of its variance that lies beyond the modes.
    inputs, coefficients: with `keep`, by name (sample,) or a field's (sample, mode); and (sample, mode).
        They are None if they went to `output`.
    modes, settings, seconds: how many were used; the equation, its data and laws; the time that the run took.
    points, weights: (point, axis) in L and (point,) in L^dimension: the basis's quadrature rule.

    >>> basis = basisgen.build("square.geo", modes=3, method="fem")
    >>> load = "2 * pi^2 * a * sin(pi*x) * sin(pi*y)"
    >>> result = galerkin.sample(basis, 10_000, source=load, random="a=normal(3, 0.5)", probe=[(0.5, 0.5)])
    >>> round(result.probes[0]["mean"], 1), round(result.probes[0]["std"], 1), result.converged
    (3.0, 0.5, True)
    """

    modes: int
    tolerance: float
    variance_left_out: Mapping[str, float]
    inputs: Mapping[str, Array] | None
    points: Array
    weights: Array
    settings: Mapping[str, Any]
    seconds: float
    _coefficients: Array | None  # (sample, function)
    _moments: Moments
    _model: Model
    _functions: Fitted  # the modes, the static responses and the liftings
    _extras: tuple[Array, Array]  # the values and gradients of all but the modes, on the rule
    _fields: Mapping[str, Fitted]  # the modes of each random field
    _probes: Array  # (probe, axis)
    _probed: Array  # (first samples, probe × component)
    _truncation: Truncation | None

    @property
    def samples(self) -> int:
        return self._moments.count + self._moments.failed

    @property
    def failed(self) -> int:
        return self._moments.failed

    @property
    def not_positive(self) -> int:
        return self._moments.not_positive

    @property
    def error(self) -> float | None:
        return None if self._truncation is None else self._truncation.error

    @property
    def std_error(self) -> float | None:
        return None if self._truncation is None else self._truncation.std_error

    @property
    def converged(self) -> bool | None:
        """Whether both truncation errors are within the tolerance; None without an estimate."""
        found = self._truncation
        return None if found is None else found.error <= self.tolerance and found.std_error <= self.tolerance

    @property
    def coefficients(self) -> Array | None:
        return None if self._coefficients is None else self._coefficients[:, : self.modes]

    @property
    def mean(self) -> Array:
        return self._at_points[0]

    @property
    def std(self) -> Array:
        return self._at_points[1]

    def __call__(self, points: ArrayLike) -> Array:
        """(point, axis) -> (mean or std, point[, component]); NaN outside the domain."""
        return sample(self._model.mesh, self._field, points)[0]

    @cached_property
    def probes(self) -> list[dict[str, Any]]:
        if not len(self._probes):
            return []
        count, (mean, std) = self._moments.count, np.atleast_3d(self(self._probes))
        values = self._probed.reshape(-1, *mean.shape)
        values = values[~np.isnan(values).all(axis=(1, 2))]
        values = values if len(values) else np.full((1, *mean.shape), np.nan)
        with np.errstate(all="ignore"):  # the variance of a deviation is (kurtosis − 1) std² / 4n
            kurtosis = np.where(std == 0, 1, (((values - mean) / std) ** 4).mean(axis=0))
            columns = {"mean": mean, "std": std, "standard_error": std / np.sqrt(count)}
            columns["std_standard_error"] = std * np.sqrt(np.maximum(kurtosis - 1, 0) / (4 * count))
        gaps = [None, None] if self._truncation is None else self._truncation.at_probes
        columns |= dict(zip(("truncation_error", "std_truncation_error"), gaps, strict=True))
        quantiles = dict(zip(LEVELS, np.quantile(values, LEVELS, axis=0), strict=True))

        def own(table: Mapping[Any, Any], probe: int) -> dict[Any, Any]:
            return {
                key: None if each is None else each[probe].squeeze().tolist() for key, each in table.items()
            }

        return [
            {"point": point.tolist(), **own(columns, probe), "quantiles": own(quantiles, probe)}
            for probe, point in enumerate(self._probes)
        ]

    def __repr__(self) -> str:
        error = "" if self.error is None else f", error {self.error:.1e}"
        return f"<Ensemble: {self.samples:,} samples of {self.settings['pde']} in {self.modes} modes{error}>"

    def summary(self) -> dict[str, Any]:
        """What `galerkin solve --samples … --random … --json` prints."""
        names = ("samples", "failed", "not_positive", "modes", "error", "std_error", "tolerance", "converged")
        return {
            **self.settings,
            **{name: getattr(self, name) for name in (*names, "variance_left_out", "seconds")},
            "checked": 0 if self._truncation is None else self._truncation.samples,
            "probes": [
                each | {"quantiles": {str(k): v for k, v in each["quantiles"].items()}}
                for each in self.probes
            ],
        }

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Writes a Zarr store. Existing results are replaced only with `force`; anything else, never."""
        field = ("point", "component")[: self.mean.ndim]
        arrays: dict[str, tuple[tuple[str, ...], Array]] = {
            "mean": (field, self.mean),
            "std": (field, self.std),
            "points": (("point", "axis"), self.points),
            "weights": (("point",), self.weights),
        }
        if self.inputs is not None and self._coefficients is not None:
            arrays["coefficients"] = (("sample", "mode"), self._coefficients[:, : self.modes])
            if len(self._functions) > self.modes:
                arrays["extra_coefficients"] = (("sample", "extra"), self._coefficients[:, self.modes :])
                values, gradients = in_user_layout(self._model.mesh.frame, *self._extras)
                arrays["extra_values"] = (("extra", *field), values)
                arrays["extra_gradients"] = (("extra", *field, "axis"), gradients)
            for name, values in self.inputs.items():
                arrays[f"inputs/{name}"] = (("sample", f"{name}_mode")[: values.ndim], values)
            for name, modes in self._fields.items():
                arrays[f"fields/{name}"] = ((f"{name}_mode", "point"), self._on_rule(modes))
        store.write(path, store.Record(arrays, {"kind": "samples", **_without_nan(self.summary())}), force)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Writes a .vtu file for ParaView, with the point arrays `mean` and `std`."""
        write_fields(path, self._model.mesh, self._field, ["mean", "std"], waves=self.modes)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The mean and the deviation, beside a histogram at each of the first probes. A path saves it too."""
        return pictures.draw_ensemble(self, path)

    @cached_property
    def _field(self) -> MeanAndDeviation:
        moments = self._moments
        scales = np.sqrt(moments.spread.diagonal()) + (moments.spread.diagonal() == 0)  # units differ
        squares, vectors = np.linalg.eigh(moments.spread / np.outer(scales, scales))
        root = scales[:, None] * vectors * np.sqrt(np.maximum(squares, 0) / max(moments.count - 1, 1))
        amounts = np.vstack([moments.mean, root.T]) * (1 if moments.count else np.nan)
        return MeanAndDeviation(self._functions.combined(amounts))

    @cached_property
    def _at_points(self) -> Array:
        return self._on_rule(self._field)

    def _on_rule(self, field: Fitted | MeanAndDeviation) -> Array:
        values = field.at(self._model.rule)[0]
        return values[:, 0] if field.components == 1 else values.swapaxes(1, 2)


def _without_nan(value: Any) -> Any:
    """JSON has none."""
    if isinstance(value, Mapping):
        return {key: _without_nan(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_without_nan(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
