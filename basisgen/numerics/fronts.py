"""Solving with a Cholesky factor that is held as dense blocks, many small ones at a time."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from basisgen.support.arrays import Array

STACK = 100_000  # entries: enough to hide Python's cost for each product, and they stay in the cache
PADDING = 1.3  # a stack's largest front over its smallest


class Front(NamedTuple):
    inner: Array  # the unknowns eliminated here
    outer: Array  # those coupled to them that are eliminated later
    inverse: Array  # L⁻¹ of the inner block
    coupling: Array  # L⁻¹ times the block between inner and outer
    height: int  # above every front that it must follow
    signs: Array | None = None  # S, where the inner block is L·S·Lᵀ and not definite

    @property
    def entries(self) -> int:
        return self.inverse.size + self.coupling.size


class _Stack(NamedTuple):
    """Fronts that share no unknown, padded with zeros to one shape."""

    inner: slice  # of the work array's rows
    outer: Array  # (front, row of the work array)
    inverse: Array  # (front, inner, inner)
    coupling: Array  # (front, inner, outer)
    signs: Array | None  # (front, inner, 1)


class Factor:
    """It takes the fronts out of their list, so that none is held twice."""

    def __init__(self, size: int, fronts: list[Front]) -> None:
        self._rows = np.zeros(size + 1, dtype=int)  # each unknown's in the work array; row 0 is for padding
        self._length, stacks, groups = 1, [], _groups(size, fronts)
        while groups:
            inner, outer, inverse, coupling, _, own = zip(*groups.pop(0), strict=True)
            rows = _padded(inner, size).ravel()
            span = slice(self._length, self._length + len(rows))
            self._rows[rows], self._length = np.arange(span.start, span.stop), span.stop
            signs = None
            if any(each is not None for each in own):
                filled = (
                    np.ones(len(i)) if each is None else each for each, i in zip(own, inner, strict=True)
                )
                signs = _padded(tuple(filled), 1)[..., None]
            stacks.append(
                _Stack(span, _padded(outer, size), _padded(inverse, 0), _padded(coupling, 0), signs)
            )
        self._rows[size] = 0
        self._stacks = [stack._replace(outer=self._rows[stack.outer]) for stack in stacks]
        self.entries = sum(stack.inverse.size + stack.coupling.size for stack in stacks)

    def substitute(self, loads: Array, forward: bool = True) -> Array:
        """(unknown, column) -> the same: forward, and then back."""
        work = np.zeros((self._length, columns := loads.shape[1]))
        work[self._rows[:-1]] = loads
        row = np.dtype((np.void, work[0].nbytes))  # whole rows are the quicker to scatter
        for inner, outer, inverse, coupling, signs in self._stacks if forward else ():
            own = work[inner].reshape(len(inverse), -1, columns)
            own[:] = inverse @ own if signs is None else signs * (inverse @ own)
            rest = work.take(outer, axis=0)
            rest -= coupling.swapaxes(1, 2) @ own
            work.view(row).put(outer, rest.view(row))
        for inner, outer, inverse, coupling, signs in reversed(self._stacks):
            own, known = work[inner].reshape(len(inverse), -1, columns), coupling @ work.take(outer, axis=0)
            np.matmul(inverse.swapaxes(1, 2), own - (known if signs is None else signs * known), out=own)
        return work.take(self._rows[:-1], axis=0)


def _groups(size: int, fronts: list[Front]) -> list[list[Front]]:
    """In an order of elimination. Neighbours of one height get different colours, and so different groups."""
    fronts.sort(key=lambda front: (-front.height, front.entries, front.inner[0]))
    taken, height = np.zeros(size, dtype=np.uint64), -1  # each unknown's colours, as bits
    groups: list[list[Front]] = []
    while fronts:
        if (front := fronts.pop()).height != height:
            taken[:], height, filling = 0, front.height, defaultdict[int, list[Front]](list)
        used = int(np.bitwise_or.reduce(taken[front.outer]))
        colour = ~used & (used + 1) & (2**64 - 1)  # the lowest that is free, or 0 if none is
        taken[front.outer] |= np.uint64(colour)
        group = filling[colour]
        if not (colour and group) or group[0].entries > min(
            PADDING * front.entries, STACK / (len(group) + 1)
        ):
            groups.append(group := [])
            filling[colour] = group
        group.append(front)
    return groups


def _padded(arrays: tuple[Array, ...], fill: int) -> Array:
    if len(arrays) == 1:
        return arrays[0][None]
    result = np.full((len(arrays), *np.max([a.shape for a in arrays], axis=0)), fill, dtype=arrays[0].dtype)
    for target, array in zip(result, arrays, strict=True):
        target[tuple(map(slice, array.shape))] = array
    return result
