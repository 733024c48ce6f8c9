"""The last layer: Gram-Schmidt and the minimisation over it are one small generalised eigenproblem."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

RIDGE = 4e-15  # added to the unit diagonal of the energy, whose features are nearly dependent
FALSE_MODE = 0.01  # the share of a mode's energy that the ridge may hold; a true mode has far less


@dataclass(frozen=True, eq=False)
class LastLayer:
    eigenvalues: Tensor  # ascending
    coefficients: Tensor  # (trial function, mode), of unit mass


def add_upper(total: Tensor, left: Tensor, right: Tensor) -> None:
    """total += left·rightᵀ on and above the diagonal. Torch has no symmetric product, so go by panels."""
    size = len(total)
    panels = min(6, size // 96 + 1)
    for start, stop in pairwise(size * panel // panels for panel in range(panels + 1)):
        total[start:stop, start:].addmm_(left[start:stop], right[start:].T)


def whiten(matrix: Tensor, margin: float = 1.0) -> tuple[Tensor, Tensor]:
    """d and L with diag(d)·matrix·diag(d) + ridge = L·Lᵀ, for the least ridge that rounding allows."""
    diagonal = matrix.diagonal()
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    unit = matrix * scale * scale[:, None]
    ridge = margin * RIDGE * max(1, len(matrix) / 100)
    while ridge < 1e3:
        unit.diagonal().fill_(1 + ridge)
        lower, failure = torch.linalg.cholesky_ex(unit)
        if not failure:
            return scale, lower
        ridge *= 5
    raise FloatingPointError("the trial functions are not finite")


def last_layer(energy: Tensor, mass: Tensor, count: int, shift: float) -> LastLayer:
    """The lowest `count` Ritz pairs. Solves for 1/(λ + shift), so that noise lands at the far end."""
    for margin in (1, 30, 1000):
        scale, lower = whiten(energy + shift * mass, margin)
        half = torch.linalg.solve_triangular(lower, mass * scale * scale[:, None], upper=False)
        inverses, vectors = _largest(torch.linalg.solve_triangular(lower, half.T, upper=False), count)
        coefficients = torch.linalg.solve_triangular(lower.T, vectors, upper=True)
        # Rounding can nearly cancel the ridge. The false mode that results owes its energy to the ridge.
        if RIDGE * coefficients.square().sum(dim=0).max() < FALSE_MODE:
            break
    inverses = inverses.clamp(min=1e-14 * float(inverses[0]))
    return LastLayer(1 / inverses - shift, coefficients * scale[:, None] * inverses.rsqrt())


def _largest(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    return values[-count:].flip(0), vectors[:, -count:].flip(1)
