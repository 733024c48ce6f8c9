"""One sine network of (x, a), trained on the expected quotient of all the modes at once.

Its outputs are D_m(x, a) · sin or cos(w_mj(a) · x), with w(a) = w⁰ + Σ_k a_k wᵏ. They span a subspace at each
a, and the last layer orders it there exactly, so the modes stay in order where eigenvalues cross.
"""

from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np
import torch
from torch import Tensor

from basisgen import limits
from basisgen.arrays import Array, blocks
from basisgen.deadline import Deadline
from basisgen.elements.envelopes import static_responses
from basisgen.errors import InputError
from basisgen.families import resolvent
from basisgen.families.patch import Member, naming
from basisgen.families.survey import Survey, training_sample
from basisgen.families.workers import for_each
from basisgen.geometry.quadrature import Sites, quadrature
from basisgen.modes import Field, Modes, Weights, network_inputs
from basisgen.networks.catalogue import to_weights
from basisgen.networks.features import BLOCK, WeightedBatches
from basisgen.networks.sine import SineNetwork
from basisgen.problem import Problem
from basisgen.progress import Bar, progress_bar
from basisgen.solvers import ritz
from basisgen.solvers.block import Settings
from basisgen.solvers.job import Job, Solution
from basisgen.solvers.judge import judge
from basisgen.solvers.lbfgs import descend
from basisgen.solvers.sizing import Size, first_size, grown
from basisgen.written_envelope import WrittenEnvelope

__all__ = ["Settings", "sampler", "solve", "train"]

KIND = (
    "sine-family"  # frequencies: (1 + parameter, envelope, unit, axis); options: a Size, and `extra` degrees
)
ROUNDS = 14
DEAR = 5e11  # members × points × width²: without --max-time, a network is not widened beyond this
WITHIN_REACH = 4  # an error this many times too large is quicker trained away than widened away


def _envelopes(member: Member, loads: int) -> Field:
    problem = member.problem
    if problem.statement.envelope is None:
        # Every member must part its materials alike, even where two parameters happen to be equal.
        distinct = {name: index + 0.5 for index, name in enumerate(sorted(problem.statement.values))}
        generic = Problem(problem.domain, replace(problem.statement, values=distinct))
        mesh = member.system.space.mesh
        parts = np.unique(4 * mesh.pieces + generic.material_numbers(mesh) % 4, return_inverse=True)[1]
        return static_responses(member.system, member.shift, loads, parts)
    with naming(member.values):
        text, components = problem.statement.envelope, problem.operator.components
        return WrittenEnvelope.checked(text, problem, problem.domain.mesh, components)


class Trial:
    """The network at one member."""

    def __init__(self, job: Job, member: Member, network: Weights) -> None:
        self._member, space = member, member.system.space
        self._envelopes = _envelopes(member, network.options["loads"])
        frequencies = torch.tensor(network.arrays["frequencies"], device=job.device)
        self._inputs = frequencies.new_tensor([1.0, *member.inputs])
        self.use(frequencies)
        self.width = frequencies.shape[1] * (2 * frequencies.shape[2] + 1)
        degree = network.options["degree"] or 2 * space.order + network.options["extra"]
        while not network.options["degree"] and degree < 46:
            if len(quadrature(space.mesh, degree)) * space.components >= 10 * self.width:
                break
            degree += 2
        self.rule = quadrature(space.mesh, degree)
        operator = member.problem.operator
        self._batches = WeightedBatches(self.rule, self._envelopes, operator, self.width, frequencies.device)

    def use(self, frequencies: Tensor) -> None:
        self._network = SineNetwork(torch.tensordot(self._inputs, frequencies, 1))

    def layer(self, count: int) -> ritz.LastLayer:
        energy, mass = ritz.gram(self._batches, self._network)
        # With λ + shift nearly equal for all modes, rounding in the mass cannot pass for a mode.
        if self._member.solved is None:
            shift = float((energy.diagonal() / mass.diagonal()).nanmedian())
        else:
            values = self._member.yardstick.pairs.values
            shift = float(max(values[-1] - 2 * values[0], 0.1 * abs(values[0]) - values[0]))
        return ritz.last_layer(energy, mass, min(count, self.width), shift)

    def gradient(self, layer: ritz.LastLayer, weights: Array) -> Tensor:
        """Of Σ weights_i λ_i, in all the family's frequencies."""
        parameter = self._network.frequencies
        parameter.grad = None
        ritz.accumulate_gradient(self._batches, self._network, layer, parameter.new_tensor(weights))
        assert parameter.grad is not None
        return torch.outer(self._inputs, parameter.grad.ravel()).ravel()

    def modes(self, count: int) -> tuple[Array, Modes]:
        layer = self.layer(count)
        modes = Modes(self._envelopes, to_weights(self._network), layer.coefficients.cpu().numpy())
        return layer.eigenvalues.cpu().numpy(), modes

    @torch.no_grad()
    def moments(self, sites: Sites, forces: Array, shift: float) -> tuple[Array, Array]:
        energy, mass = ritz.gram(self._batches, self._network)
        work = energy.new_zeros(len(energy), len(forces))
        inputs = energy.new_tensor(network_inputs(sites)[0])
        envelopes, given = energy.new_tensor(self._envelopes.at(sites)[0]), torch.as_tensor(forces).to(energy)
        for block in blocks(len(sites), self.width, max(BLOCK, 400 * self.width)):
            features = self._network(inputs[block])[0]
            for component in range(envelopes.shape[1]):
                values = (envelopes[:, component, None, block] * features).flatten(0, 1)
                work.addmm_(values, given[:, component, block].T)
        scale, lower = ritz.whiten(energy + shift * mass)
        responses = scale[:, None] * torch.cholesky_solve(scale[:, None] * work, lower)
        weighted = mass @ responses
        half = torch.linalg.solve_triangular(lower, scale[:, None] * weighted, upper=False)
        return (responses.T @ weighted).cpu().numpy(), (half.T @ half).cpu().numpy()


def sampler(job: Job, survey: Survey, network: Weights, loss: float, deadline: Deadline) -> resolvent.Sampler:
    return resolvent.sampler(job, survey, lambda member: Trial(job, member, network), loss, deadline)


def solve(job: Job, member: Member, network: Weights) -> Solution:
    """Judged on a finer rule, which training never saw."""
    trial = Trial(job, member, network)
    rule = quadrature(trial.rule.mesh, max(trial.rule.degree, 2 * member.system.space.order) + 3)
    return judge(member.problem.operator, trial.modes(job.count)[1], rule, member.yardstick)


class _Pupil:
    """A member that the network is measured on, and perhaps trained on."""

    def __init__(self, job: Job, survey: Survey, member: Member, share: float) -> None:
        self.job, self.survey, self.member = job, survey, member
        own = survey.own_errors(member)
        wanted = share * (0.18 * job.tolerance if survey.patch.box.dimension else job.tolerance - own)
        self.allowance = np.maximum(wanted, 0.5 * own)
        reference = member.yardstick.pairs.values[: job.count]
        self._offsets = survey.code.scales(reference) - reference

    def meet(self, network: Weights) -> None:
        self.trial = Trial(self.job, self.member, network)
        self.measure()

    def measure(self, frequencies: Tensor | None = None) -> float:
        """Σ log(λ_i + σ_i), where σ_i makes each the scale of its error."""
        if frequencies is not None:
            self.trial.use(frequencies)
        self._layer = self.trial.layer(self.job.count)
        eigenvalues = self._layer.eigenvalues.cpu().numpy()
        gaps = self.survey.gaps(self.member, eigenvalues)
        self.misses = np.abs(gaps) / self.allowance
        self.below_truth = bool((gaps < -self.survey.own_errors(self.member) - self.allowance).any())
        self._levels = eigenvalues + self._offsets
        return float(np.log(self._levels).sum()) if (self._levels > 0).all() else np.inf

    def gradient(self) -> Tensor:
        return self.trial.gradient(self._layer, 1 / self._levels)


def _worst(pupils: list[_Pupil]) -> _Pupil:
    return max(pupils, key=lambda pupil: pupil.misses.max())


def train(job: Job, surveys: list[Survey], share: float, previous: Weights | None) -> Weights:
    """Widens the network until its worst member is within reach, and trains it the rest of the way."""
    settings, deadline = job.settings, Deadline(0.4 * job.deadline.remaining)
    if settings.width is not None and settings.width < job.count:
        raise InputError(f"A width of {settings.width} cannot hold {job.count} modes. Set a larger one.")
    pupils = [_Pupil(job, survey, member, share) for survey in surveys for member in survey.members]
    members = training_sample(surveys)
    sample = [pupil for pupil in pupils if pupil.member in members]
    sizes = [first_size(p.member.problem, p.member.yardstick, float(p.allowance.max())) for p in pupils]
    size = max(sizes, key=lambda size: size.width)
    # Every node pays for the width, and a network that is too small costs only one solve to find out.
    width, loads = (
        max(round(0.7 * size.width), job.count + 6),
        max(round(0.6 * size.loads), min(size.loads, 3)),
    )
    size = replace(size, width=width, loads=loads, reach=max(size.reach for size in sizes))
    hardest, extra = pupils[int(np.argmax([size.width for size in sizes]))], 0
    if previous is not None:
        size = Size(**{name: previous.options[name] for name in asdict(size)})
        extra = previous.options["extra"]
    best: tuple[float, Weights] | None = None
    trail: list[float] = []
    with progress_bar("Training") as bar:
        for turn in range(ROUNDS):
            began = deadline.elapsed
            size = replace(size, width=min(settings.width or size.width, limits.WIDTH))
            size = replace(size, loads=settings.envelopes or size.loads)
            network = previous or _untrained(job, hardest.member, size, extra, turn)
            previous = None
            bar.describe(f"Sizing the network: {size.width} features")
            hardest.meet(network)
            trail.append(float(hardest.misses.max()))
            last = turn == ROUNDS - 1 or settings.width is not None or size.width == limits.WIDTH
            last |= len(trail) > 3 and trail[-1] > 0.5 * min(trail[:-3])
            last |= (
                len(hardest.trial.rule) * hardest.trial.width**2 * len(sample) > DEAR
                and job.deadline.seconds is None
            )
            last |= deadline.remaining < 4 * len(pupils) * (deadline.elapsed - began)
            if last or (trail[-1] <= WITHIN_REACH and not hardest.below_truth):
                for_each(lambda p: p.meet(network), [p for p in pupils if p is not hardest])  # noqa: B023
                hardest = _worst(pupils)
                if last or hardest.misses.max() <= WITHIN_REACH:
                    failing = [p for p in pupils if p not in sample and p.misses.max() > 1]
                    taught = sample + sorted(failing, key=lambda p: -p.misses.max())[:4]
                    network = _descend(job, network, taught, last, deadline, bar)
                    frequencies = torch.tensor(network.arrays["frequencies"], device=job.device)
                    for_each(lambda p: p.measure(frequencies), [p for p in pupils if p not in taught])  # noqa: B023
                    hardest = _worst(pupils)
                    if best is None or hardest.misses.max() < best[0]:
                        best = float(hardest.misses.max()), network
                    if last or best[0] <= 1:
                        break
                trail[-1] = max(trail[-1], float(hardest.misses.max()))
            if hardest.below_truth and extra < 12 and settings.degree is None:
                extra += 4  # only too coarse a rule allows that
            else:
                size = _grown(job, size, hardest.misses, trail[-2] if len(trail) > 1 else np.inf)
    assert best is not None
    return best[1]


def _grown(job: Job, size: Size, misses: Array, before: float) -> Size:
    """A written envelope has no companions to carry the shape's detail, so shorter waves must."""
    larger = grown(size, misses, before)
    if job.problem.statement.envelope is None:
        return larger
    return replace(
        larger, reach=size.reach * (larger.width / size.width) ** (1 / job.problem.domain.mesh.axes)
    )


def _untrained(job: Job, member: Member, size: Size, extra: int, turn: int) -> Weights:
    first = size.frequencies(
        len(_envelopes(member, size.loads)), member.system.space.mesh.axes, job.rng(1, turn)
    )
    frequencies = np.stack([first, *[np.zeros_like(first)] * len(member.inputs)])
    options = {name: np.asarray(value).item() for name, value in asdict(size).items()}
    options |= {"extra": extra, "degree": job.settings.degree}
    return Weights(KIND, {"frequencies": frequencies}, options)


def _descend(
    job: Job, network: Weights, pupils: list[_Pupil], last: bool, deadline: Deadline, bar: Bar
) -> Weights:
    """L-BFGS on the mean over the members of Σ log λ_i. Leaves the pupils measured at the result."""
    start = torch.tensor(network.arrays["frequencies"], device=job.device)
    latest = start.ravel()

    def objective(point: Tensor) -> tuple[float, Callable[[], Tensor]]:
        nonlocal latest
        latest = point
        losses = for_each(lambda pupil: pupil.measure(point.view_as(start)), pupils)
        return float(np.mean(losses)), lambda: torch.stack(for_each(_Pupil.gradient, pupils)).mean(dim=0)

    trail: list[float] = []
    began, width = deadline.elapsed, pupils[0].trial.width
    for step, (point, loss) in enumerate(descend(objective, latest, 0.3, 1.5)):  # noqa: B007
        trail.append(float(_worst(pupils).misses.max()))
        error = max(float((pupil.misses * pupil.allowance).max()) for pupil in pupils)
        job.note(width=width, loss=loss, error=error)
        bar.describe(f"Training {width} features on {len(pupils)} members: error {error:.0e}")
        if job.settings.epochs is not None:
            done = step >= job.settings.epochs
        elif trail[-1] <= 0.8:
            done = step >= 2
        elif last:
            done = step >= 200 or (step > 5 and trail[-1] > 0.8 * trail[-6])
        else:
            done = step >= 3 and (trail[-1] * (trail[-1] / trail[-3]) ** 2 > 1 or step >= 10)
        late = deadline.remaining < 2 * (deadline.elapsed - began) / (step + 1)
        if done or late or any(pupil.below_truth for pupil in pupils):
            break
    if latest is not point:
        objective(point)
    return replace(network, arrays={"frequencies": point.view_as(start).cpu().numpy()})
