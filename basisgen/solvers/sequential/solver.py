"""The sequential solver on one domain: set up, train the modes in turn, and check them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from basisgen.fem.assembly import rule_for
from basisgen.mesh.quadrature import Quadrature, quadrature
from basisgen.networks.catalogue import to_weights
from basisgen.operators import Operator
from basisgen.solvers.job import Job
from basisgen.solvers.modes import Modes
from basisgen.solvers.sequential.quotient import Quotient, Tabulation
from basisgen.solvers.sequential.setup import MOST_NUMBERS, POINTS, degree_for, training_rule, trial_functions
from basisgen.solvers.sequential.standard import standard_for
from basisgen.solvers.sequential.succession import train_in_turn
from basisgen.solvers.sequential.training import ROUND, Training
from basisgen.solvers.solution import Solution
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError


def solve(job: Job) -> Solution:
    operator, settings = job.problem.operator, job.settings
    standard = standard_for(job)
    space, scale = standard.system.space, float(standard.scales.min())
    envelope, network = trial_functions(job.problem, standard.system, settings)
    unit = scale ** (2 / operator.p)

    @cache
    def checking(degree: int) -> Quotient:
        rule = quadrature(space.mesh, degree)
        return Quotient.of(
            network, Tabulation.of(rule, rule.weights, envelope, job.problem, unit), job.problem, job.device
        )

    points = Tabulation.of(
        *training_rule(space.mesh, settings, job.count, network), envelope, job.problem, unit
    )
    quotient = Quotient.of(network, points, job.problem, job.device, settings.penalty / scale)
    degree = degree_for(space.mesh, 2 * POINTS[space.mesh.dimension], rule_for(space, operator).degree + 4)
    sizes, targets = standard.scales / scale, standard.values / scale
    # A mode's error passes into the later ones, so each may use only part of the tolerance.
    margins = 0.5 * (job.tolerance - standard.errors) * sizes
    accept = _Acceptance(targets + margins, sizes, partial(checking, degree)) if settings.stop_early else None
    rows = train_in_turn(job, quotient, scale, accept)

    # The stored rule is raised until a finer one hardly changes the quotients.
    found = _quotients(checking(degree), rows)
    room = MOST_NUMBERS / (1 + space.mesh.axes) / (network.size + 2 * job.count) / 2**space.mesh.dimension
    for _ in range(4):
        if len(checking(degree)) > room or job.deadline.passed:
            break
        higher = degree + max(6, degree // 4)
        coarser, found = found, _quotients(checking(higher), rows)
        if (np.abs(found - coarser) <= 0.02 * np.abs(found - targets) + 0.02 * job.tolerance * sizes).all():
            break
        degree = higher
    rule = quadrature(space.mesh, degree)
    together = np.tile(np.eye(job.count), (operator.components, 1))
    modes = Modes(envelope, to_weights(network.stack(rows)), together)
    return standard.check(orthonormal(modes, operator, rule), rule)


@dataclass(eq=False)
class _Acceptance:
    """Accepts a mode whose quotient is below its goal on a rule that training never saw."""

    goals: Array
    sizes: Array
    make: Callable[[], Quotient]
    _quotient: Quotient | None = None

    def __call__(self, rows: list[Any], state: Training) -> bool:
        # The training rule has an error of its own, so a mode that is merely close gets a look now and then.
        excess = (state.lowest - self.goals[len(rows)]) / self.sizes[len(rows)]
        if excess > 0.05 or state.epoch % ((4 if excess <= 0 else 20) * ROUND):
            return False
        quotient = self._quotient or self.make()
        for row in rows[quotient.modes.shape[1] :]:
            quotient = quotient.with_mode(row)
        self._quotient = quotient
        return bool(quotient(state.best)[0] <= self.goals[len(rows)])


def _quotients(quotient: Quotient, rows: Array) -> Array:
    values = []
    with np.errstate(all="ignore"):
        for row in map(quotient.placed, rows):
            values.append(quotient(row)[0])
            quotient = quotient.with_mode(row)
    return np.array(values)


def orthonormal(modes: Modes, operator: Operator, rule: Quadrature) -> Modes:
    """Gram-Schmidt, as a QR factorisation: the networks may be too nearly dependent for their Gram matrix."""
    values = modes.at(rule)[0] * np.sqrt(rule.weights * operator.density.at(rule))
    columns = values.reshape(len(values), -1).T
    sizes = np.linalg.norm(columns, axis=0)
    upper = np.linalg.qr(columns / sizes, mode="r")
    transform = solve_triangular(upper + 1e-300 * np.eye(len(upper)), np.eye(len(upper)), check_finite=False)
    if (lost := ~(np.abs(transform).max(axis=0) < 1e9)).any():
        raise InputError(
            f"The sequential solver found only {lost.argmax()} independent modes. "
            "Ask for fewer, allow more time or a wider network, or use --method block."
        )
    return replace(modes, coefficients=modes.coefficients @ (transform / sizes[:, None]))
