"""What a solver is given, and what it gives back.

A solver is a module with a frozen dataclass `Settings`, `default_tolerance(problem)` and `solve(job)`.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from basisgen.arrays import Array
from basisgen.checkpoint import Checkpoint
from basisgen.deadline import Deadline
from basisgen.elements import adapt
from basisgen.elements.adapt import Yardstick
from basisgen.elements.assembly import System
from basisgen.elements.following import has_curves
from basisgen.geometry.quadrature import Quadrature
from basisgen.geometry.refine import Refinement
from basisgen.modes import Modes
from basisgen.problem import Problem
from basisgen.progress import progress_bar

CHECK = 0.45  # the share of the tolerance that a network leaves to the finite elements that check it


@dataclass(frozen=True, eq=False)
class Job:
    problem: Problem
    count: int
    tolerance: float
    settings: Any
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
            self.history[name].append(value)

    def yardstick(
        self, tolerance: float, share: float = 0.5, mixed_tolerance: float | None = None
    ) -> Yardstick:
        """Finite-element eigenpairs of the linear problem, in at most this share of the time that is left.

        See `adapt.attempts` for `mixed_tolerance`.
        """
        start = None
        if saved := self.checkpoint.load("elements"):
            order = saved["orders"] if "orders" in saved else int(saved["order"][0])
            start = (Refinement.from_arrays(self.problem.domain.mesh, saved), order)
        deadline, rigid = Deadline(share * self.deadline.remaining), self.problem.rigid_modes
        with progress_bar("Finite elements") as bar:
            for result in adapt.attempts(
                self.problem, self.count, tolerance, deadline, self.seed, start, mixed_tolerance
            ):
                space, first = result.system.space, min(rigid, self.count - 1)
                values = ", ".join(f"{value:.5g}" for value in result.pairs.values[first : self.count][:3])
                bar.describe(
                    f"{space.size:,} unknowns, error {result.errors.max():.0e}; mode {first + 1} on: {values}"
                )
                orders = {"orders": space.orders} if result.mixed else {"order": np.array([space.order])}
                self.checkpoint.save("elements", {**result.refinement.to_arrays(), **orders})
        return result


@dataclass(frozen=True, eq=False)
class Solution:
    """Modes that are orthonormal under `rule`, with their values there as `Field.at` lays them out."""

    modes: Modes
    rule: Quadrature
    values: Array
    gradients: Array
    eigenvalues: Array
    errors: Array
    system: System  # finite elements on the rule's mesh that resolve the modes
    residuals: Array | None = None
    settings: Any = None  # of the solver that answered, where that is not the job's own


def linear_tolerance(problem: Problem) -> float:
    """The default for a linear problem. Singular edges in 3D make each digit several times dearer."""
    mesh = problem.domain.mesh
    if mesh.dimension < 3:
        return 1e-6
    if problem.operator.components > 1 or has_curves(problem):
        return 1e-3
    singular = problem.ridges(mesh).exponents < 0.99
    return 1e-4 if singular.any() else 1e-5
