"""Each contender is a module with ORDERS and `eigenvalues(domain, modes, target, order, size)`."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh


def arpack(solve, mass, size: int, modes: int, target: float, repeats: bool) -> np.ndarray:
    """Shift-invert Lanczos, stopped as early as the target allows: an eigenvalue's error is the residual².

    Where eigenvalues repeat it must run on, since it finds the copies through rounding.
    """
    if size < 2 * modes + 2:
        return np.full(modes, np.inf)
    inverse, weigh = (LinearOperator((size, size), action, dtype=float) for action in (solve, mass))
    start = np.random.default_rng(0).standard_normal(size)
    tolerance = 1e-10 if repeats else 0.3 * target**0.5
    values, _ = eigsh(inverse, modes, weigh, sigma=0, OPinv=inverse, v0=start, tol=tolerance)
    return np.sort(values)
