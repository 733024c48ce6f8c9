"""Curved high-order finite elements: no network."""

from dataclasses import dataclass

import numpy as np

from basisgen.elements.assembly import rule_for
from basisgen.errors import InputError
from basisgen.modes import Modes
from basisgen.solvers.job import Job, Solution, linear_tolerance
from basisgen.solvers.judge import judge

default_tolerance = linear_tolerance


@dataclass(frozen=True)
class Settings:
    """It has none: the order and the mesh follow from the tolerance."""


def solve(job: Job) -> Solution:
    if job.problem.statement.envelope is not None:
        raise InputError("--method fem has no use for an envelope. Leave out --envelope, or use a network.")
    yardstick = job.yardstick(0.95 * job.tolerance, share=1)
    space, operator = yardstick.system.space, job.problem.operator
    modes = Modes(space.field(yardstick.pairs.vectors[:, : job.count]), None, np.eye(job.count))
    return judge(operator, modes, rule_for(space, operator), yardstick)
