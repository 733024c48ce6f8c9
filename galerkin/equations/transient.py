"""Equations in time, integrated exactly in the eigenvectors of the assembled stiffness and mass.

The unknowns z are the projections of the whole solution, lifting G included, so that no time derivative of
the boundary values is needed: D z + Λ z = (s, v) − a(G, v) + Λ (ρG, v), where D is d/dt or d²/dt².
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import eigh

from basisgen import InputError
from basisgen.kernel import Array, ElementField, Quadrature
from galerkin.data.forcing import Forcing
from galerkin.data.timeline import Timeline
from galerkin.equations.base import Equation
from galerkin.spaces.cellwise import remainders
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import Trial

SPARE = 60  # Krylov vectors beyond twice the modes, so that the check is the finer even beside a few modes


@dataclass(frozen=True, eq=False)
class Transient(Equation):
    needs = ("time", "the time to stop at. Give --time T.")

    time: float

    def __post_init__(self) -> None:
        if self.time < 0:
            raise InputError(f"--time is {self.time:g}. The solution starts at 0, so give 0 or more.")
        if self.time > 1e100:  # beyond it, its square may overflow
            raise InputError(f"--time is {self.time:g}. Keep it below 1e100, or solve the steady equation.")

    def lingering(self, forcing: Forcing, rule: Quadrature, order: int) -> Array:
        """What elements of this order miss of the initial value, where it has not died out by the end."""
        if forcing.initial.function is None:
            return super().lingering(forcing, rule, order)
        operator, mesh = self.problem.operator, rule.mesh
        diffusivity = rule.by_cell(self.problem.softest(rule) / operator.density.at(rule)).min(axis=1)
        lasting = self.lasting(diffusivity * (order / mesh.lengths) ** 2)
        return lasting * remainders(forcing.initial.function(rule), rule, order)

    def lasting(self, eigenvalues: Array) -> Array:
        """The share of these modes' initial amplitude that may be left at the end."""
        return np.ones_like(eigenvalues)

    @abstractmethod
    def advance(
        self, eigenvalues: Array, initial: Array, velocity: Array, loads: Array, timeline: Timeline
    ) -> Array:
        """Each eigenvector's amplitude at the end. `loads` is (eigenvector, snapshot)."""

    def kernel(self, rule: Quadrature) -> Array:
        return np.empty((0, self.problem.operator.components, len(rule)))

    def solve(self, trial: Trial, forcing: Forcing, lifting: ElementField | None) -> Array:
        return self._integrate(*trial.matrices, self._moments(trial, forcing, lifting), forcing.timeline)

    def reference(
        self, elements: Elements, forcing: Forcing, lifting: ElementField | None, trial: Trial, guess: Array
    ) -> Array:
        """The same integration among the modes, the initial values and a Krylov space of all the data."""
        space, system = elements.space, elements.system
        moments = self._moments(elements, forcing, lifting)
        starts = np.array([start.at(elements.rule) for start in (forcing.initial, forcing.velocity)])
        extras = [elements.interpolate(starts, elements.rule), elements.interpolate(trial.values, trial.rule)]
        vectors = elements.krylov(np.hstack(moments), 2 * len(trial) + SPARE, extras)
        stiffness, mass = (vectors.T @ space.apply(part, vectors) for part in (system.stiffness, system.mass))
        moments = [vectors.T @ part for part in moments]
        return vectors @ self._integrate(stiffness, mass, moments, forcing.timeline)

    def _moments(
        self, tester: Trial | Elements, forcing: Forcing, lifting: ElementField | None
    ) -> list[Array]:
        """Against each test function: the two initial values, each snapshot's load, and its lifting."""
        rule, inertia = tester.rule, partial(self.problem.inertia, tester.rule)
        starts = tester.test(inertia(np.array([forcing.initial.at(rule), forcing.velocity.at(rule)])))
        loads = tester.test(forcing.sources_at(rule))
        if lifting is None:
            return [starts, loads, np.zeros_like(loads)]
        values, gradients = lifting.at(rule)
        loads -= tester.test(*self.weak_form(rule, values, gradients))
        return [starts, loads, tester.test(inertia(values))]

    def _integrate(self, stiffness: Array, mass: Array, moments: list[Array], timeline: Timeline) -> Array:
        eigenvalues, vectors = eigh(stiffness, mass)
        eigenvalues[: self.problem.known_zeros] = 0  # exactly, or a free body would drift over a long time
        starts, loads, lifted = (vectors.T @ part for part in moments)
        with np.errstate(over="ignore", invalid="ignore"):
            loads = loads + eigenvalues[:, None] * lifted
            final = self.advance(eigenvalues, starts[:, 0], starts[:, 1], loads, timeline)
            return vectors @ (final - lifted[:, 0])
