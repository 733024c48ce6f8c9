"""L-BFGS with a backtracking line search, for objectives whose value is cheaper than their gradient.

torch.optim takes a second to import, asks for both at every trial point, and cannot bound a step.
"""

from collections import deque
from collections.abc import Callable, Iterator

from torch import Tensor

Objective = Callable[[Tensor], tuple[float, Callable[[], Tensor]]]  # the value, and how to get the gradient


def descend(
    objective: Objective, start: Tensor, first_step: float, longest_step: float, memory: int = 20
) -> Iterator[tuple[Tensor, float]]:
    """Yields the start and each better point with its value, until no step helps.

    The objective's latest call is always at the point just yielded. Steps are sized by their largest entry.
    """
    point = start
    value, differentiate = objective(point)
    yield point, value
    gradient = differentiate()
    history: deque[tuple[Tensor, Tensor]] = deque(maxlen=memory)
    while True:
        direction = -_inverse_hessian(history, gradient)
        size = float(direction.abs().max())
        if not size > 0:
            return
        direction *= min(1, longest_step / size) if history else first_step / size
        for _ in range(6):
            slope = float(gradient @ direction)
            trial, differentiate = objective(point + direction)
            if trial < value + 1e-4 * slope:
                break
            direction *= min(0.5, max(0.1, -slope / (2 * (trial - value - slope)))) if trial > value else 0.3
        else:
            return
        point, value = point + direction, trial
        yield point, value
        previous, gradient = gradient, differentiate()
        if direction @ (gradient - previous) > 0:
            history.append((direction, gradient - previous))


def _inverse_hessian(history: deque[tuple[Tensor, Tensor]], gradient: Tensor) -> Tensor:
    result, shares = gradient.clone(), []
    for step, change in reversed(history):
        shares.append((step @ result) / (step @ change))
        result -= shares[-1] * change
    if history:
        step, change = history[-1]
        result *= (step @ change) / (change @ change)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        result += (share - (change @ result) / (step @ change)) * step
    return result
