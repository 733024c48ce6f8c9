"""The least quotient in a linear space, among the functions orthogonal to some others.

L-BFGS, preconditioned by the convex part of the Hessian, which is factored anew as the function changes.
"""

from collections import deque
from dataclasses import dataclass
from math import inf, log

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
    shortfall = inf
    patience = int(np.clip(PATIENCE / (abs(log(quotient.p - 1)) + NEAR_TWO), *PATIENCE_RANGE))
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
    distance = log(quotient.p - 1)
    stages = min(int(abs(distance) / STRIDE), MOST_STAGES)
    for stage in range(1, stages + 1):
        between = quotient.with_power(1 + np.exp(distance * stage / (stages + 1)))
        start = minimise(trials, between, start, earlier, STAGE_TOLERANCE, deadline, STAGE_STEPS).jet
    return start
