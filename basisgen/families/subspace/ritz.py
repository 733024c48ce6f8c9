"""The lowest eigenpairs of many small pencils at once."""

import numpy as np
from scipy.linalg.lapack import dsygvx

from basisgen.support.arrays import Array

SMALL = 32  # up to this size, numpy's whole stacks are quicker than LAPACK's solver for a few pairs
RIDGE = 1e-12  # on the energy of a correction, which is zero where a vector is right already

Pairs = tuple[Array, Array]


def largest(mass: Array, energy: Array, count: int, vectors: bool = True) -> Pairs:
    """Of M x = μ A x, for (member, row, row): μ descending, and x of unit energy, (member, row, count).

    Solving for μ = 1/(λ + σ) sends the rounding to the far end of the spectrum. A must be positive definite.
    """
    size = mass.shape[1]
    if size <= SMALL or 4 * count > size:
        root = np.linalg.inv(np.linalg.cholesky(energy)).swapaxes(1, 2)
        whitened = root.swapaxes(1, 2) @ mass @ root
        if not vectors:
            return np.linalg.eigvalsh(whitened)[:, ::-1][:, :count], np.empty(0)
        inverses, axes = np.linalg.eigh(whitened)
        return inverses[:, ::-1][:, :count], root @ axes[..., ::-1][..., :count]
    wanted = {"jobz": "NV"[vectors], "range": "I", "il": size - count + 1, "iu": size, "lwork": 64 * size}
    found = [dsygvx(one.T, other.T, **wanted) for one, other in zip(mass, energy, strict=True)]
    if any(each[-1] > size for each in found):
        raise np.linalg.LinAlgError("the energy is not positive definite")
    inverses = np.array([each[0][:count][::-1] for each in found])
    return inverses, np.array([each[1][:, :count][:, ::-1] for each in found]) if vectors else np.empty(0)


def improved(mass: Array, energy: Array, trial: Array, count: int, corrections: int, vectors: bool) -> Pairs:
    """The same in the span of the `trial` vectors, (member, row, vector), and for as many pairs.

    A correction adds the responses to the first `count` pairs' residuals to the span, and solves again.
    """
    width, heavy, stiff = trial.shape[2], mass @ trial, energy @ trial
    for step in range(corrections + 1):
        across, more = trial.swapaxes(1, 2), step < corrections
        stiffness = across @ stiff + RIDGE * np.diag(np.arange(trial.shape[2]) >= width)
        inverses, mixes = largest(across @ heavy, stiffness, width, vectors or more)
        if not more:
            break
        trial, heavy, stiff = trial @ mixes, heavy @ mixes, stiff @ mixes
        residuals = heavy[..., :count] / inverses[:, None, :count] - stiff[..., :count]
        added = np.linalg.solve(energy, residuals)
        trial, heavy = np.dstack([trial, added]), np.dstack([heavy, mass @ added])
        stiff = np.dstack([stiff, residuals])
    return inverses, trial @ mixes if vectors else mixes
