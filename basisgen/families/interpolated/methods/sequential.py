"""The paper's way: one perceptron of (x, a) for each mode in turn, with Gram-Schmidt at each a.

Mode i's quotient is smooth in a, so that is what is interpolated; the modes are sorted afterwards. Where two
eigenvalues cross, one network cannot be the lower at both sides, and the error estimate shows it.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from basisgen.families.interpolated.resolvent import Sampler
from basisgen.families.patch import Member, naming
from basisgen.families.survey import Survey
from basisgen.fem.assembly import rule_for
from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import Quadrature, quadrature
from basisgen.networks.perceptron import Perceptron
from basisgen.networks.weights import Weights
from basisgen.solvers.job import Job
from basisgen.solvers.modes import Modes
from basisgen.solvers.sequential.quotient import Quotient, Tabulation
from basisgen.solvers.sequential.settings import Settings as OneDomain
from basisgen.solvers.sequential.setup import envelope_for, training_rule
from basisgen.solvers.sequential.solver import CHECKING, orthonormal_modes
from basisgen.solvers.sequential.training import Training, train_in_turn
from basisgen.solvers.solution import Solution, checked_solution
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.errors import BasisWarning, InputError
from basisgen.support.settings import check_range
from basisgen.support.workers import for_each

KIND = "mlp-family"  # rows: (mode, weight), of a Perceptron whose inputs are the coordinates and then a
MEMBERS = 8  # for each parameter with a range, by default: every epoch pays for all of them
ACCEPTED = 0.1  # of the tolerance: the mean's error leaves room for the worst member's, and for later modes
HIDING = 0.1  # a quotient this far below the reference, relatively, is no ordinary error of the rule


@dataclass(frozen=True)
class Settings(OneDomain):
    members: int | None = None  # values of the parameters in the expected quotient, for each listed one

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, "members", at_least=1, at_most=1000)
        if self.network != "mlp":
            raise InputError('A sine series has no input for a parameter. With --param, use network = "mlp".')


def _envelope(member: Member) -> Field:
    with naming(member.values):
        return envelope_for(member.problem, member.system)


def _members(job: Job, survey: Survey) -> list[Member]:
    """The midpoint rule on one range, and an even spread on several."""
    box = replace(survey.patch.box, logarithmic=np.zeros_like(survey.patch.box.logarithmic))
    if not box.dimension:
        return survey.members
    count = job.settings.members or MEMBERS * box.dimension
    if box.dimension == 1:
        points = box.from_unit((2 * np.arange(count)[:, None] + 1) / count - 1)
    else:
        points = box.scattered(count, job.rng(2))
    return for_each(
        lambda point: survey.patch.solved(point, job.count, survey.accuracy, job.deadline), points
    )


def train(job: Job, surveys: list[Survey], share: float, previous: Weights | None) -> Weights:
    settings, operator = job.settings, job.problem.operator
    members = [member for survey in surveys for member in _members(job, survey)]
    axes = members[0].system.space.mesh.axes
    inputs = axes + len(members[0].inputs)
    shape = Perceptron(inputs, operator.components, settings.width, settings.depth, settings.activation)
    unit = min(float(member.reference.scales.min()) for member in members)

    def points_of(member: Member) -> Tabulation:
        located, weights = training_rule(member.system.space.mesh, settings, job.count, shape)
        points = Tabulation.of(located, weights, _envelope(member), member.problem, unit)
        fixed = np.zeros((1, 1 + axes, len(member.inputs), len(located)))
        fixed[0, 0] = member.inputs[:, None]
        return replace(points, inputs=np.concatenate([points.inputs, fixed], axis=2))

    points = Tabulation.joined([points_of(member) for member in members])
    shares = np.full(len(members), 1 / len(members))
    quotient = Quotient.of(shape, points, job.problem, job.device, settings.penalty / unit, shares)
    references = np.mean([member.reference.pairs.values[: job.count] for member in members], axis=0) / unit
    scales = np.mean([member.reference.scales for member in members], axis=0) / unit
    gaps = np.zeros(job.count)

    def accept(earlier: list[Array], state: Training) -> bool:
        mode = len(earlier)
        gaps[mode] = (state.lowest - references[mode]) / scales[mode]
        return (
            settings.stop_early and settings.rule == "gauss" and bool(gaps[mode] <= ACCEPTED * job.tolerance)
        )

    rows = train_in_turn(job, quotient, unit, accept)
    if (hiding := gaps < -HIDING).any():
        warnings.warn(
            f"Mode {hiding.argmax() + 1} hid its slope from the rule. Raise the setting `points`.",
            BasisWarning,
            stacklevel=2,
        )
    return Weights(KIND, {"rows": rows}, vars(shape))


def _modes(member: Member, network: Weights) -> tuple[Modes, Quadrature]:
    """Orthonormal, in the order of training. At one a, the parameters' weights are part of the first bias."""
    shape, rows = Perceptron(**network.options), network.arrays["rows"]
    space, operator = member.system.space, member.problem.operator
    spatial, first = space.mesh.axes * shape.width, shape.inputs * shape.width
    rest = rows[:, first:].copy()
    rest[:, : shape.width] += member.inputs @ rows[:, spatial:first].reshape(len(rows), -1, shape.width)
    shape, rows = replace(shape, inputs=space.mesh.axes), np.hstack([rows[:, :spatial], rest])
    rule = quadrature(space.mesh, rule_for(space, operator).degree + CHECKING)
    return orthonormal_modes(member.problem, _envelope(member), shape, rows, rule), rule


def sampler(job: Job, survey: Survey, network: Weights, loss: float, deadline: Deadline) -> Sampler:
    def sample(member: Member) -> tuple[Array, Array]:
        modes, rule = _modes(member, network)
        energy, mass = member.problem.pencil(modes, rule)
        return 1 / (energy.diagonal() / mass.diagonal() + survey.code.shift), np.eye(len(mass))

    return sample


def solve(job: Job, member: Member, network: Weights) -> Solution:
    return checked_solution(member.problem, *_modes(member, network), member.reference, mix=False)
