"""A basis for every value of some parameters."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basisgen import store
from basisgen.arrays import Array
from basisgen.basis import Basis
from basisgen.building import to_basis
from basisgen.deadline import Deadline
from basisgen.errors import BasisWarning, InputError
from basisgen.families import records
from basisgen.families.parameters import Parameter, checked_points
from basisgen.families.patch import Patch, patch_numbers
from basisgen.families.spectrum import Spectrum
from basisgen.families.statistics import SAMPLES, Statistics, sample
from basisgen.modes import Weights
from basisgen.result import Result
from basisgen.solvers.job import Job

METHODS = ("block", "sequential", "fem")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Family(Result):
    """`eigenvalues` are those at the middle of each parameter. `errors` hold at every value.

    Values are given by keyword, or in a mapping where a name is not fit for a keyword.
    """

    _patches: tuple[Patch, ...]
    _spectra: tuple[Spectrum, ...]
    _network: Weights | None

    @property
    def parameters(self) -> dict[str, tuple[float, ...] | list[float]]:
        """As `build` takes them: a tuple is a range, and a list is a list."""
        return {p.name: list(p.values) if p.listed else p.values for p in self._parameters}

    def eigenvalues_at(self, values: Mapping[str, ArrayLike] = {}, /, **named: ArrayLike) -> Array:
        """(…, mode), ascending, for numbers or arrays that broadcast together."""
        points = checked_points(self._parameters, {**values, **named})
        flat = _eigenvalues(self._spectra, points.reshape(-1, points.shape[-1]))
        return flat.reshape(*points.shape[:-1], len(self))

    def at(self, values: Mapping[str, float] = {}, /, **named: float) -> Basis:
        """One member as an ordinary basis, with errors of its own. Nothing is meshed or trained."""
        point = checked_points(self._parameters, {**values, **named})
        if point.ndim > 1:
            raise InputError("A basis is for one value of each parameter. For arrays, use `eigenvalues_at`.")
        deadline, patch = Deadline(), self._patch_of(point)
        adapting = Deadline(0 if patch.elements is not None else None)
        member = patch.solved(point, len(self), 0.12 * max(self.tolerance, self.errors.min() / 10), adapting)
        method = import_module(f"basisgen.families.methods.{self.method}")
        job = Job(member.problem, len(self), self.tolerance, method.Settings(), deadline=deadline)
        basis = to_basis(job, method.solve(job, member, self._network), self.method)
        self._doubt(basis.errors, "Build this value on its own, with --set, or accept it.")
        return replace(basis, settings=self.settings, history=self.history)

    def stats(self, samples: int = SAMPLES, *, seed: int = 0) -> Statistics:
        """Of each eigenvalue, with every parameter uniform on its range or its list."""
        return sample(self._parameters, lambda points: _eigenvalues(self._spectra, points), samples, seed)

    def summary(self) -> dict[str, Any]:
        patch = self._patches[0]
        summary = super().summary() | {
            "domain": patch.shape.reference.name,
            "dimension": patch.shape.reference.mesh.dimension,
            "problem": patch.statement.to_json(),
            "parameters": [str(parameter) for parameter in self._parameters],
            "at": self._middle,
        }
        if patch.shape.reference.unit:
            summary["unit"] = patch.shape.reference.unit
        if patch.statement.young or patch.statement.density:
            summary["hertz"] = hertz(self.eigenvalues)
        return summary

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, over {' and '.join(map(str, self._parameters))}>"

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return self._patches[0].parameters

    @property
    def _middle(self) -> dict[str, float]:
        return {parameter.name: parameter.middle for parameter in self._parameters}

    def _spectrum_of(self, point: Array) -> Spectrum:
        return self._spectra[self._patches.index(self._patch_of(point))]

    def _patch_of(self, point: Array) -> Patch:
        return self._patches[patch_numbers([patch.box for patch in self._patches], point[None])[0]]

    def _errors_at(self, values: Mapping[str, float]) -> Array:
        """Near where an eigenvalue changes sign, its relative error is larger than `errors` says."""
        point, sizes = checked_points(self._parameters, values), np.abs(self.eigenvalues_at(values))
        code = self._spectrum_of(point).code
        return self.errors * np.divide(code.scales(sizes), sizes, out=np.ones(len(self)), where=sizes > 0)

    def _doubt(self, errors: Array, remedy: str) -> None:
        if errors.max() > self.tolerance:
            warnings.warn(
                f"At these values the estimated relative error of eigenvalue {errors.argmax() + 1} is "
                f"{errors.max():.1e}, which misses the tolerance {self.tolerance:g}. {remedy}",
                BasisWarning,
                stacklevel=3,
            )

    def _record(self) -> store.Record:
        record = self._common_record("family")
        records.put(record, self._patches, self._spectra, self._network)
        return record

    @classmethod
    def _from_record(cls, record: store.Record) -> "Family":
        patches, spectra, network = records.get(record)
        return cls(**cls._common_fields(record), _patches=patches, _spectra=spectra, _network=network)


def hertz(eigenvalues: Array) -> list[float | None]:
    return [math.sqrt(value) / (2 * math.pi) if value >= 0 else None for value in eigenvalues]


def _eigenvalues(spectra: tuple[Spectrum, ...], points: Array) -> Array:
    """(point, parameter) -> (point, mode)"""
    if len(spectra) == 1:
        return spectra[0](points)
    numbers = patch_numbers([spectrum.box for spectrum in spectra], points)
    result = np.empty((len(points), len(spectra[0].code.zero)))
    for number in np.unique(numbers):
        result[numbers == number] = spectra[number](points[numbers == number])
    return result


def middle_eigenvalues(parameters: tuple[Parameter, ...], spectra: tuple[Spectrum, ...]) -> Array:
    return _eigenvalues(spectra, np.array([[parameter.middle for parameter in parameters]]))[0]
