"""The lowest eigenpairs of a pencil by block Davidson, which needs only approximate solves."""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from basisgen.numerics.lanczos import Eigenpairs
from basisgen.numerics.matrices import combined, inner
from basisgen.support.arrays import Array

Map = Callable[[Array], Array]  # (unknown, column) -> the same
DEPENDENT = 1e-10, 0.1  # in each pass of orthogonalisation, a direction with less of its norm is dropped
SOUND, CANCELLED = (
    1e-3,
    30,
)  # one pass is enough above that share, unless this many times its norm was removed
SAFETY = 10.0  # on a preconditioned residual, for the unknown gap to the modes that are not held

log = logging.getLogger(__name__)


def davidson(
    energy: Map,
    mass: Map,
    preconditioners: Sequence[Map],
    block: Array,
    *,
    count: int,
    width: int,
    shift: float,
    tolerance: float,
    steps: int,
    depth: int,
) -> tuple[Eigenpairs, bool]:
    """`width` pairs from this first block, and whether the values of the first `count` met the tolerance.

    `energy` is K + shift·M, and each preconditioner is near its inverse on some part of the spectrum. The
    basis holds `depth` times the width, and restarts from its best vectors and those of the step before.
    """
    buffers = np.empty((3, max(depth * width, block.shape[1]), len(block))).swapaxes(1, 2)
    basis, stiff, heavy = buffers  # orthonormal in the energy; and the energy and the mass times them
    known, projected, before = 0, np.zeros((basis.shape[1],) * 2), np.zeros((basis.shape[1], width))
    for step in range(steps):
        for least in DEPENDENT:  # a second pass removes what rounding left of the first
            overlaps = inner(stiff[:, :known], block)
            forces = energy(block := combined(basis[:, :known], -overlaps, onto=block))
            gram = inner(block, forces)
            norms = np.sqrt(np.abs(gram.diagonal())) + 1e-150
            sizes, transform = np.linalg.eigh(gram / np.outer(norms, norms))
            transform = (transform / norms[:, None])[:, sizes > least] / np.sqrt(sizes[sizes > least])
            block = combined(block, transform)
            if sizes[0] > SOUND and (np.linalg.norm(overlaps, axis=0) < CANCELLED * norms).all():
                break
        new, known = slice(known, known + block.shape[1]), known + block.shape[1]
        basis[:, new], stiff[:, new], heavy[:, new] = block, combined(forces, transform), mass(block)
        projected[:known, new] = inner(basis[:, :known], heavy[:, new])
        inverses, ritz = (each[..., ::-1] for each in np.linalg.eigh(projected[:known, :known], UPLO="U"))
        inverses, values = inverses[:width], 1 / inverses[:width] - shift
        held = ritz[:, :width] / np.sqrt(inverses)
        residuals = combined(heavy[:, :known], -held / inverses, onto=combined(stiff[:, :known], held))
        corrections = [precondition(residuals) for precondition in preconditioners]
        errors = SAFETY * np.abs([np.einsum("um,um->m", each, residuals) for each in corrections]).max(axis=0)
        rounding = 1e-14 * inverses[0] / inverses**2
        scale = np.maximum(np.abs(values), 1e-3 * np.abs(values[:count]).max())
        scale[count:] /= tolerance**0.5  # the rest only keep the last ones from mixing with later modes
        unsettled = errors > np.maximum(tolerance * scale, rounding)
        log.debug("Davidson, step %d: %d modes are unsettled", step + 1, unsettled[:count].sum())
        if not unsettled[:count].any():
            break
        block, kept = np.hstack([each[:, unsettled] for each in corrections]), np.eye(known)
        if known + block.shape[1] > basis.shape[1]:
            kept = np.linalg.qr(np.hstack([ritz[:, : max(depth // 3, 1) * width], before[:known]]))[0]
            square = np.triu(projected[:known, :known]) + np.triu(projected[:known, :known], 1).T
            for each in buffers:
                each[:, : kept.shape[1]] = combined(each[:, :known], kept)
            known, held = kept.shape[1], kept.T @ held
            projected[:known, :known] = kept.T @ square @ kept
        before[:known], before[known:] = held * np.sqrt(inverses), 0
    pairs = Eigenpairs(values, combined(basis[:, :known], held), errors + rounding, shift)
    return pairs, not unsettled[:count].any()
