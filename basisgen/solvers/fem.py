"""Curved high-order finite elements: no network."""

from dataclasses import dataclass

import numpy as np

from basisgen.elements.adapt import Yardstick
from basisgen.elements.assembly import rule_for
from basisgen.elements.rounds import threads_for
from basisgen.errors import InputError
from basisgen.modes import Modes
from basisgen.solvers.job import Job, Solution, linear_tolerance
from basisgen.solvers.judge import judge

default_tolerance = linear_tolerance

MARGIN = 0.95  # of the tolerance; the rest is for the stored rule


@dataclass(frozen=True)
class Settings:
    """It has none: the order and the mesh follow from the tolerance."""


def solve(job: Job) -> Solution:
    if job.problem.statement.envelope is not None:
        raise InputError("--method fem has no use for an envelope. Leave out --envelope, or use a network.")
    return answer(job, job.yardstick(MARGIN * job.tolerance, 1, MARGIN * job.tolerance))


def answer(job: Job, yardstick: Yardstick) -> Solution:
    """The finite elements' own modes."""
    space, operator = yardstick.system.space, job.problem.operator
    # Few cells have the highest mixed order, and little in its top degree; the rule sets the store's size.
    lower = not operator.varies and space.order > max(space.usual_order + 1, 5)
    rule = rule_for(space, operator, space.order - lower)
    with threads_for(space, job.count):
        modes = Modes(space.field(yardstick.pairs.vectors[:, : job.count]), None, np.eye(job.count))
        return judge(operator, modes, rule, yardstick)
