"""A sine network's trial functions for one problem, with the last layer solved for and errors measured."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from basisgen.fem.mixed import MixedSpace
from basisgen.fem.rounds import Reference
from basisgen.fem.space import Space
from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import Points, Quadrature, quadrature
from basisgen.networks.features import loads_on
from basisgen.networks.pencil import Pencil
from basisgen.networks.sine import at_rest
from basisgen.numerics.ritz import last_layer, whiten
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.modes import Modes
from basisgen.solvers.solution import Solution, checked_solution
from basisgen.support.arrays import Array

HIGHEST_DEGREE = 46  # of a training rule: the highest that is tabulated for triangles, less a finer check
CHECKING = 3  # degrees between the training rule and the one that checks, so that their errors differ
LEAST_ORDER = 4  # that a cell's rule suits: one of lower order may still be long and curved
LEAST_LEVEL = 10  # λ₁ + shift is at least |λ₁| over this, so that the pencil stays definite


class Trial:
    """The frequencies are Σ_k inputs_k · weights_k. On one domain `inputs` is [1]; a family adds values."""

    def __init__(
        self,
        problem: Eigenproblem,
        space: Space,
        envelopes: Field,
        weights: Array,
        inputs: Sequence[float],
        spectrum: Array | None,
        degree: int | None,
        extra: int,
        oversampling: int,
        device: str,
    ) -> None:
        """`spectrum` is the finite elements', if known. Without a `degree`, the rule has the space's and
        `extra`, and at least `oversampling` points for each trial function.
        """
        self.problem, self.space, self._envelopes, self._spectrum = problem, space, envelopes, spectrum
        self._inputs = np.array(inputs, dtype=float)
        self.width = weights.shape[1] * (2 * weights.shape[2] + 1)
        self.use(weights)
        self.rule = quadrature(space.mesh, degree or 2 * space.order + extra)
        wanted = 0 if degree else oversampling * self.width
        while self.rule.degree < HIGHEST_DEGREE and len(self.rule) * space.components < wanted:
            self.rule = quadrature(space.mesh, self.rule.degree + 2)
        rows = sum(len(term.strain) for term in (problem.energy.stiffness + problem.mass).terms)
        rules = [self.rule] if degree or not isinstance(space, MixedSpace) else _by_order(space, self.rule)
        self.cost = rows * sum(map(len, rules)) * self.width**2  # operations in one step's Gram products
        self._pencil = Pencil(problem, rules, envelopes, self.width, device)

    def use(self, weights: Array) -> None:
        self._frequencies = np.tensordot(self._inputs, weights, 1)

    def solve(self, count: int) -> Array:
        """Finds the best last layer, and gives its eigenvalues."""
        energy, mass = self._pencil.matrices(self._frequencies)
        # With λ + shift nearly equal for all modes, rounding in the mass cannot pass for a mode.
        if (values := self._spectrum) is None:
            used = mass.diagonal() > 0
            shift = float(np.median(energy.diagonal()[used] / mass.diagonal()[used]))
        else:
            shift = float(max(values[-1] - 2 * values[0], abs(values[0]) / LEAST_LEVEL - values[0]))
        self._layer = last_layer(energy, mass, min(count, self.width), shift)
        return self._layer.eigenvalues

    def gradient(self, factors: Array) -> Array:
        """Of Σ factors_i λ_i in the weights, flattened."""
        return np.outer(self._inputs, self._pencil.gradient(self._frequencies, self._layer, factors)).ravel()

    @property
    def _modes(self) -> Modes:
        return Modes(
            self._envelopes, at_rest(self._frequencies, self.problem.wrapping), self._layer.coefficients
        )

    def modes(self, count: int) -> tuple[Array, Modes]:
        return self.solve(count), self._modes

    def solution(self, reference: Reference, finer: int = CHECKING) -> Solution:
        """Of the last `solve`, checked on a rule this many degrees finer, which training never saw."""
        rule = quadrature(self.space.mesh, max(self.rule.degree, 2 * self.space.order) + finer)
        return checked_solution(self.problem, self._modes, rule, reference)

    def moments(self, points: Points, forces: Array, shift: float) -> tuple[Array, Array]:
        """See `families.interpolated.resolvent.Trial`."""
        energy, mass = self._pencil.matrices(self._frequencies)
        work = loads_on(self._envelopes, self._frequencies, self.problem.wrapping, points, forces)
        scale, lower = whiten(energy + shift * mass)
        responses = scale[:, None] * cho_solve((lower, True), scale[:, None] * work)
        weighted = mass @ responses
        half = solve_triangular(lower, scale[:, None] * weighted, lower=True)
        return responses.T @ weighted, half.T @ half


def _by_order(space: Space, rule: Quadrature) -> list[Quadrature]:
    """The rule, less two degrees for each order that a cell lacks."""
    lacking = [max(space.order - max(batch.order, LEAST_ORDER), 0) for batch in space.batches]
    return [
        quadrature(rule.mesh, rule.degree - 2 * n).take(batch.cells)
        for batch, n in zip(space.batches, lacking, strict=True)
    ]
