"""What a verification found."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from basisgen.results.result import Result
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning

HONESTY = 10  # a true error may be this many times its estimate
ROUNDING = 1e-11  # of an eigenvalue, from a large factorisation in float64
NOISE = 1e-8  # two rules' integrals may differ by this, however small the estimated error


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    fault: str  # what it means to fail
    found: float | None = None
    limit: float | None = None

    @staticmethod
    def within(name: str, found: Array | float, limit: Array | float, fault: str) -> "Check":
        """Keeps the entry nearest to its limit; NaN fails. In `fault`, {mode} is that entry's number."""
        sizes, limits = (array.ravel() for array in np.broadcast_arrays(np.abs(found), limit))
        worst = int(np.argmax(sizes / limits))
        size, allowed = float(sizes[worst]), float(limits[worst])
        message = f"{fault.format(mode=worst + 1)}: by {size:.1e}, where {allowed:.1e} is allowed."
        return Check(name, size <= allowed, message, size, allowed)


@dataclass(frozen=True, eq=False)
class Report:
    checks: tuple[Check, ...]
    columns: Mapping[str, Array] = field(default_factory=dict)  # each (mode,)

    @property
    def faults(self) -> list[str]:
        return [check.fault for check in self.checks if not check.passed]

    @property
    def ok(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"<Report: {' '.join(self.faults) or f'all {len(self.checks)} checks passed'}>"

    def summary(self) -> dict[str, Any]:
        """What `basisgen verify --json` prints."""
        checks = [{key: value for key, value in asdict(c).items() if key != "fault"} for c in self.checks]
        columns = {name: column.tolist() for name, column in self.columns.items()}
        return {"ok": self.ok, "faults": self.faults, "checks": checks, **columns}


def orthonormal(rule: str, gram: Array, limit: Array | float) -> Check:
    worst = np.abs(gram - np.eye(len(gram))).max(axis=1)
    fault = "Mode {mode} fails to be orthonormal on " + rule
    return Check.within(f"orthonormal on {rule}", worst, limit, fault)


def rayleigh(rule: str, result: Result, differences: Array, noise: Array | float = 0.0) -> Check:
    """The eigenvalues' relative `differences` from their modes' quotients, on a rule with this `noise`."""
    limits = HONESTY * result.errors + noise + NOISE
    fault = "Eigenvalue {mode} differs from its mode's Rayleigh quotient on " + rule
    return Check.within("eigenvalues against the modes' quotients", differences, limits, fault)


def compare(name: str, result: Result, references: Array, reference_errors: Array, scales: Array) -> Report:
    """A fault is a difference from the reference that neither side's estimated error can account for."""
    differences = np.abs(result.eigenvalues - references) / scales
    limits = HONESTY * result.errors + reference_errors + ROUNDING
    fault = "Eigenvalue {mode} differs from " + name
    check = Check.within(f"eigenvalues against {name}", differences, limits, fault)
    if check.passed and (worst := (differences - reference_errors).max()) > result.tolerance:
        message = f"An eigenvalue is {worst:.1e} from {name}, which is past the tolerance"
        warnings.warn(f"{message} {result.tolerance:g}.", BasisWarning, stacklevel=4)
    columns = {"references": references, "reference_errors": reference_errors, "differences": differences}
    return Report((check,), columns)
