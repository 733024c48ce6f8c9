"""A sine network's trial functions for one problem, with the last layer solved for and errors measured."""

from collections.abc import Sequence

import torch
from torch import Tensor

from basisgen.fem.rounds import Reference
from basisgen.fem.space import Space
from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import Points, network_inputs, quadrature
from basisgen.networks.catalogue import to_weights
from basisgen.networks.features import Pencil, feature_blocks
from basisgen.networks.sine import PeriodicNetwork, SineNetwork
from basisgen.numerics.ritz import last_layer, whiten
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.modes import Modes
from basisgen.solvers.solution import Solution, checked_solution
from basisgen.support.arrays import Array

HIGHEST_DEGREE = 46  # of a training rule: the highest that is tabulated for triangles, less a finer check
CHECKING = 3  # degrees between the training rule and the one that checks, so that their errors differ
LEAST_LEVEL = 10  # λ₁ + shift is at least |λ₁| over this, so that the pencil stays definite


class Trial:
    """The frequencies are Σ_k inputs_k · weights_k. On one domain `inputs` is [1]; a family adds values."""

    def __init__(
        self,
        problem: Eigenproblem,
        space: Space,
        envelopes: Field,
        weights: Tensor,
        inputs: Sequence[float],
        spectrum: Array | None,
        degree: int | None,
        extra: int,
        oversampling: int,
    ) -> None:
        """`spectrum` is the finite elements', if known. Without a `degree`, the rule has the space's and
        `extra`, and at least `oversampling` points for each trial function.
        """
        self.problem, self.space, self._envelopes, self._spectrum = problem, space, envelopes, spectrum
        self._inputs, self.width = weights.new_tensor(inputs), weights.shape[1] * (2 * weights.shape[2] + 1)
        self.use(weights)
        self.rule = quadrature(space.mesh, degree or 2 * space.order + extra)
        wanted = 0 if degree else oversampling * self.width
        while self.rule.degree < HIGHEST_DEGREE and len(self.rule) * space.components < wanted:
            self.rule = quadrature(space.mesh, self.rule.degree + 2)
        rows = sum(len(term.strain) for term in (problem.energy.stiffness + problem.mass).terms)
        self.cost = rows * len(self.rule) * self.width**2  # operations in one step's Gram products
        self._pencil = Pencil(problem, self.rule, envelopes, self.width, weights.device)

    def use(self, weights: Tensor) -> None:
        frequencies, wrapping = torch.tensordot(self._inputs, weights, 1), self.problem.wrapping
        self._network = (
            PeriodicNetwork(frequencies, **vars(wrapping)) if wrapping else SineNetwork(frequencies)
        )

    def solve(self, count: int) -> Array:
        """Finds the best last layer, and gives its eigenvalues."""
        energy, mass = self._pencil.matrices(self._network)
        # With λ + shift nearly equal for all modes, rounding in the mass cannot pass for a mode.
        if (values := self._spectrum) is None:
            shift = float((energy.diagonal() / mass.diagonal()).nanmedian())
        else:
            shift = float(max(values[-1] - 2 * values[0], abs(values[0]) / LEAST_LEVEL - values[0]))
        self._layer = last_layer(energy, mass, min(count, self.width), shift)
        return self._layer.eigenvalues.cpu().numpy()

    def gradient(self, factors: Array) -> Tensor:
        """Of Σ factors_i λ_i in the weights, flattened."""
        parameter = self._network.frequencies
        parameter.grad = None
        self._pencil.backward(self._network, self._layer, parameter.new_tensor(factors))
        assert parameter.grad is not None
        return torch.outer(self._inputs, parameter.grad.ravel()).ravel()

    @property
    def _modes(self) -> Modes:
        return Modes(self._envelopes, to_weights(self._network), self._layer.coefficients.cpu().numpy())

    def modes(self, count: int) -> tuple[Array, Modes]:
        return self.solve(count), self._modes

    def solution(self, reference: Reference, finer: int = CHECKING) -> Solution:
        """Of the last `solve`, checked on a rule this many degrees finer, which training never saw."""
        rule = quadrature(self.space.mesh, max(self.rule.degree, 2 * self.space.order) + finer)
        return checked_solution(self.problem, self._modes, rule, reference)

    @torch.no_grad()
    def moments(self, points: Points, forces: Array, shift: float) -> tuple[Array, Array]:
        """See `families.interpolated.resolvent.Trial`."""
        energy, mass = self._pencil.matrices(self._network)
        work = energy.new_zeros(len(energy), len(forces))
        inputs = energy.new_tensor(network_inputs(points)[0])
        envelopes, given = (
            energy.new_tensor(self._envelopes.at(points)[0]),
            torch.as_tensor(forces).to(energy),
        )
        for block in feature_blocks(len(points), 1, self.width):
            features = self._network(inputs[block])[0]
            for component in range(envelopes.shape[1]):
                values = (envelopes[:, component, None, block] * features).flatten(0, 1)
                work.addmm_(values, given[:, component, block].T)
        scale, lower = whiten(energy + shift * mass)
        responses = scale[:, None] * torch.cholesky_solve(scale[:, None] * work, lower)
        weighted = mass @ responses
        half = torch.linalg.solve_triangular(lower, scale[:, None] * weighted, upper=False)
        return (responses.T @ weighted).cpu().numpy(), (half.T @ half).cpu().numpy()
