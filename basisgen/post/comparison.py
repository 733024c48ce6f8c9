"""`compare`: which modes of two bases are the same, and how their eigenvalues differ."""

import os
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from basisgen.expressions.options import number
from basisgen.mesh.fields import values_at
from basisgen.mesh.locate import nearest
from basisgen.mesh.mesh import Frame
from basisgen.post import plotting
from basisgen.post.selection import Source, Values, chosen_member, opened
from basisgen.results.basis import Basis
from basisgen.results.family import Family
from basisgen.support.arrays import TINY, Array, blocks
from basisgen.support.errors import BasisWarning, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Eigenvalues count as repeated within their estimated error, kept between these. Facets split a repeated one
# by about the first, which no estimate covers; past the second, distinct modes of a coarse mesh would merge.
CLOSEST, WIDEST = 1e-3, 2e-2
PAIRED, ALIKE = 0.5, 0.9  # MAC: above the first no other mode can be more alike; the second is the usual pass
IN_ORDER = 1e-9  # a cost that only breaks ties, so that repeated modes pair in their order
LEAST_OVERLAP, WHOLE_OVERLAP = 0.05, 0.9  # of the larger domain: below these, a refusal and a warning


@dataclass(frozen=True, eq=False)
class Comparison:
    """mac: (mode of A, mode of B), with each repeated set turned to face the other basis's modes.
    unturned_mac: the same of the modes as they are stored.
    pairs: a dictionary for each, with modes numbered from 1.
    overlap: the share of the larger domain that both cover.
    """

    mac: Array
    unturned_mac: Array
    pairs: list[dict[str, Any]]
    overlap: float

    def summary(self) -> dict[str, Any]:
        """What `basisgen compare --json` prints."""
        summary = {key: np.asarray(value).tolist() for key, value in vars(self).items()}
        for side, count in zip("ab", self.mac.shape, strict=True):
            summary[f"unpaired_{side}"] = sorted({*range(1, count + 1)} - {pair[side] for pair in self.pairs})
        return summary

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The MAC matrix and the pairs' differences, saved if there is a `path`."""
        figure = plotting.comparison.draw(self.mac, self.pairs)
        if path is not None:
            plotting.style.save_figure(figure, path)
        return figure


def compare(a: Source, b: Source, *, repeated: float | None = None, at: Values = ()) -> Comparison:
    """Pairs the modes of two bases by MAC_ij = m(a_i, b_j)² / (m(a_i, a_i) m(b_j, b_j)).

    m is the mass of A, usually ∫ ρ u·v, where the domains overlap. Any rotation of the modes of a repeated
    eigenvalue is as good as another, so they are first turned to match the other basis as well as they can.

    a, b: bases or stores' paths, in the same coordinates and unit of length. Their meshes may differ.
    repeated: the relative spread within which eigenvalues are one. By default their estimated error, kept
        between 1e-3 and 2e-2.
    at: {name: number}, which chooses a member of a family.

    The result has `mac` (mode of A, mode of B), `pairs`, `overlap`, `summary()` and `plot(path)`.

    >>> a, b = (basisgen.build("square.geo", modes=3, method="fem", coefficient=c) for c in (1, 2))
    >>> [(p["a"], p["b"], round(p["mac"], 3), round(p["relative"], 3)) for p in basisgen.compare(a, b).pairs]
    [(1, 1, 1.0, 1.0), (2, 2, 1.0, 1.0), (3, 3, 1.0, 1.0)]
    """
    if repeated is not None and not 0 <= (repeated := number("--repeated", repeated)) < 1:
        raise InputError(f"--repeated is {repeated:g}. It is a relative spread, from 0 to below 1.")
    one, other = _bases(opened(a), opened(b), at)
    gram, overlap = _gram(one, other)
    sets_a, sets_b = (_repeated_sets(basis, repeated) for basis in (one, other))
    count, unturned = len(one), _mac(gram, len(one))

    # How much of the smaller of two sets lies in the span of the other, which no rotation changes.
    shares = np.add.reduceat(np.add.reduceat(unturned, _firsts(sets_a)), _firsts(sets_b), axis=1)
    shares = (shares / np.minimum.outer(np.bincount(sets_a), np.bincount(sets_b)))[np.ix_(sets_a, sets_b)]
    apart = np.subtract.outer(np.arange(count), np.arange(len(other)))
    rows, columns = linear_sum_assignment(IN_ORDER * apart**2 - shares**2)
    _turn(gram, count + np.arange(len(other)), sets_b, columns, rows)
    _turn(gram, np.arange(count), sets_a, rows, count + columns)

    mac, pairs = _mac(gram, count), []
    for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
        first, second = float(one.eigenvalues[i]), float(other.eigenvalues[j])
        last = sets_a[i] == sets_a[-1] and sets_b[j] == sets_b[-1]
        if cut := last and mac[i, j] < ALIKE and abs(second - first) <= WIDEST * abs(first):
            warnings.warn(
                f"Modes {i + 1} of A and {j + 1} of B agree in eigenvalue but not in shape. They are among "
                "the last, so a repeated set may be cut short: build a few more modes of either basis.",
                BasisWarning,
                stacklevel=2,
            )
        if mac[i, j] > PAIRED or cut:
            pair = {"a": i + 1, "b": j + 1, "mac": float(mac[i, j])}
            pair |= {"eigenvalue_a": first, "eigenvalue_b": second, "difference": second - first}
            relative = (second - first) / abs(first) if first else None if second else 0.0
            spans = {"subspace_a": sets_a == sets_a[i], "subspace_b": sets_b == sets_b[j]}
            pairs.append(
                pair
                | {"relative": relative}
                | {k: (np.flatnonzero(v) + 1).tolist() for k, v in spans.items()}
            )
    return Comparison(mac, unturned, pairs, overlap)


def _bases(one: Any, other: Any, at: Values) -> tuple[Basis, Basis]:
    families = isinstance(one, Family) or isinstance(other, Family)
    one, other = (chosen_member(x, at) if isinstance(x, Family) or not families else x for x in (one, other))
    for name, result in (("A", one), ("B", other)):
        if isinstance(result, Family):
            raise InputError(f"{name} is a family. Choose a member with --at NAME=VALUE.")
        if not isinstance(result, Basis):
            raise InputError(f"{name} is a box, which has no mesh to compare on. Build it from a .geo file.")
    kinds = [f"{x._model.modes.components} component(s) in {x._model.mesh.dimension}D" for x in (one, other)]
    if kinds[0] != kinds[1]:
        raise InputError(
            f"The modes of A have {kinds[0]}, and those of B {kinds[1]}. Compare like with like."
        )
    return one, other


def _gram(one: Basis, other: Basis) -> tuple[Array, float]:
    """A's mass between the modes of A and then of B, on the finer of their rules; and the overlap."""
    bases, host = (one, other), max(one, other, key=lambda basis: len(basis.weights))
    guest = other if host is one else one
    inside, located = nearest(guest._model.mesh, host.points)
    overlap = min(1.0, float(host.weights[inside].sum() / max(basis.weights.sum() for basis in bases)))
    if overlap < WHOLE_OVERLAP:
        spans = [" × ".join(f"[{x.min():.3g}, {x.max():.3g}]" for x in basis.points.T) for basis in bases]
        message = f"The domains share {overlap:.0%} of the larger: A spans {spans[0]} and B {spans[1]}."
        if overlap < LEAST_OVERLAP:
            raise InputError(f"{message} Give them the same place and unit of length.")
        warnings.warn(f"{message} The modes are compared there.", BasisWarning, stacklevel=3)
    components, size = one._model.modes.components, len(one) + len(other)
    if host is one:
        masses = one._model.masses[inside]
    else:
        masses = one._model.problem.masses(located) * host.weights[inside, None, None]
    roots, gram = np.linalg.cholesky(masses), np.zeros((size, size))
    turn = _onto(other._model.mesh.frame, one._model.mesh.frame, components)
    for block in blocks(len(inside), size * components):
        stored = host.values[:, inside[block]].reshape(len(host), -1, components)
        found = values_at(guest._model.modes, located.take(block)).swapaxes(1, 2)
        first, second = (stored, found) if host is one else (found, stored)
        rows = np.einsum("kpa,pab->kpb", np.concatenate([first, second @ turn]), roots[block]).reshape(
            size, -1
        )
        gram += rows @ rows.T
    return gram, overlap


def _onto(source: Frame, target: Frame, components: int) -> Array:
    """From one frame's components to another's. The last of them are a vector along the local axes."""
    turn, count, common = np.eye(components), len(source.axes), min(len(source.origin), len(target.origin))
    if 1 < count == len(target.axes) <= components:
        turn[-count:, -count:] = source.axes[:, :common] @ target.axes[:, :common].T
    return turn


def _mac(gram: Array, count: int) -> Array:
    norms = gram.diagonal()
    return np.minimum(gram[:count, count:] ** 2 / (np.outer(norms[:count], norms[count:]) + TINY), 1)


def _repeated_sets(basis: Basis, spread: float | None) -> Array:
    """(mode,): ascending numbers, equal within a set. A run that spreads too far is cut at its widest gap."""
    values, starts, runs = basis.eigenvalues, np.zeros(len(basis), dtype=int), [(0, len(basis))]
    while runs:
        first, stop = runs.pop()
        own = values[first:stop]
        limit = np.clip(basis.errors[first:stop].max(), CLOSEST, WIDEST) if spread is None else spread
        if np.ptp(own) > limit * np.abs(own).max():
            cut = first + 1 + int(np.diff(own).argmax())
            starts[cut] = 1
            runs += [(first, cut), (cut, stop)]
    return starts.cumsum()


def _firsts(sets: Array) -> Array:
    return np.unique(sets, return_index=True)[1]


def _turn(gram: Array, modes: Array, sets: Array, paired: Array, partners: Array) -> None:
    """Rotates each set of these modes, in place, to lie nearest to their partners: Procrustes' problem."""
    for label in np.flatnonzero(np.bincount(sets) > 1):
        own, chosen = modes[sets == label], sets[paired] == label
        products = np.zeros((len(own), len(own)))
        products[:, modes[paired[chosen]] - own[0]] = gram[np.ix_(own, partners[chosen])]
        left, _, right = np.linalg.svd(products)
        gram[:, own] = gram[:, own] @ (left @ right)
        gram[own] = (left @ right).T @ gram[own]
