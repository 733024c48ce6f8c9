"""The sequential solver on one domain: set up, train the modes in turn, and check them."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from basisgen.fem.assembly import rule_for
from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import Quadrature, quadrature
from basisgen.networks.catalogue import to_weights
from basisgen.networks.trainable import Trainable
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.job import Job
from basisgen.solvers.modes import Modes
from basisgen.solvers.sequential.quotient import Quotient, Tabulation
from basisgen.solvers.sequential.reference import reference_values
from basisgen.solvers.sequential.setup import MOST_NUMBERS, POINTS, degree_for, training_rule, trial_functions
from basisgen.solvers.sequential.training import ROUND, Training, train_in_turn
from basisgen.solvers.solution import Solution
from basisgen.support.arrays import TINY, Array
from basisgen.support.errors import InputError

log = logging.getLogger(__name__)

CHECKING = 4  # degrees above the finite elements' rule: a perceptron is no polynomial
OWN_SHARE = 0.5  # of the tolerance that the reference leaves: a mode's error passes into the later ones
RAISES, LEAST_RAISE = 4, 6  # of the stored rule, and the degrees in each: rules too alike agree by chance
SETTLED = 0.02  # of a quotient's error and tolerance: a rule that changes it by less is fine enough
CLOSE = 0.05  # a quotient further above its goal, relatively, is not worth a check
CHECK_EVERY = (4, 20)  # rounds, below the goal and above it: a check costs more than an epoch
DEPENDENT = 1e9  # a mode that magnifies the networks more than this has lost most of its digits


def solve(job: Job) -> Solution:
    problem, operator, settings = job.problem, job.problem.operator, job.settings
    reference = reference_values(job)
    space, scale = reference.system.space, float(reference.scales.min())
    envelope, network = trial_functions(problem, reference.system, settings)
    unit = scale ** (2 / operator.p)

    @cache
    def checking(degree: int) -> Quotient:
        rule = quadrature(space.mesh, degree)
        points = Tabulation.of(rule, rule.weights, envelope, problem, unit)
        return Quotient.of(network, points, problem, job.device)

    points = Tabulation.of(*training_rule(space.mesh, settings, job.count, network), envelope, problem, unit)
    quotient = Quotient.of(network, points, problem, job.device, settings.penalty / scale)
    degree = degree_for(
        space.mesh, 2 * POINTS[space.mesh.dimension], rule_for(space, operator).degree + CHECKING
    )
    sizes, targets = reference.scales / scale, reference.values / scale
    margins = OWN_SHARE * (job.tolerance - reference.errors) * sizes
    accept = _Acceptance(targets + margins, sizes, partial(checking, degree)) if settings.stop_early else None
    rows = train_in_turn(job, quotient, scale, accept)

    # The stored rule is raised until a finer one hardly changes the quotients.
    found = _quotients(checking(degree), rows)
    room = MOST_NUMBERS / (1 + space.mesh.axes) / (network.size + 2 * job.count) / 2**space.mesh.dimension
    for _ in range(RAISES):
        if len(checking(degree)) > room or job.deadline.passed:
            break
        higher = degree + max(LEAST_RAISE, degree // 4)
        coarser, found = found, _quotients(checking(higher), rows)
        if (np.abs(found - coarser) <= SETTLED * (np.abs(found - targets) + job.tolerance * sizes)).all():
            break
        degree = higher
        log.info("The quotients still depend on the rule, so its degree is raised to %d", degree)
    rule = quadrature(space.mesh, degree)
    return reference.check(orthonormal_modes(problem, envelope, network, rows, rule), rule)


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
        if excess > CLOSE or state.epoch % (CHECK_EVERY[bool(excess > 0)] * ROUND):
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


def orthonormal_modes(
    problem: Eigenproblem, envelope: Field, network: Trainable, rows: Array, rule: Quadrature
) -> Modes:
    """Gram-Schmidt, as a QR factorisation: the networks may be too nearly dependent for their Gram matrix."""
    together = np.tile(np.eye(len(rows)), (len(envelope), 1))
    modes = Modes(envelope, to_weights(network.stack(rows)), together)
    columns = problem.mass.factor(rule, modes.at(rule)[0]).T
    sizes = np.linalg.norm(columns, axis=0)
    upper = np.linalg.qr(columns / sizes, mode="r")
    transform = solve_triangular(upper + TINY * np.eye(len(upper)), np.eye(len(upper)), check_finite=False)
    if (lost := ~(np.abs(transform).max(axis=0) < DEPENDENT)).any():
        raise InputError(
            f"The sequential solver found only {lost.argmax()} independent modes. "
            "Ask for fewer, allow more time or a wider network, or use --method block."
        )
    return replace(modes, coefficients=modes.coefficients @ (transform / sizes[:, None]))
