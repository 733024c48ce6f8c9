"""The least quotient in a linear space, among the functions orthogonal to some others.

L-BFGS, preconditioned by the convex part of the Hessian, which is factored anew as the function changes.

Each mode, in order, is the lowest of several descents, because the quotient has local minima.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from basisgen.numerics.lbfgs import inverse_hessian
from basisgen.solvers.p_laplace.quotient import Metric, Quotient, State
from basisgen.solvers.p_laplace.spaces import Trials
from basisgen.support.arrays import TINY, Array
from basisgen.support.deadline import Deadline

MEMORY = 25  # pairs of steps and changes of gradient: they cost little beside a step
STEPS, LEAST_STEPS = 150, 6  # at most, and even when time is up
DAMPING, DAMPING_RANGE = 0.03, (1e-6, 0.3)  # of the metric: less is nearer to Newton's step, and less safe
LONG, LOOSER, TIGHTER = 0.5, 0.2, 3  # times the damping: after steps mostly longer than this, and otherwise
SHORT, STALE = 0.3, 0.3  # two steps this short call for a new metric; a fall this large, for a new history
PATIENCE, NEAR_TWO, PATIENCE_RANGE = 12, 0.1, (4, 30)  # steps on one metric, which ages with |log(p − 1)|
WARMING, CAUTION = 3, 10  # in its first steps L-BFGS knows too little, and a shortfall is scaled up
FAIR_TRY, HOPELESS = 5, 10  # after these steps, a descent this many shortfalls above its rival gives up
CURVATURE = 1e-3  # of the slope: a pair with less would make the inverse Hessian nearly singular
DEPENDENT = 1e-14  # of the constraints' largest singular value: a smaller one is rounding
TRIES, FARTHEST = 14, 0.5  # of a line search; and its longest step, over the function's own size
GOOD_RATIO, MOST_SHRUNK, MOST_STRETCHED = (0.25, 0.7), 0.15, 4  # near a parabola's ½; how far it is trusted
STRIDE, MOST_STAGES = 0.75, 12  # in log(p − 1), between exponents: a longer one loses the mode
STAGE_TOLERANCE, STAGE_STEPS = 1e-2, 8  # each stage only has to give the next a start

log = logging.getLogger(__name__)

SPARE = 6  # linear modes beyond one and a half times those wanted: p reorders them
ADMIXTURE, FIRST_ADMIXTURE = 0.15, 0.01  # of other modes in a linear one; the first has no saddle to leave
CLOSEST = 1e-9  # of a low eigenvalue: the least spacing, where all the linear modes share one
SAME = 0.8  # two functions that overlap by more would descend to one minimum
MARGIN, POLISHED_MARGIN = 3, 30  # tolerances by which one minimum must beat another: less may be a shortfall
POLISHED_DAMPING, MOST_DEMOTIONS = 3e-3, 3  # near a minimum Newton's step is safe, and the order nearly right


@dataclass(frozen=True, eq=False)
class Minimum:
    coefficients: Array
    state: State
    multipliers: Array  # (constraint,): the gradient is this combination of the constraints
    shortfall: float  # how much lower the quotient may yet go, over its scale

    @property
    def jet(self) -> Array:
        return self.state.jet


class _Preconditioner:
    """The inverse of a metric, within the constraints: (unknown, constraint)."""

    def __init__(self, trials: Trials, metric: Metric, constraints: Array) -> None:
        self.solve, self._constraints = trials.factor(metric), constraints
        self._responses = self.solve(constraints) if constraints.size else constraints
        self._inverse = np.linalg.pinv(constraints.T @ self._responses, DEPENDENT, hermitian=True)

    def multipliers(self, load: Array) -> Array:
        return self._inverse @ (load @ self._responses)

    def __call__(self, load: Array) -> Array:
        result = self.solve(load[:, None])[:, 0]
        for _ in range(2):
            result -= self._responses @ (self._inverse @ (result @ self._constraints))
        return result


def minimise(
    trials: Trials,
    quotient: Quotient,
    start: Array,
    earlier: Array,
    tolerance: float,
    deadline: Deadline,
    steps: int = STEPS,
    damping: float = DAMPING,
    rival: State | None = None,
) -> Minimum:
    """`start` is any jet; it is first fitted. `earlier` holds what to stay orthogonal to: (function, point).

    It gives up once it has no prospect of beating a `rival`.
    """
    state = State(quotient, start / np.sqrt(start[0] ** 2 @ quotient.masses))
    metric = quotient.plain if state.flat else state.metric(damping)
    load = trials.load(metric.apply(state.jet))
    constraints = trials.moments(earlier * quotient.masses) if len(earlier) else np.zeros((len(load), 0))
    inverse = _Preconditioner(trials, metric, constraints)
    deadline.spend(trials.costs.factoring)
    coefficients = inverse(load)
    state = State(quotient, trials.jet(coefficients))
    gradient = trials.load(state.gradient())
    history: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
    falls: list[float] = []
    lengths: list[float] = []  # of the steps since the last factorisation
    shortfall = math.inf
    patience = int(np.clip(PATIENCE / (abs(math.log(quotient.p - 1)) + NEAR_TWO), *PATIENCE_RANGE))
    for step in range(steps):
        if state.flat:
            shortfall = 0.0
            break
        if len(lengths) >= patience or (len(lengths) >= 2 and max(lengths[-2:]) < SHORT):
            damping = np.clip(damping * (LOOSER if np.median(lengths) > LONG else TIGHTER), *DAMPING_RANGE)
            inverse, lengths = _Preconditioner(trials, state.metric(damping), constraints), []
            deadline.spend(trials.costs.factoring)
            if sum(falls[-patience:]) > STALE:
                history.clear()
        deadline.spend(trials.costs.step)
        direction = -inverse_hessian(history, gradient, inverse)
        slope = float(gradient @ direction)
        # Convergence is linear, and slow along the modes of nearly the same quotient.
        shortfall = abs(slope) * (1 if step >= WARMING else CAUTION) + sum(falls[-max(WARMING, step // 4) :])
        if shortfall < tolerance or (step >= LEAST_STEPS and deadline.passed):
            break
        if rival is not None and step >= FAIR_TRY and state.fall_to(rival) > HOPELESS * shortfall:
            break
        length, trial = _line_search(state, trials.jet(direction), slope)
        if not length:
            if not history and not lengths:
                shortfall = abs(slope)
                break
            history.clear()
            lengths = [0.0, 0.0] if lengths else []
            continue
        falls.append(state.fall_to(trial))
        lengths.append(length)
        coefficients, state = coefficients + length * direction, trial
        previous, gradient = gradient, trials.load(state.gradient())
        if direction @ (gradient - previous) > -CURVATURE * slope:
            history.append((length * direction, gradient - previous))
    return Minimum(coefficients, state, inverse.multipliers(gradient), shortfall)


def _line_search(state: State, change: Array, slope: float) -> tuple[float, State]:
    """A step near the line's minimum, or 0. Trying one costs far less than finding a direction."""
    best, most = (0.0, state), 0.0
    masses = state.quotient.masses
    longest = FARTHEST * np.sqrt((state.jet[0] ** 2 @ masses) / (change[0] ** 2 @ masses + TINY))
    length = min(1.0, longest)
    for _ in range(TRIES if slope < 0 else 0):
        trial = State(state.quotient, state.jet + length * change)
        fall = state.fall_to(trial)
        if fall > most:
            best, most = (length, trial), fall
        elif most:
            break
        ratio = fall / (-slope * length)  # ½ at the minimum of a parabola
        if ratio > GOOD_RATIO[0] and (ratio < GOOD_RATIO[1] or length >= longest):
            break
        length = min(longest, length * max(0.5 / max(1 - ratio, 0.5 / MOST_STRETCHED), MOST_SHRUNK))
    return best


def continuation(
    trials: Trials, quotient: Quotient, start: Array, earlier: Array, deadline: Deadline
) -> Array:
    """A start for `minimise`, from a jet that suits p = 2, through exponents in between."""
    distance = math.log(quotient.p - 1)
    stages = min(int(abs(distance) / STRIDE), MOST_STAGES)
    for stage in range(1, stages + 1):
        between = quotient.with_power(1 + np.exp(distance * stage / (stages + 1)))
        start = minimise(trials, between, start, earlier, STAGE_TOLERANCE, deadline, STAGE_STEPS).jet
    return start


def _values_of(quotient: Quotient, modes: Sequence[Minimum]) -> Array:
    """(mode, point), each of unit mass for p = 2."""
    return quotient.normalised(np.reshape([mode.jet[0] for mode in modes], (-1, len(quotient.masses))))


def linear_count(count: int) -> int:
    """How many modes for p = 2 the starts are drawn from."""
    return count + SPARE + count // 2


class _Starts:
    """The modes for p = 2 that are orthogonal to those found so far, and mixtures of them."""

    def __init__(self, trials: Trials, quotient: Quotient, count: int, rng: np.random.Generator) -> None:
        self._trials, self._quotient, self._rng = trials, quotient, rng
        self._levels, self._vectors = trials.linear_modes(quotient, linear_count(count))

    def draw(self, earlier: Array, count: int) -> Iterator[Array]:
        free = np.eye(len(self._levels))
        if len(earlier):
            overlaps = self._vectors.T @ self._trials.moments(earlier * self._quotient.masses)
            free = np.linalg.svd(overlaps)[0][:, len(earlier) :]
        levels, rotation = np.linalg.eigh(free.T * self._levels @ free)
        vectors = self._vectors @ free @ rotation
        lowest = self._trials.jet(vectors[:, 0])
        if State(self._quotient, lowest).flat:
            yield lowest
            return
        spacing = np.ptp(self._levels) / len(self._levels) + CLOSEST * self._quotient.rate**2
        falloff = 1 + ((levels - levels[0]) / (2 * spacing)) ** 2
        for index in range(count):
            # A symmetric start would stay symmetric, and may end on a saddle.
            mixture = self._rng.standard_normal(len(levels)) / falloff
            mixture /= np.linalg.norm(mixture)
            if index % 2 == 0 and index // 2 < len(levels):
                mixture *= ADMIXTURE if len(earlier) else FIRST_ADMIXTURE
                mixture[index // 2] += 1
            yield self._trials.jet(vectors @ mixture)


def search(
    trials: Trials,
    quotient: Quotient,
    count: int,
    tries: int,
    tolerance: float,
    deadline: Deadline,
    rng: np.random.Generator,
    seeds: Sequence[Array] = (),
) -> Iterator[list[Minimum]]:
    """Yields the modes found so far, after each. One of `seeds` keeps its place unless it is beaten."""
    starts = _Starts(trials, quotient, count, rng)
    modes: list[Minimum] = []
    waiting, losers, demotions = list(seeds), list[Minimum](), 0
    while len(modes) < count:
        earlier = _values_of(quotient, modes)
        known = [waiting.pop(0)] if waiting else []
        known += [loser.jet for loser in losers[:2] if not deadline.passed]
        found: list[Minimum] = []
        best: Minimum | None = None
        fresh = list(starts.draw(earlier, tries if modes else 1 + tries // 3))
        known = [jet for jet in known if _overlap(quotient, jet, earlier) < SAME]
        for index, start in enumerate(known + fresh):
            if best is not None and deadline.passed and not State(quotient, start).flat:
                break
            rival = None if best is None else best.state
            if index >= len(known):
                start = continuation(trials, quotient, start, earlier, deadline)
            found.append(minimise(trials, quotient, start, earlier, tolerance, deadline, rival=rival))
            if best is None or _beats(found[-1], best, MARGIN * tolerance):
                best = found[-1]
        assert best is not None
        losers = []
        for other in sorted(found, key=lambda other: other.state.fall_to(best.state)):
            if _overlap(quotient, other.jet, _values_of(quotient, [best, *losers])) < SAME:
                losers.append(other)
        place = _place(modes, best, MARGIN * tolerance)
        if place < len(modes) and demotions < count and not deadline.passed:
            log.info("Mode %d came out below mode %d, so the search goes back", len(modes) + 1, place + 1)
            waiting = [best.jet, *(mode.jet for mode in modes[place:]), *waiting]
            modes, demotions = modes[:place], demotions + 1
            continue
        modes.append(best)
        yield modes


def polish(
    trials: Trials, quotient: Quotient, starts: Sequence[Array], tolerances: Array, deadline: Deadline
) -> list[Minimum]:
    """Descends from each jet in turn. A mode that ends below an earlier one takes its place."""
    modes: list[Minimum] = []
    waiting, demotions = list(starts), 0
    while waiting:
        start, earlier, tolerance = waiting.pop(0), _values_of(quotient, modes), tolerances[len(modes)]
        mode = minimise(trials, quotient, start, earlier, tolerance, deadline, damping=POLISHED_DAMPING)
        place = _place(modes, mode, POLISHED_MARGIN * tolerance)
        if place < len(modes) and demotions < MOST_DEMOTIONS and not deadline.passed:
            waiting = [mode.jet, *(other.jet for other in modes[place:]), *waiting]
            modes, demotions = modes[:place], demotions + 1
        else:
            modes.append(mode)
    return modes


def _beats(one: Minimum, other: Minimum, margin: float) -> bool:
    return not (one.state.flat and other.state.flat) and other.state.fall_to(one.state) > margin


def _place(modes: list[Minimum], mode: Minimum, margin: float) -> int:
    return next((index for index, other in enumerate(modes) if _beats(mode, other, margin)), len(modes))


def _overlap(quotient: Quotient, jet: Array, others: Array) -> float:
    return float(np.linalg.norm(others @ (quotient.normalised(jet[0]) * quotient.masses)))
