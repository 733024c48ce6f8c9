"""A sine network's trial functions for one problem, with the last layer solved for and errors measured.

The mesh and the envelopes on which it works are chosen for its size.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from basisgen.fem.assembly import System, assemble
from basisgen.fem.envelopes import local_responses, static_responses, written_envelope
from basisgen.fem.resolution import affordable, space_for
from basisgen.fem.rounds import Reference
from basisgen.fem.space import Space
from basisgen.mesh.fields import Field
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, network_inputs, quadrature
from basisgen.networks.catalogue import to_weights
from basisgen.networks.features import Pencil, feature_blocks
from basisgen.networks.sine import SineNetwork, first_frequencies, spread
from basisgen.numerics.ritz import last_layer, whiten
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.block.sizing import Size, find_spots
from basisgen.solvers.modes import Modes
from basisgen.solvers.solution import Solution, checked_solution
from basisgen.support.arrays import Array

HIGHEST_DEGREE = 46  # of a training rule: the highest that is tabulated for triangles, less a finer check
CHECKING = 3  # degrees between the training rule and the one that checks, so that their errors differ
LEAST_LEVEL = 10  # λ₁ + shift is at least |λ₁| over this, so that the pencil stays definite

log = logging.getLogger(__name__)

# Tuned on benchmarks/domains.py.
PHASE = 1.7  # of a unit across a cell, for each order: the rule still integrates that
MATERIALS = 4  # in a piece; any more share their envelopes
LEAST_SHIFT, USUAL_SHIFT = 0.002, 0.1  # λ₁ + σ, over the span of the modes
ONE_LEVEL = 1e-6  # of λ₁: modes that span less share one eigenvalue, and give the shift no scale
MOST_GROWTH, UNKNOWNS_EACH = 8, 100  # unknowns, over the reference's or the width: no network fills more
PLAIN_SHIFT, LOCAL_SHIFT = 5, 4  # times modulus / (density × length²): a response dies out over that length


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
        self._network = SineNetwork(torch.tensordot(self._inputs, weights, 1))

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
        """See `families.resolvent.Trial`."""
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


def resolving(problem: Eigenproblem, reference: Reference, size: Size) -> System:
    """The reference's elements, with those cells halved across which a unit would wave unseen by the rule."""
    refinement, order = reference.refinement, reference.system.space.order
    frequency = size.reach * (1 + size.tail) / refinement.mesh.unit
    most = max(MOST_GROWTH * reference.system.space.size, UNKNOWNS_EACH * size.width)
    while (long := frequency * refinement.mesh.lengths > PHASE * order).any():
        finer = refinement.bisect(long)
        space = space_for(problem, finer, order)
        if space.size > most or not affordable(space, reference.count):
            break
        refinement = finer
    if refinement is reference.refinement:
        return reference.system
    log.info("Refined to %d cells, so that the rule sees the shortest waves", len(refinement.mesh.cells))
    return assemble(space_for(problem, refinement, order), problem)


def untrained(
    problem: Eigenproblem, reference: Reference, system: System, size: Size, rng: np.random.Generator
) -> tuple[Field, Array]:
    """The envelopes, and their first frequencies: (envelope, unit, axis)."""
    mesh, (envelopes, widths) = system.space.mesh, _envelopes(problem, reference, system, size)
    frequencies = first_frequencies(size.width, len(envelopes), mesh.axes, size.reach, rng, size.tail)
    for row, width in zip(frequencies[::-1], widths[::-1], strict=False):
        row[:] = spread(len(row), mesh.axes, rng) * 2 * mesh.unit / width
    return envelopes, frequencies


def material_parts(problem: Eigenproblem, mesh: Mesh) -> Array:
    """(cell,): the parts that get envelopes of their own, as each material has its own wavelength."""
    numbers = MATERIALS * mesh.pieces + problem.material_numbers(mesh) % MATERIALS
    return np.unique(numbers, return_inverse=True)[1]


def _envelopes(
    problem: Eigenproblem, reference: Reference, system: System, size: Size
) -> tuple[Field, Array]:
    """The envelopes, and the width of each that is local to a spot. Those come last."""
    if written := written_envelope(problem):
        return written, np.zeros(0)
    mesh = system.space.mesh
    parts = material_parts(problem, mesh)
    shift, rule = _shift(reference), quadrature(mesh, 2)
    fields = [static_responses(system, shift, size.loads, parts)]
    spots = find_spots(reference) if size.local else []
    softness = float(np.median(problem.softest(rule) / problem.operator.density.at(rule)))
    if spots and problem.operator.potential is not None:  # the shift for a deep well suits no other mode
        plain = assemble(system.space, problem.altered(potential=None))
        fields.append(static_responses(plain, PLAIN_SHIFT * softness / mesh.diameter**2, size.loads, parts))
    widths = sorted(spot.width for spot in spots)
    for width in sorted(set(widths)):
        centres = np.array([spot.centre for spot in spots if spot.width == width])
        fields.append(local_responses(system, shift + LOCAL_SHIFT * softness / width**2, centres, width))
    values = np.concatenate([field.values for field in fields], axis=2)
    return replace(fields[0], values=values), np.repeat(widths, system.space.components)


def _shift(reference: Reference) -> float:
    """Too small a shift makes every response the first mode; too large a one, a mere boundary layer."""
    lowest, highest = reference.pairs.values[[0, reference.count - 1]]
    span = max(highest - lowest, (reference.pairs.values[-1] - lowest) / 2)
    if LEAST_SHIFT * span <= lowest + reference.pairs.shift <= span or span <= ONE_LEVEL * abs(lowest):
        return reference.pairs.shift
    return USUAL_SHIFT * span - lowest
