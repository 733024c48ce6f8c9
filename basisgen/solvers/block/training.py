"""Training the frequencies by L-BFGS, for one problem or the mean of several, against finite elements."""

from collections.abc import Callable, Sequence
from math import inf

import numpy as np

from basisgen.numerics.adapt import Stop, adapt
from basisgen.numerics.lbfgs import descend
from basisgen.solvers.block.trial import Trial
from basisgen.solvers.job import Job
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline
from basisgen.support.workers import for_each

FIRST_STEP, LONGEST_STEP = 0.3, 1.5  # in any frequency: a unit that moves by more forgets what it had learned
LONG_WAVES = 3  # where every frequency is lower, the steps shrink with them
FINER_RULE, MOST_FINER = 4, 12  # degrees added where a network exploits its rule, at once and in all
STALL = (3, 0.5)  # three wider networks must halve the error
MATCHING = 0.5  # of the finite elements' error: what a network may add where they leave it no tolerance


class Case:
    """One problem that the network is measured on. Errors are relative to `scales`."""

    def __init__(self, values: Array, scales: Array, errors: Array, allowance: Array) -> None:
        """The finite elements' eigenvalues and their errors, and the error that the network may add."""
        self._values, self._scales, self._errors, self.allowance = values, scales, errors, allowance
        self.trial: Trial

    def measure(self, weights: Array | None = None) -> float:
        """The loss Σ log(λ_i + σ_i), where σ_i makes each the scale of its error: 0 for a positive one."""
        if weights is not None:
            self.trial.use(weights)
        eigenvalues = self.trial.solve(len(self._values))
        gaps = (eigenvalues - self._values) / self._scales
        self.misses = np.abs(gaps) / self.allowance
        self.too_low = bool((gaps < -self._errors - self.allowance).any())  # too coarse a rule allows it
        self._levels = eigenvalues + (self._scales - self._values)
        return float(np.log(self._levels).sum()) if (self._levels > 0).all() else inf

    def gradient(self) -> Array:
        return self.trial.gradient(1 / self._levels)


def slowed(misses: list[float], steps: int, gain: float) -> bool:
    """Whether the last `steps` have left more than the share `gain` of the miss."""
    return len(misses) > steps + 1 and misses[-1] > gain * misses[-1 - steps]


def train(
    job: Job,
    cases: Sequence[Case],
    start: Array,
    deadline: Deadline,
    reserve: float,
    enough: Callable[[list[float]], bool],
    keep: Callable[[Array], None] = lambda _: None,
) -> Array:
    """The weights that lower the mean loss, until the misses so far are `enough`. `keep` sees each step's.

    Leaves the cases measured at the result.
    """
    latest, epochs, width = start.ravel(), job.settings.epochs, cases[0].trial.width

    def objective(point: Array) -> tuple[float, Callable[[], Array]]:
        nonlocal latest
        latest = point
        losses = for_each(lambda case: case.measure(point.reshape(start.shape)), cases)
        return float(np.mean(losses)), lambda: np.mean(for_each(Case.gradient, cases), axis=0)

    scale = min(1, float(np.abs(start).max()) / LONG_WAVES)
    steps = descend(objective, latest, scale * FIRST_STEP, scale * LONGEST_STEP)
    with adapt("Training", Stop(inf if epochs is None else epochs + 1, reserve=reserve), deadline) as loop:
        for _, (point, loss) in zip(loop, steps, strict=False):
            error = max(float((each.misses * each.allowance).max()) for each in cases)
            loop.report(max(each.misses.max() for each in cases), f"{width} features, error {error:.0e}")
            job.note(width=width, loss=loss, error=error)
            keep(point.reshape(start.shape))
            ended = epochs is None and enough(loop.misses)
            reason = "the rule is too coarse" if any(each.too_low for each in cases) else ""
            if loop.done(ended and loop.misses[-1] <= 1, reason or ("it gains too slowly" if ended else "")):
                break
    if latest is not point:
        objective(point)
    return point.reshape(start.shape)
