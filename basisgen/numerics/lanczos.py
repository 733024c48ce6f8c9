"""The lowest eigenpairs of a pencil, by shift-invert block Lanczos.

A block finds every copy of a repeated eigenvalue, which ARPACK's single vector can miss.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from basisgen.numerics.cholesky import Cholesky
from basisgen.numerics.matrices import TALL, combined, inner
from basisgen.support.arrays import Array

FRESH = 3  # random vectors beside a guess, for a mode that it lacks
SPARE, SPARE_SLACK = 2, 30  # with a guess, the last modes are only guards, and may keep this much more error
MOST_GUESSED = 100  # a block of more is dearer than a narrow one from scratch
APART, CLUSTER = (
    300,
    (1e-7, 1e-3),
)  # a cluster is narrower than so many residuals, within these relative widths
CHECK_COST = (
    10  # looking for convergence costs as much as this many rows of the basis for each of its vectors
)


class Pencil(Protocol):
    """The matrices (K, M), which act on (unknown, column)."""

    @property
    def size(self) -> int: ...

    def times_mass(self, vectors: Array) -> Array: ...

    def factor(self, shift: float) -> Cholesky:
        """Of K + shift·M."""
        ...


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    values: Array  # ascending
    vectors: Array  # (unknown, mode), orthonormal in the mass
    errors: Array  # of the values, absolute: the eigensolver's own
    shift: float  # K + shift·M is positive definite
    below: int = 0  # eigenvalues that come before these
    diagonal: bool = False  # whether both matrices are, between the vectors, to rounding


def definite_shift(system: Pencil, shift: float, step: float) -> float:
    """The first of shift, shift + step, shift + 4·step, … that is well above minus the lowest eigenvalue."""
    for attempt in range(60):
        extra = step * 4.0 ** (attempt - 1) if attempt else 0.0
        try:
            system.factor(shift + extra)
        except np.linalg.LinAlgError:
            continue
        return shift + 1.5 * extra
    raise np.linalg.LinAlgError("the energy is not bounded below")


def lowest(
    system: Pencil,
    count: int,
    shift: float,
    tolerance: float,
    rng: np.random.Generator,
    guess: Array | None = None,
) -> Eigenpairs:
    """`count` eigenpairs, the values to a relative `tolerance`. K + shift·M must be positive definite.

    `guess` is M times vectors that are near them.
    """
    size = system.size
    width = min(size, max(8, min(count // 8, 24)))
    start, least = rng.standard_normal((size, width)), int(2.8 * count) + 5 * width
    if size > TALL:  # looking early costs little, and a loose tolerance may be met
        least = int(2.3 * count) + 4 * width
    if guess is not None and count <= MOST_GUESSED and size > 30 * count:
        start = system.factor(shift).solve(np.hstack([guess, system.times_mass(start[:, :FRESH])]))
        width, least = start.shape[1], 0
    for _ in range(8):
        pairs, residuals, converged = nearest(
            system, system.factor(shift), count, shift, tolerance, start, rng, least
        )
        values = pairs.values
        spread = max(values[-1] - values[0], 1e-6 * (values[0] + shift))
        crowded = width < min(count, size) and is_crowded(values + shift, residuals, width)
        # Rounding is relative to the largest inverse, which swamps the others if it is nearly singular.
        if values[0] + shift < 1e-5 * spread:
            shift = definite_shift(system, 1e-3 * spread - values[0], 1e-3 * spread)
            continue
        if converged and not crowded:
            break
        if values[0] + shift > spread:
            shift = definite_shift(system, 0.1 * spread - values[0], 0.2 * spread)
        width = min(size, 2 * width if converged else max(width, min(2 * width, count)))
        least = int(2.8 * count) + 5 * width
        mixed = pairs.vectors @ rng.standard_normal((count, width))
        start = mixed + (1.0 if crowded else 1e-3) * np.abs(mixed).max() * rng.standard_normal(mixed.shape)
    return pairs


def is_crowded(values: Array, residuals: Array, width: int) -> bool:
    """As many positive values as the block is wide may hide more, unless their residuals part them."""
    gaps = 1 - values[: len(values) - width + 1] / values[width - 1 :]
    blur = sliding_window_view(residuals, width).max(axis=1)
    return bool((gaps < np.clip(APART * blur, *CLUSTER)).any())


def nearest(
    system: Pencil,
    factor: Cholesky,
    count: int,
    shift: float,
    tolerance: float,
    start: Array,
    rng: np.random.Generator,
    least: int,
    beneath: int = 0,
) -> tuple[Eigenpairs, Array, bool]:
    """The nearest `beneath` pairs below −shift and the rest above it, ascending, with relative residuals.

    The `factor` is of K + shift·M. Convergence is first looked for when the basis has `least` vectors.
    """
    solve = factor.solve
    width, spare = start.shape[1], 0 if least else SPARE
    most = min(system.size, 4 * count + 24 * width)
    basis = np.empty((most, system.size))
    projected = np.zeros((most, most))
    slack = min(1e-10, 1e-3 * tolerance)  # a correction this small is not worth another product with M

    def orthonormal(block: Array, weighted: Array, known: int) -> tuple[Array, Array]:
        """The block made orthonormal, and orthogonal to the basis so far. `weighted` is the mass times it."""
        for _ in range(5):
            norms = np.sqrt(np.einsum("ij,ij->j", block, weighted))
            overlaps = inner(basis[:known].T, weighted)
            block = combined(basis[:known].T, -overlaps, onto=block)
            if np.abs(overlaps / norms).max(initial=0) > slack:
                weighted = system.times_mass(block)
            sizes, transform = np.linalg.eigh(inner(block, weighted) / np.outer(norms, norms))
            transform = transform / norms[:, None] / np.sqrt(np.maximum(sizes, 1e-15 * sizes[-1] + 1e-100))
            block, weighted = combined(block, transform), combined(weighted, transform)
            if sizes[0] > 1e-3:
                break
            if (lost := sizes < 1e-26).any():  # an invariant subspace: go on in fresh directions
                block[:, lost] = rng.standard_normal((system.size, int(lost.sum())))
            if sizes[0] < 1e-6:  # what rounding left in the product has been magnified too
                weighted = system.times_mass(block)
        return block, weighted

    block, weighted = orthonormal(start.copy(), system.times_mass(start), 0)
    known, check, recent = 0, least, weighted[:, :0]
    while True:
        new = slice(known, known + block.shape[1])
        basis[new], known = block.T, new.stop
        image = solve(weighted)
        near = slice(new.start - recent.shape[1], known)
        projected[near.start : new.start, new], projected[new, new] = (
            inner(recent, image),
            inner(weighted, image),
        )
        combined(basis[near].T, -projected[near, new], onto=image)
        heavy = system.times_mass(image)
        if known >= min(check, most):
            inverses, ritz = np.linalg.eigh(projected[:known, :known], UPLO="U")
            rest = inverses[beneath : known + beneath - count]
            ranking = np.r_[beneath - 1 : -1 : -1, known - 1 : known + beneath - count - 1 : -1]
            inverses, ritz = inverses[ranking], ritz[:, ranking]
            beyond = np.where(inverses < 0, rest.min(initial=0), rest.max(initial=0))
            remainder = inner(image, heavy) * (known < system.size)
            residuals = np.abs((ritz[new] * (remainder @ ritz[new])).sum(axis=0)) / inverses**2
            # An error is the squared residual over the gap to the eigenvalues that are not held.
            errors = residuals / np.maximum(1 - np.abs(beyond / inverses), 0.01) / np.abs(inverses)
            values = 1 / inverses - shift
            scale = np.maximum(np.abs(values), 1e-3 * np.abs(values).max())
            scale[count - spare :] *= SPARE_SLACK
            converged = bool((errors <= tolerance * scale).all() and (inverses < 0).sum() == beneath)
            if converged or known >= most:
                errors += (3 * slack + 1e-15 * np.abs(inverses).max() / np.abs(inverses)) / np.abs(inverses)
                vectors = combined(basis[:known].T, np.ascontiguousarray(ritz))
                return Eigenpairs(values, vectors, errors, shift), np.sqrt(residuals), converged
            dear = CHECK_COST * known > system.size
            check = known + (max((1 + bool(least)) * width, known // 6) if dear else max(width, known // 20))
        recent = weighted
        block, weighted = orthonormal(image[:, : most - known], heavy[:, : most - known], known)
