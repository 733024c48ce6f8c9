"""Leaves out of a finished subspace the functions, and then the terms, that no member needs."""

import logging
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from basisgen.families.subspace.reduced import Reduced
from basisgen.families.subspace.span import GUARDS, weights_of
from basisgen.mesh.fields import flat
from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import in_parallel

log = logging.getLogger(__name__)

SPARE = 2  # functions beyond the modes, at least
FEW_TERMS = 30  # are not worth shortening
FADING = 0.75  # function j weighs as this power of count / j, so that the last ones count a little
TRIED = 96  # members on which a shorter sum is tried


class Pool(NamedTuple):
    """Members solved in the subspace, with their guards."""

    points: Array
    values: Array  # (member, mode)
    vectors: Array  # (member, function, mode): scaled so that an error's energy is the relative one in λ

    @staticmethod
    def of(reduced: Reduced, points: Array) -> "Pool":
        count = min(len(reduced.code.zero) + GUARDS, len(reduced.functions))
        values, vectors = in_blocks(reduced, lambda own: reduced.pairs(points[own], count), len(points))
        return Pool(points, values, vectors * np.sqrt(weights_of(reduced.code, values))[:, None])


def in_blocks(reduced: Reduced, work: Callable[[slice], tuple[Array, ...]], count: int) -> list[Array]:
    parts = in_parallel(work, [*blocks(count, reduced.numbers_each, 500_000)])
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


def pruned(whole: Reduced, seen: Pool, fresh: Pool, allowed: float) -> tuple[Reduced, Array]:
    """To the principal components of the modes `seen`, as far as `fresh` ones need them.

    Also gives the member that loses most.
    """
    count, rows = len(whole.code.zero), seen.vectors.swapaxes(1, 2).reshape(-1, seen.vectors.shape[1])
    sizes, axes = (each[..., ::-1] for each in np.linalg.eigh(rows.T @ rows))
    turned = _turned(whole, axes)

    def losses(own: slice) -> tuple[Array]:
        """(member, function): the most energy that a mode has from there on, which bounds its error."""
        energy, vectors = turned.pencils(turned.amounts(fresh.points[own]))[1], axes.T @ fresh.vectors[own]
        shares = vectors * ((np.triu(energy) + np.triu(energy, 1)) @ vectors)
        return (shares[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=2),)

    (lost,) = in_blocks(whole, losses, len(fresh.points))
    kept = min(max(np.flatnonzero(lost.max(axis=0) > allowed)[-1] + 1, count + SPARE), len(sizes))
    log.info("The subspace keeps %d of its %d functions", kept, len(sizes))
    return _turned(whole, axes[:, :kept]), fresh.points[lost[:, min(kept, len(sizes) - 1)].argmax()]


def _turned(reduced: Reduced, axes: Array) -> Reduced:
    functions = replace(reduced.functions, values=reduced.functions.values @ axes)
    turned = (axes.T @ each @ axes for each in (reduced.stiffness, reduced.mass))
    stiffness, mass = ((each + each.swapaxes(1, 2)) / 2 for each in turned)
    return replace(reduced, stiffness=stiffness, mass=mass, functions=functions)


def shortened(reduced: Reduced, fresh: Pool, allowed: float, rng: np.random.Generator) -> Reduced:
    """To the principal components of its matrices, of which the low modes feel only a few."""
    (terms, size, _), count = reduced.mass.shape, len(reduced.code.zero)
    if terms <= FEW_TERMS:
        return reduced
    spread = np.transpose(np.linalg.qr(reduced.amounts(reduced.box.searching(3 * terms, rng)), mode="r"))
    weights = (count / np.arange(1, size + 1).clip(min=count)) ** FADING
    level = np.abs(fresh.values[:, count - 1]).mean()
    parts = (flat(each * np.outer(weights, weights)) for each in (reduced.stiffness, level * reduced.mass))
    axes = np.linalg.eigh(sum(rows @ rows.T for rows in (spread.T @ part for part in parts)))[1][:, ::-1]
    mix = reduced.mix @ np.linalg.solve(spread.T, axes)
    stiffness, mass = (np.tensordot((spread @ axes).T, each, 1) for each in (reduced.stiffness, reduced.mass))
    exact = reduced(points := fresh.points[:TRIED])

    def first(kept: int) -> Reduced:
        return replace(reduced, mix=mix[:, :kept].copy(), stiffness=stiffness[:kept], mass=mass[:kept])

    def will_do(kept: int) -> bool:
        with suppress(FloatingPointError):
            return bool((np.abs(first(kept)(points) - exact) <= allowed * reduced.code.scales(exact)).all())
        return False

    counts = np.unique(np.geomspace(FEW_TERMS, terms, 16).astype(int))[:-1].tolist()
    if (index := bisect_left(counts, True, key=will_do)) == len(counts):
        return reduced
    log.info("The matrices keep %d of their %d terms", counts[index], terms)
    return first(counts[index])
