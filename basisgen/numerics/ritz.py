"""The last layer: Gram-Schmidt and the minimisation over it are one small generalised eigenproblem."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dsygst

from basisgen.support.arrays import TINY, Array
from basisgen.support.threads import one_thread_each

RIDGE = 4e-15  # added to the unit diagonal of the energy, whose features are nearly dependent
FALSE_MODE = 0.01  # the share of a mode's energy that the ridge may hold; a true mode has far less


@dataclass(frozen=True, eq=False)
class LastLayer:
    eigenvalues: Array  # ascending
    coefficients: Array  # (trial function, mode), of unit mass


def whiten(matrix: Array, margin: float = 1.0) -> tuple[Array, Array]:
    """d and L with diag(d)·matrix·diag(d) + ridge = L·Lᵀ, for the least ridge that rounding allows."""
    scale = (matrix.diagonal() > 0) / np.sqrt(matrix.diagonal().clip(min=TINY))
    unit = matrix * scale * scale[:, None]
    ridge = margin * RIDGE * max(1, len(matrix) / 100)
    while ridge < 1e3 and np.isfinite(unit).all():
        np.fill_diagonal(unit, 1 + ridge)
        try:
            return scale, np.linalg.cholesky(unit)
        except np.linalg.LinAlgError:
            ridge *= 5
    raise FloatingPointError("the trial functions are not finite")


def last_layer(energy: Array, mass: Array, count: int, shift: float) -> LastLayer:
    """The lowest `count` Ritz pairs. Solves for 1/(λ + shift), so that noise lands at the far end."""
    for margin in (1, 30, 1000):
        scale, lower = whiten(energy + shift * mass, margin)
        with one_thread_each():  # scipy has a pool of its own
            reduced = dsygst(mass * scale * scale[:, None], lower, lower=True)[0]
        inverses, vectors = (each[..., ::-1][..., :count] for each in np.linalg.eigh(reduced))
        with one_thread_each():
            coefficients = solve_triangular(lower, vectors, trans="T", lower=True, check_finite=False)
        # Rounding can nearly cancel the ridge. The false mode that results owes its energy to the ridge.
        if RIDGE * (coefficients**2).sum(axis=0).max() < FALSE_MODE:
            break
    inverses = inverses.clip(min=1e-14 * inverses[0])
    return LastLayer(1 / inverses - shift, coefficients * scale[:, None] / np.sqrt(inverses))
