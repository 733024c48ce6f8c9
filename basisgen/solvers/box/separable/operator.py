"""−Δ + V as a train: H = Π_k ( Σ_o links_k[:, o, :] · A_k,o ), a product of matrices of 1D operators.

On every axis A_0 is the identity and A_1 is −d²/dξ²; the others multiply by a factor of the potential.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg

from basisgen.solvers.box.job import BoxProblem
from basisgen.solvers.box.products import formula, separate
from basisgen.solvers.box.spots import narrow_edges
from basisgen.support import limits
from basisgen.support.arrays import TINY, Array
from basisgen.support.errors import InputError

IDENTITY, KINETIC, FIRST_FACTOR = 0, 1, 2
_MOST_PEAKS = 64  # each is one more start in the search for wells
_LINE = np.linspace(-0.9987, 0.9991, 4001)  # lopsided, to miss the ends and the round numbers where poles sit
_IN_PANEL = np.arange(1, 8) / 8  # more points in each panel about a narrow feature, which the line may miss
_CHECK_POINTS, _AGREEMENT = 200, 1e-9  # products that differ more from the formula have cancelled badly
_DEPENDENT, _ROUNDING = 1e-13, 1e-14  # a pivot, and a coefficient, of unit columns: 0 but for rounding


class Inseparable(Exception):
    """The problem is not one for this solver. The message says why."""


@dataclass(frozen=True, eq=False)
class Operator:
    factors: list[tuple[str, ...]]  # for each axis, formulas in the user's x
    links: list[Array]  # for each axis, (state before, operator, state after)
    peaks: Array  # (term, axis): where terms that join axes are largest; NaN on the axes that they leave out

    @staticmethod
    @lru_cache(maxsize=1)  # posing asks whether there is one, and then the solver asks for it
    def of(problem: BoxProblem) -> "Operator":
        if not problem.envelope.is_product:
            raise Inseparable("--envelope is not one product of functions of one coordinate each")
        dimension, terms = problem.box.dimension, _terms(problem)
        numbers: list[dict[str, int]] = [{} for _ in range(dimension)]
        table = np.zeros((dimension + len(terms), dimension), dtype=np.int32)
        np.fill_diagonal(table[:dimension], KINETIC)
        for row, (_, factors) in zip(table[dimension:], terms, strict=True):
            for axis, text in factors.items():
                row[axis] = numbers[axis].setdefault(text, FIRST_FACTOR + len(numbers[axis]))
        scales = np.array([1.0] * dimension + [scale * problem.box.half**2 for scale, _ in terms])
        return Operator([tuple(texts) for texts in numbers], _links(table, scales), _peaks(problem, terms))


def _peaks(problem: BoxProblem, terms: list[tuple[float, dict[int, str]]]) -> Array:
    joining = sorted((factors for _, factors in terms if len(factors) > 1), key=len, reverse=True)[
        :_MOST_PEAKS
    ]
    peaks = np.full((len(joining), problem.box.dimension), np.nan)
    for peak, factors in zip(peaks, joining, strict=True):
        for axis, text in factors.items():
            edges = narrow_edges(problem.box, formula(text))
            close = edges[:-1, None] + np.outer(np.diff(edges), _IN_PANEL)
            line = np.union1d(_LINE, close) if len(edges) > 2 else _LINE
            sizes = np.nan_to_num(np.abs(formula(text)({"x": problem.box.to_user(line)})))
            highest = line[sizes == sizes.max()]
            peak[axis] = highest[len(highest) // 2]
    return peaks


def _terms(problem: BoxProblem) -> list[tuple[float, dict[int, str]]]:
    """The potential's products, once their sum has been seen to agree with the formula as written."""
    if problem.potential is None:
        return []
    failure = Inseparable("--potential is not a short sum of products of functions of one coordinate each")
    points = np.random.default_rng(1).uniform(-1, 1, (_CHECK_POINTS, problem.box.dimension))
    user, total = problem.box.to_user(points), np.zeros(len(points))
    try:
        if (terms := separate(problem.potential, problem.box.axes)) is None:
            raise failure
        if problem.box.dimension == 1 and terms:
            terms = [(1.0, {0: problem.potential.substitute({"x1": "x"}).text})]
        distinct = {factor for _, factors in terms for factor in factors.items()}
        values = {(axis, text): formula(text)({"x": user[:, axis]}) for axis, text in distinct}
    except InputError:  # a factor is nested more deeply than a formula may be
        raise failure from None
    with np.errstate(all="ignore"):
        for scale, factors in terms:
            total += scale * np.prod([values[factor] for factor in factors.items()], axis=0)
        written = problem.potential_at(points)
        if not (np.abs(total * problem.box.half**2 - written) <= _AGREEMENT * (1 + np.abs(written))).all():
            raise Inseparable("--potential loses its accuracy when multiplied out into products")
    return terms


def _links(table: Array, scales: Array) -> list[Array]:
    """The fewest states that carry Σ_t scales_t · Π_k A_k,table[t, k] from each axis to the next.

    A tail is what remains of a term from some axis on. Each state is one of the tails, chosen by pivoting,
    so that large and small terms are not mixed.
    """
    tails, labels = [], np.zeros(len(table), dtype=np.int64)
    for column in table.T[::-1]:
        base = int(labels.max()) + 1
        distinct, labels = np.unique(column.astype(np.int64) * base + labels, return_inverse=True)
        tails.append(np.divmod(distinct, base))
    carried: Array = np.bincount(labels, scales)[None]
    links = []
    for heads, rests in reversed(tails):
        shape = (len(carried), int(heads.max()) + 1, int(rests.max()) + 1)
        crowded = Inseparable(f"--potential joins the axes by more than {limits.BOX_COUPLINGS} products")
        if np.prod(shape) > limits.BOX_ENTRIES:
            raise crowded
        spread = np.zeros(shape)
        spread[:, heads, rests] = carried
        matrix = spread.reshape(-1, shape[2])
        rows = np.abs(matrix).max(axis=1, keepdims=True)
        balanced = matrix / np.where(rows > 0, rows, 1)
        sizes = np.linalg.norm(balanced, axis=0).clip(min=TINY)
        upper, order = scipy.linalg.qr(balanced / sizes, mode="r", pivoting=True)
        rank = int((np.abs(upper.diagonal()) > _DEPENDENT).sum())
        if rank > limits.BOX_COUPLINGS + 2:
            raise crowded
        carried = np.empty((rank, shape[2]))
        carried[:, order] = scipy.linalg.solve_triangular(upper[:rank, :rank], upper[:rank])
        carried[np.abs(carried) < _ROUNDING] = 0
        carried *= sizes / sizes[order[:rank], None]
        scale = np.abs(carried).max(axis=1)
        carried /= scale[:, None]
        links.append(spread[:, :, order[:rank]] * scale)
    return links
