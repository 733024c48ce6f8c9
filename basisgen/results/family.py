"""A basis for every value of some parameters."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from basisgen import results
from basisgen.families.interpolated.solver import method_for
from basisgen.families.parameters import FEW, Parameter, checked_points
from basisgen.families.patch import CHECK, Patch
from basisgen.families.solver import FamilySolution
from basisgen.families.spectrum import Spectrum, derivatives_of, eigenvalues_of, patch_numbers
from basisgen.families.subspace.reduced import Reduced
from basisgen.networks.weights import Weights
from basisgen.results.basis import Basis
from basisgen.results.result import Result, problem_summary, refused
from basisgen.results.statistics import SAMPLES, Statistics, sample
from basisgen.solvers import fem
from basisgen.solvers.job import Job
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.errors import BasisWarning, InputError


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Family(Result):
    """The modes u_k(x; μ) and eigenvalues λ_k(μ) for every value μ of the parameters, in a Basis's units.

    eigenvalues: (mode,), at the middle of each parameter.
    errors: (mode,), the estimated relative errors, which hold at every value.

    Values are given by keyword, or in a mapping where a name is not fit for a keyword.

    >>> family = basisgen.build("square.geo", modes=1, coefficient="c", param={"c": (1, 2)}, method="fem")
    >>> (family.eigenvalues_at(c=[1, 1.5]) / np.pi**2).round(4)
    array([[2.],
           [3.]])
    """

    _kind = "family"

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
        flat = eigenvalues_of(self._spectra, points.reshape(-1, points.shape[-1]))
        return flat.reshape(*points.shape[:-1], len(self))

    def derivatives_at(self, values: Mapping[str, ArrayLike] = {}, /, **named: ArrayLike) -> Array:
        """(…, mode, parameter): ∂λ_k/∂μ_j, in the order of `parameters`; NaN for a listed one.

        `values` and `named` are as in `eigenvalues_at`, of which these are the derivatives. Where two
        eigenvalues cross, each has a kink, and both get the mean of the two slopes.

        >>> family = basisgen.build("square.geo", modes=1, coefficient="c^2", param="c=1:2", method="fem")
        >>> (family.derivatives_at(c=1.5) / np.pi**2).round(3)
        array([[6.]])
        """
        points = checked_points(self._parameters, {**values, **named})
        flat = derivatives_of(self._spectra, points.reshape(-1, points.shape[-1]))
        return flat.reshape(*points.shape[:-1], *flat.shape[1:])

    def to_torch(self) -> "results.FamilyModule":
        """A module from (…, parameter), in the order of `parameters`, to (…, mode); differentiable."""
        return results.FamilyModule(self._parameters, self._spectra)

    def at(self, values: Mapping[str, float] = {}, /, **named: float) -> Basis:
        """One member as an ordinary basis, with errors of its own. Nothing is meshed or trained."""
        point = checked_points(self._parameters, {**values, **named})
        if point.ndim > 1:
            raise InputError("A basis is for one value of each parameter. For arrays, use `eigenvalues_at`.")
        deadline, patch = Deadline(), self._patch_of(point)
        adapting = Deadline(0 if patch.elements is not None else None)
        member = patch.solved(point, len(self), CHECK * max(self.tolerance, self.errors.min() / 10), adapting)
        job = Job(member.problem, len(self), self.tolerance, fem.Settings(), deadline=deadline)
        if isinstance(spectrum := self._spectrum_of(point), Reduced):
            solution = spectrum.solution(member)
        else:
            solution = method_for(self.method).solve(job, member, self._network)
        basis = Basis._of(job, solution, self.method)
        self._doubt(basis.errors, "Build this value on its own, with --set, or accept it.")
        return replace(basis, settings=self.settings, history=self.history)

    def stats(self, samples: int = SAMPLES, *, seed: int = 0) -> Statistics:
        """Of each eigenvalue, over `samples` Sobol points, each parameter uniform on its range or list."""
        return sample(self._parameters, partial(eigenvalues_of, self._spectra), self.errors, samples, seed)

    project = reconstruct = filter = random_field = refused(
        "A family has a basis for each value of its parameters. Choose one first, with `family.at(...)`."
    )

    def summary(self) -> dict[str, Any]:
        patch = self._patches[0]
        summary = super().summary() | problem_summary(
            patch.shape.reference, patch.statement, self.eigenvalues
        )
        return summary | {
            "parameters": [str(parameter) for parameter in self._parameters],
            "at": self._middle,
        }

    def __repr__(self) -> str:
        few = len(self._parameters) <= FEW
        over = " and ".join(map(str, self._parameters)) if few else ", ".join(self.parameters)
        return f"{super().__repr__()[:-1]}, over {over}>"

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

    @staticmethod
    def _own_fields(job: Job[Any], answer: FamilySolution) -> dict[str, Any]:
        return {"_patches": answer.patches, "_spectra": answer.spectra, "_network": answer.network}
