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
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline

MEMORY = 25
STEPS = 150
LEAST_STEPS = 6  # taken even when time is up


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
        self._inverse = np.linalg.pinv(constraints.T @ self._responses, 1e-14, hermitian=True)

    def multipliers(self, load: Array) -> Array:
        return self._inverse @ (load @ self._responses)

    def __call__(self, load: Array) -> Array:
        result = self.solve(load[:, None])[:, 0]
        for _ in range(2):
            result -= self._responses @ (self._inverse @ (result @ self._constraints))
        return result


def normalised(quotient: Quotient, values: Array) -> Array:
    """(function, point), each of unit mass for p = 2."""
    return values / np.sqrt(values**2 @ quotient.masses)[..., None]


def minimise(
    trials: Trials,
    quotient: Quotient,
    start: Array,
    earlier: Array,
    tolerance: float,
    deadline: Deadline,
    steps: int = STEPS,
    damping: float = 0.03,
    rival: State | None = None,
) -> Minimum:
    """`start` is any jet; it is first fitted. `earlier` holds what to stay orthogonal to: (function, point).

    It gives up once it has no prospect of beating a `rival`.
    """
    state = State(quotient, start / np.sqrt(start[0] ** 2 @ quotient.masses))
    constraints = trials.moments(earlier * quotient.masses) if len(earlier) else None
    metric = quotient.plain if state.flat else state.metric(damping)
    load = trials.load(metric.apply(state.jet))
    constraints = np.zeros((len(load), 0)) if constraints is None else constraints
    inverse = _Preconditioner(trials, metric, constraints)
    deadline.spend(trials.costs.factoring)
    coefficients = inverse(load)
    state = State(quotient, trials.jet(coefficients))
    gradient = trials.load(state.gradient())
    history: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
    falls: list[float] = []
    lengths: list[float] = []  # of the steps since the last factorisation
    shortfall = inf
    patience = int(np.clip(12 / (abs(log(quotient.p - 1)) + 0.1), 4, 30))
    for step in range(steps):
        if state.flat:
            shortfall = 0.0
            break
        if len(lengths) >= patience or (len(lengths) >= 2 and max(lengths[-2:]) < 0.3):
            damping = float(np.clip(damping * (0.2 if np.median(lengths) > 0.5 else 3), 1e-6, 0.3))
            inverse, lengths = _Preconditioner(trials, state.metric(damping), constraints), []
            deadline.spend(trials.costs.factoring)
            if sum(falls[-patience:]) > 0.3:
                history.clear()
        deadline.spend(trials.costs.step)
        direction = -inverse_hessian(history, gradient, inverse)
        slope = float(gradient @ direction)
        # Convergence is linear, and slow along the modes of nearly the same quotient.
        shortfall = abs(slope) * (1 if step >= 3 else 10) + sum(falls[-max(3, step // 4) :])
        if shortfall < tolerance or (step >= LEAST_STEPS and deadline.passed):
            break
        if rival is not None and step >= 5 and state.fall_to(rival) > 10 * shortfall:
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
        if direction @ (gradient - previous) > -1e-3 * slope:
            history.append((length * direction, gradient - previous))
    return Minimum(coefficients, state, inverse.multipliers(gradient), shortfall)


def _line_search(state: State, change: Array, slope: float) -> tuple[float, State]:
    """A step near the line's minimum, or 0. Trying one costs far less than finding a direction."""
    best, most = (0.0, state), 0.0
    masses = state.quotient.masses
    longest = 0.5 * np.sqrt((state.jet[0] ** 2 @ masses) / (change[0] ** 2 @ masses + 1e-300))
    length = min(1.0, longest)
    for _ in range(14 if slope < 0 else 0):
        trial = State(state.quotient, state.jet + length * change)
        fall = state.fall_to(trial)
        if fall > most:
            best, most = (length, trial), fall
        elif most:
            break
        ratio = fall / (-slope * length)  # ½ at the minimum of a parabola
        if 0.25 < ratio < 0.7 or (ratio >= 0.7 and length >= longest):
            break
        length = min(longest, length * (4.0 if ratio > 0.875 else max(0.5 / (1 - ratio), 0.15)))
    return best


def continued(
    trials: Trials,
    quotient: Quotient,
    start: Array,
    earlier: Array,
    tolerance: float,
    deadline: Deadline,
    rival: State | None = None,
    steps: int = STEPS,
) -> Minimum:
    """As `minimise` from a jet that suits p = 2, through exponents in between."""
    distance = log(quotient.p - 1)
    rungs = min(int(abs(distance) / 0.75), 12)
    for rung in range(1, rungs + 1):
        between = quotient.with_power(1 + np.exp(distance * rung / (rungs + 1)))
        start = minimise(trials, between, start, earlier, 1e-2, deadline, steps=8).jet
    return minimise(trials, quotient, start, earlier, tolerance, deadline, steps, rival=rival)
