"""All modes at once: a sine network whose last layer is solved exactly and whose frequencies are trained.

u_i = Σ_m D_m(x) Σ_j c_mji φ_mj(x). Each round trains a network, and a larger one follows if it falls short.
"""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace

import numpy as np
import torch
from torch import Tensor

from basisgen import limits
from basisgen.arrays import Array
from basisgen.elements.adapt import Yardstick
from basisgen.elements.assembly import System, assemble
from basisgen.elements.envelopes import static_responses
from basisgen.elements.resolution import affordable, space_for
from basisgen.errors import InputError
from basisgen.geometry.quadrature import Quadrature, quadrature
from basisgen.modes import Field, Modes, network_inputs
from basisgen.networks.catalogue import to_weights
from basisgen.networks.features import Batch, WeightedBatches
from basisgen.networks.sine import SineNetwork
from basisgen.problem import Problem
from basisgen.progress import Bar, progress_bar
from basisgen.settings import check_range
from basisgen.solvers import ritz
from basisgen.solvers.job import Job, Solution, linear_tolerance
from basisgen.solvers.judge import judge
from basisgen.solvers.lbfgs import descend
from basisgen.solvers.sizing import Size, first_size, grown
from basisgen.written_envelope import WrittenEnvelope

default_tolerance = linear_tolerance

ROUNDS = 12
CHEAP = 5e8  # operations in the Gram products: below this a training step takes milliseconds
DEAR = 2e12  # and past this, minutes; a network grows no further unless --max-time gives it the time


@dataclass(frozen=True)
class Settings:
    """What is left as None adapts to the problem."""

    width: int | None = None  # trial functions in all
    envelopes: int | None = None  # for each piece and component
    epochs: int | None = None  # L-BFGS steps on the frequencies, for each width
    degree: int | None = None  # of the training rule

    def __post_init__(self) -> None:
        check_range(self, "width", at_least=3, at_most=limits.WIDTH)
        check_range(self, "envelopes", at_least=1, at_most=200)
        check_range(self, "epochs", at_least=0)
        check_range(self, "degree", at_least=1, at_most=50)


def solve(job: Job) -> Solution:
    settings = job.settings
    if settings.width is not None and settings.width < job.count:
        raise InputError(f"A width of {settings.width} cannot hold {job.count} modes. Set a larger one.")
    if job.problem.statement.envelope is not None:
        _envelopes_as_written(job)
    yardstick = job.yardstick(0.45 * job.tolerance)
    # What the finite elements leave of the tolerance; where they miss it, matching them is enough.
    allowance = np.maximum(job.tolerance - yardstick.errors, 0.5 * yardstick.errors)
    size, extra = first_size(job.problem, yardstick, float(allowance.max())), 0
    saved = job.checkpoint.load("network")
    first = int(saved["round"][0]) if saved else 0
    if saved:
        size = Size(**{name: saved[name][0].item() for name in asdict(size)})
        extra = int(saved["extra"][0])
    best: Solution | None = None
    trail: list[float] = []
    with progress_bar("Training") as bar:
        for turn in range(first, ROUNDS):
            began = job.deadline.elapsed
            width = min(settings.width or size.width, limits.WIDTH)
            size = replace(size, width=width, loads=settings.envelopes or size.loads)
            attempt = _Round(job, yardstick, size, turn, extra)
            if turn == first and saved:
                attempt.network.frequencies.data = torch.tensor(saved["frequencies"], device=job.device)
            last = turn == ROUNDS - 1 or settings.width is not None or width == limits.WIDTH
            last |= attempt.cost > DEAR and job.deadline.seconds is None
            misses = attempt.train(allowance, last, bar)
            trail.append(float(misses.max()))
            stalled = len(trail) > 3 and trail[-1] > 0.5 * min(trail[:-3])
            last |= stalled or job.deadline.remaining < 3 * (job.deadline.elapsed - began)
            if last or trail[-1] <= 1 or attempt.exploits_rule(allowance):
                solution = attempt.solution()
                best = solution if best is None or solution.errors.max() < best.errors.max() else best
                judged = (solution.errors - yardstick.errors) / allowance
                if judged.max() <= 1 or last:
                    break
                if (judged - misses).max() > 0.3 and extra < 12 and settings.degree is None:
                    extra += 4
                    continue
            size = grown(size, misses, trail[-2] if len(trail) > 1 else np.inf)
    return best or attempt.solution()


def _envelopes_as_written(job: Job) -> WrittenEnvelope:
    problem = job.problem
    assert problem.statement.envelope is not None
    components = problem.operator.components
    return WrittenEnvelope.checked(problem.statement.envelope, problem, problem.domain.mesh, components)


def _resolving(problem: Problem, yardstick: Yardstick, size: Size) -> System:
    """The yardstick's elements, with those cells halved across which a unit would wave unseen by the rule."""
    refinement, order = yardstick.refinement, yardstick.system.space.order
    frequency = size.reach * (1 + size.tail) / network_inputs(quadrature(refinement.mesh, 1))[1]
    while (long := frequency * refinement.mesh.lengths > 1.7 * order).any():
        finer = refinement.bisect(long)
        if not affordable(space_for(problem, finer, order), yardstick.count):
            break
        refinement = finer
    if refinement is yardstick.refinement:
        return yardstick.system
    return assemble(space_for(problem, refinement, order), problem.operator)


def _envelopes(job: Job, yardstick: Yardstick, system: System, loads: int) -> Field:
    if job.problem.statement.envelope is not None:
        return _envelopes_as_written(job)
    lowest, highest = yardstick.pairs.values[[0, yardstick.count - 1]]
    spread = max(highest, yardstick.pairs.values[-1] / 2) - lowest
    shift = yardstick.pairs.shift
    if not 0.002 * spread <= lowest + shift <= spread:
        shift = 0.1 * spread - lowest if spread > 1e-3 * abs(lowest) else shift
    mesh = system.space.mesh
    materials = job.problem.material_numbers(mesh) % 4  # the waves in each material have their own length
    parts = np.unique(4 * mesh.pieces + materials, return_inverse=True)[1]
    return static_responses(system, shift, loads, parts)


class _Round:
    """One network of a given size, with the rule that it trains on."""

    def __init__(self, job: Job, yardstick: Yardstick, size: Size, turn: int, extra: int) -> None:
        self.job, self.yardstick = job, yardstick
        self.state = {**asdict(size), "round": turn, "extra": extra}
        self.system = _resolving(job.problem, yardstick, size)
        space = self.system.space
        self.envelopes = _envelopes(job, yardstick, self.system, size.loads)
        frequencies = size.frequencies(len(self.envelopes), space.mesh.axes, job.rng(1, turn))
        self.network = SineNetwork(torch.tensor(frequencies, device=job.device))
        self.width = len(frequencies) * (2 * frequencies.shape[1] + 1)
        self.rule = self._training_rule(extra)
        terms = len(job.problem.operator.strain(space.mesh.axes)) + space.components
        self.cost = terms * len(self.rule) * self.width**2
        self.batches: Iterable[Batch] = WeightedBatches(
            self.rule, self.envelopes, job.problem.operator, self.width, torch.device(job.device)
        )
        values = yardstick.pairs.values
        # With λ + shift nearly equal for all modes, rounding in the mass cannot pass for a mode.
        self.shift = float(max(values[-1] - 2 * values[0], 0.1 * abs(values[0]) - values[0]))
        self.layer: ritz.LastLayer

    def _training_rule(self, extra: int) -> Quadrature:
        space = self.system.space
        if self.job.settings.degree is not None:
            return quadrature(space.mesh, self.job.settings.degree)
        degree = 2 * space.order + extra
        while len(rule := quadrature(space.mesh, degree)) * space.components < 4 * self.width and degree < 46:
            degree += 2
        return rule

    def _objective(self, frequencies: Tensor) -> tuple[float, Callable[[], Tensor]]:
        """Σ log(λ_i + σ), for the best last layer."""
        parameter = self.network.frequencies
        parameter.data = frequencies.view_as(parameter)
        self.layer = layer = ritz.last_layer(
            *ritz.gram(self.batches, self.network), self.job.count, self.shift
        )
        levels = layer.eigenvalues + layer.eigenvalues.new_tensor(self._offsets)

        def gradient() -> Tensor:
            parameter.grad = None
            ritz.accumulate_gradient(self.batches, self.network, layer, 1 / levels)
            assert parameter.grad is not None
            return parameter.grad.ravel()

        return float(levels.log().sum().nan_to_num(torch.inf)), gradient

    @property
    def _offsets(self) -> Array:
        """σ for each mode: 0 for a positive eigenvalue, and otherwise what makes it its error's scale."""
        return self.yardstick.scales - self.yardstick.pairs.values[: self.job.count]

    def _gaps(self) -> Array:
        eigenvalues = self.layer.eigenvalues.cpu().numpy()
        return (eigenvalues - self.yardstick.pairs.values[: self.job.count]) / self.yardstick.scales

    def train(self, allowance: Array, last: bool, bar: Bar) -> Array:
        """Trains while that is the quicker way to the tolerance. Returns each mode's error over its allowance."""
        job, epochs = self.job, self.job.settings.epochs
        least = 3 if self.cost < CHEAP else 1
        trail: list[float] = []
        began = job.deadline.elapsed
        start = self.network.frequencies.detach().ravel()
        for step, (frequencies, loss) in enumerate(descend(self._objective, start, 0.3, 1.5)):
            kept = frequencies, self.layer
            misses = np.abs(self._gaps()) / allowance
            trail.append(float(misses.max()))
            job.note(width=self.width, loss=loss, error=float((misses * allowance).max()))
            bar.describe(f"Training {self.width} features: error {(misses * allowance).max():.0e}")
            state = {name: np.array([value]) for name, value in self.state.items()}
            state["frequencies"] = self.network.frequencies.detach().cpu().numpy()
            job.checkpoint.save("network", state)
            if job.deadline.remaining < 3 * (job.deadline.elapsed - began) / (step + 1):
                break
            if epochs is not None:
                done = step >= epochs
            elif trail[-1] <= 0.9:
                done = step >= least
            elif last:
                done = step >= np.clip(DEAR / 4 / self.cost, 1, 200) or (
                    step > 10 and trail[-1] > 0.8 * trail[-11]
                )
            else:  # a step buys a factor of two at first, and less and less after
                rate = (trail[-1] / trail[-3]) ** 0.5 if step >= 2 else 0.5
                done = trail[-1] * rate ** (2 + least) > 0.9 or step >= 8
            if done or self.exploits_rule(allowance):
                break
        self.network.frequencies.data, self.layer = kept[0].view_as(self.network.frequencies), kept[1]
        return misses

    def exploits_rule(self, allowance: Array) -> bool:
        """Whether an eigenvalue is below the truth, which only too coarse a rule allows."""
        return bool((self._gaps() < -self.yardstick.errors - allowance).any())

    def solution(self) -> Solution:
        """Judged on a finer rule, which training never saw."""
        modes = Modes(self.envelopes, to_weights(self.network), self.layer.coefficients.cpu().numpy())
        space = self.system.space
        degree = max(self.rule.degree, 2 * space.order) + (2 if space.mesh.dimension == 3 else 3)
        solution = judge(self.job.problem.operator, modes, quadrature(space.mesh, degree), self.yardstick)
        return replace(solution, system=self.system)
