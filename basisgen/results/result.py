"""What every build returns."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from basisgen import store
from basisgen.mesh.domain import Domain
from basisgen.problem.statement import Statement
from basisgen.solvers.job import Answer, Job
from basisgen.store.format_1 import encode
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(ABC):
    _kind: ClassVar[str]  # its name in a store

    eigenvalues: Array  # (mode,), ascending
    errors: Array  # (mode,): the estimated relative error of each eigenvalue
    tolerance: float
    method: str
    seconds: float
    first: int = 1  # the lowest mode's place in the whole spectrum: more than 1 only for a band
    settings: Mapping[str, Any] = field(default_factory=dict)  # the seed and the solver's own settings
    history: Mapping[str, Array] = field(default_factory=dict)  # columns, one row a recorded training step

    @property
    def converged(self) -> bool:
        """Whether every estimate is within the tolerance."""
        return bool((self.errors <= self.tolerance).all())

    def __len__(self) -> int:
        return len(self.errors)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} modes by {self.method}, error {self.errors.max():.1e}>"

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Writes a Zarr store. An existing basis is replaced only with `force`; anything else, never."""
        store.write(path, encode(self._kind, self), force)

    def summary(self) -> dict[str, Any]:
        """What `basisgen info --json` prints."""
        return {
            "eigenvalues": self.eigenvalues.tolist(),
            "errors": self.errors.tolist(),
            "converged": self.converged,
            "tolerance": self.tolerance if self.tolerance < np.inf else None,
            "method": self.method,
            "seconds": self.seconds,
            "settings": dict(self.settings),
        } | ({"first": self.first} if "band" in self.settings else {})

    @classmethod
    def _of(cls, job: Job[Any], answer: Answer, method: str) -> Self:
        method, settings = answer.answered_by or (method, job.settings)
        fields: dict[str, Any] = {
            "eigenvalues": answer.eigenvalues,
            "errors": answer.errors,
            "first": answer.first,
            **cls._own_fields(job, answer),
        }
        return cls(
            **fields,
            tolerance=job.tolerance,
            method=method,
            seconds=job.deadline.elapsed,
            settings={"seed": job.seed, **asdict(settings)},
            history={name: np.array(column) for name, column in job.history.items()},
        )

    @staticmethod
    @abstractmethod
    def _own_fields(job: Job[Any], answer: Any) -> dict[str, Any]: ...


def refused(reason: str) -> Callable[..., NoReturn]:
    """A method that only a Basis can carry out."""

    def method(*_: Any, **__: Any) -> NoReturn:
        """Only a Basis does this."""
        raise InputError(reason)

    return method


def hertz(eigenvalues: Array) -> Array:
    return np.sqrt(np.where(eigenvalues < 0, np.nan, eigenvalues)) / (2 * np.pi)


def hertz_list(eigenvalues: Array) -> list[float | None]:
    return [None if np.isnan(value) else value for value in hertz(eigenvalues).tolist()]


def problem_summary(domain: Domain, statement: Statement, eigenvalues: Array) -> dict[str, Any]:
    summary = {"domain": domain.name, "dimension": domain.mesh.dimension, "problem": statement.to_json()}
    summary |= {"unit": domain.unit} if domain.unit else {}
    vibrates = statement.young or statement.stiffness or statement.density
    return summary | ({"hertz": hertz_list(eigenvalues)} if vibrates else {})
