"""L-BFGS with a backtracking line search, for objectives whose value is cheaper than their gradient.

torch.optim takes a second to import, asks for both at every trial point, and cannot bound a step.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

Objective = Callable[[Any], tuple[float, Callable[[], Any]]]  # the value, and how to get the gradient
ARMIJO = 1e-4  # of the fall that the slope promises; the textbook value, as are the next
LEAST_KEPT, USUALLY_KEPT, MOST_KEPT = 0.1, 0.3, 0.5  # of a step that fails
BACKTRACKS = 6  # each at least halves the step; a direction that needs more is at the objective's noise
MEMORY = 20  # pairs of steps and changes of gradient: the top of the textbook range


def descend(
    objective: Objective, start: Any, first_step: float, longest_step: float
) -> Iterator[tuple[Any, float]]:
    """Yields the start and each better point with its value, until no step helps.

    The objective's latest call is always at the point just yielded. Steps are sized by their largest entry.
    """
    point = start
    value, differentiate = objective(point)
    yield point, value
    gradient = differentiate()
    history: deque[tuple[Any, Any]] = deque(maxlen=MEMORY)
    while True:
        direction = -inverse_hessian(history, gradient)
        size = float(abs(direction).max())
        if not size > 0:
            return
        direction *= min(1, longest_step / size) if history else first_step / size
        for _ in range(BACKTRACKS):
            slope = float(gradient @ direction)
            trial, differentiate = objective(moved := point + direction)
            if trial < value + ARMIJO * slope:
                break
            kept = -slope / (2 * (trial - value - slope)) if trial > value else USUALLY_KEPT  # a parabola's
            direction *= min(MOST_KEPT, max(LEAST_KEPT, kept))
        else:
            return
        point, value = moved, trial
        yield point, value
        previous, gradient = gradient, differentiate()
        if direction @ (gradient - previous) > 0:
            history.append((direction, gradient - previous))


def inverse_hessian(
    history: Sequence[tuple[Any, Any]], gradient: Any, first: Callable[[Any], Any] | None = None
) -> Any:
    """The two-loop recursion over (step, change of gradient), from a `first` inverse or the usual scaling."""
    result, shares = 1 * gradient, []
    for step, change in reversed(history):
        shares.append((step @ result) / (step @ change))
        result -= shares[-1] * change
    if first is not None:
        result = first(result)
    elif history:
        step, change = history[-1]
        result *= (step @ change) / (change @ change)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        result += (share - (change @ result) / (step @ change)) * step
    return result
