"""What a solver is given, and what it must provide."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol

import numpy as np
from typing_extensions import TypeVar

from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.support.arrays import Array
from basisgen.support.checkpoint import Checkpoint
from basisgen.support.deadline import Deadline

Problem = TypeVar("Problem", default=Eigenproblem)


@dataclass(frozen=True, eq=False)
class Job(Generic[Problem]):
    problem: Problem
    count: int  # of modes
    tolerance: float
    settings: Any  # the solver's own
    seed: int = 0
    device: str = "cpu"
    deadline: Deadline = field(default_factory=Deadline)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    history: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def rng(self, *purpose: int) -> np.random.Generator:
        """A stream of its own for each purpose, so that a resumed build draws the same numbers."""
        return np.random.default_rng([self.seed, *purpose])

    def note(self, **columns: float) -> None:
        """Adds a row to the training history. Every row of one job has the same columns."""
        for name, value in {"seconds": self.deadline.elapsed, **columns}.items():
            self.history[name].append(float(value))


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """What every solver gives back. Each kind of problem adds its modes."""

    eigenvalues: Array  # (mode,), ascending
    errors: Array  # (mode,): estimated, and relative
    first: int = 1  # the lowest mode's place in the whole spectrum
    answered_by: tuple[str, Any] | None = None  # the method and its settings, if not those asked for


class Solver(Protocol[Problem]):
    """A module or an object. `building.SOLVERS` lists them."""

    @property
    def Settings(self) -> type:
        """A frozen dataclass, whose fields are the keys of a --settings file."""
        ...

    def default_tolerance(self, problem: Problem, count: int) -> float: ...

    def solve(self, job: Job[Problem]) -> Answer: ...
