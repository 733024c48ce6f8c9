"""What every build returns."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from basisgen import store
from basisgen.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(ABC):
    eigenvalues: Array  # (mode,), ascending
    errors: Array  # (mode,): the estimated relative error of each eigenvalue
    tolerance: float
    method: str
    seconds: float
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
        store.write(path, self._record(), force)

    def summary(self) -> dict[str, Any]:
        """What `basisgen info --json` prints."""
        return {
            "eigenvalues": self.eigenvalues.tolist(),
            "errors": self.errors.tolist(),
            "converged": self.converged,
            "tolerance": self.tolerance,
            "method": self.method,
            "seconds": self.seconds,
            "settings": dict(self.settings),
        }

    @abstractmethod
    def _record(self) -> store.Record: ...

    def _common_record(self, kind: str) -> store.Record:
        """The part of `_record` that every kind shares; `_common_fields` reads it back."""
        arrays = {"eigenvalues": (("mode",), self.eigenvalues), "errors": (("mode",), self.errors)}
        arrays |= {f"history/{name}": (("step",), column) for name, column in self.history.items()}
        attributes = {name: getattr(self, name) for name in ("tolerance", "method", "seconds", "converged")}
        return store.Record({**arrays}, {"kind": kind, "settings": dict(self.settings), **attributes})

    @staticmethod
    def _common_fields(record: store.Record) -> dict[str, Any]:
        fields = {name: record.attributes[name] for name in ("tolerance", "method", "seconds", "settings")}
        fields |= {name: record.arrays[name][1] for name in ("eigenvalues", "errors")}
        return fields | {"history": subgroup(record, "history")}


def subgroup(record: store.Record, name: str) -> dict[str, Array]:
    """The arrays below one group, by the rest of their key."""
    prefix = name + "/"
    return {
        key.removeprefix(prefix): entry[1] for key, entry in record.arrays.items() if key.startswith(prefix)
    }
