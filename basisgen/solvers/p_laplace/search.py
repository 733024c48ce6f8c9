"""The modes in order. Each is the lowest of several descents, because the quotient has local minima."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from basisgen.solvers.p_laplace.descent import Minimum, continuation, minimise
from basisgen.solvers.p_laplace.quotient import Quotient, State
from basisgen.solvers.p_laplace.spaces import Trials
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline

log = logging.getLogger(__name__)

SPARE = 6  # linear modes beyond one and a half times those wanted: p reorders them
ADMIXTURE, FIRST_ADMIXTURE = 0.15, 0.01  # of other modes in a linear one; the first has no saddle to leave
CLOSEST = 1e-9  # of a low eigenvalue: the least spacing, where all the linear modes share one
SAME = 0.8  # two functions that overlap by more would descend to one minimum
MARGIN, POLISHED_MARGIN = 3, 30  # tolerances by which one minimum must beat another: less may be a shortfall
POLISHED_DAMPING, MOST_DEMOTIONS = 3e-3, 3  # near a minimum Newton's step is safe, and the order nearly right


def _values_of(quotient: Quotient, modes: Sequence[Minimum]) -> Array:
    """(mode, point), each of unit mass for p = 2."""
    return quotient.normalised(np.reshape([mode.jet[0] for mode in modes], (-1, len(quotient.masses))))


def linear_count(count: int) -> int:
    """How many modes for p = 2 the starts are drawn from."""
    return count + SPARE + count // 2


class _Starts:
    """The modes for p = 2 that are orthogonal to those found so far, and mixtures of them."""

    def __init__(self, trials: Trials, quotient: Quotient, count: int, rng: np.random.Generator) -> None:
        self._trials, self._quotient, self._rng = trials, quotient, rng
        self._levels, self._vectors = trials.linear_modes(quotient, linear_count(count))

    def draw(self, earlier: Array, count: int) -> Iterator[Array]:
        free = np.eye(len(self._levels))
        if len(earlier):
            overlaps = self._vectors.T @ self._trials.moments(earlier * self._quotient.masses)
            free = np.linalg.svd(overlaps)[0][:, len(earlier) :]
        levels, rotation = np.linalg.eigh(free.T * self._levels @ free)
        vectors = self._vectors @ free @ rotation
        lowest = self._trials.jet(vectors[:, 0])
        if State(self._quotient, lowest).flat:
            yield lowest
            return
        spacing = np.ptp(self._levels) / len(self._levels) + CLOSEST * self._quotient.rate**2
        falloff = 1 + ((levels - levels[0]) / (2 * spacing)) ** 2
        for index in range(count):
            # A symmetric start would stay symmetric, and may end on a saddle.
            mixture = self._rng.standard_normal(len(levels)) / falloff
            mixture /= np.linalg.norm(mixture)
            if index % 2 == 0 and index // 2 < len(levels):
                mixture *= ADMIXTURE if len(earlier) else FIRST_ADMIXTURE
                mixture[index // 2] += 1
            yield self._trials.jet(vectors @ mixture)


def search(
    trials: Trials,
    quotient: Quotient,
    count: int,
    tries: int,
    tolerance: float,
    deadline: Deadline,
    rng: np.random.Generator,
    seeds: Sequence[Array] = (),
) -> Iterator[list[Minimum]]:
    """Yields the modes found so far, after each. One of `seeds` keeps its place unless it is beaten."""
    starts = _Starts(trials, quotient, count, rng)
    modes: list[Minimum] = []
    waiting, losers, demotions = list(seeds), list[Minimum](), 0
    while len(modes) < count:
        earlier = _values_of(quotient, modes)
        known = [waiting.pop(0)] if waiting else []
        known += [loser.jet for loser in losers[:2] if not deadline.passed]
        found: list[Minimum] = []
        best: Minimum | None = None
        fresh = list(starts.draw(earlier, tries if modes else 1 + tries // 3))
        known = [jet for jet in known if _overlap(quotient, jet, earlier) < SAME]
        for index, start in enumerate(known + fresh):
            if best is not None and deadline.passed and not State(quotient, start).flat:
                break
            rival = None if best is None else best.state
            if index >= len(known):
                start = continuation(trials, quotient, start, earlier, deadline)
            found.append(minimise(trials, quotient, start, earlier, tolerance, deadline, rival=rival))
            if best is None or _beats(found[-1], best, MARGIN * tolerance):
                best = found[-1]
        assert best is not None
        losers = []
        for other in sorted(found, key=lambda other: other.state.fall_to(best.state)):
            if _overlap(quotient, other.jet, _values_of(quotient, [best, *losers])) < SAME:
                losers.append(other)
        place = _place(modes, best, MARGIN * tolerance)
        if place < len(modes) and demotions < count and not deadline.passed:
            log.info("Mode %d came out below mode %d, so the search goes back", len(modes) + 1, place + 1)
            waiting = [best.jet, *(mode.jet for mode in modes[place:]), *waiting]
            modes, demotions = modes[:place], demotions + 1
            continue
        modes.append(best)
        yield modes


def polish(
    trials: Trials, quotient: Quotient, starts: Sequence[Array], tolerances: Array, deadline: Deadline
) -> list[Minimum]:
    """Descends from each jet in turn. A mode that ends below an earlier one takes its place."""
    modes: list[Minimum] = []
    waiting, demotions = list(starts), 0
    while waiting:
        start, earlier, tolerance = waiting.pop(0), _values_of(quotient, modes), tolerances[len(modes)]
        mode = minimise(trials, quotient, start, earlier, tolerance, deadline, damping=POLISHED_DAMPING)
        place = _place(modes, mode, POLISHED_MARGIN * tolerance)
        if place < len(modes) and demotions < MOST_DEMOTIONS and not deadline.passed:
            waiting = [mode.jet, *(other.jet for other in modes[place:]), *waiting]
            modes, demotions = modes[:place], demotions + 1
        else:
            modes.append(mode)
    return modes


def _beats(one: Minimum, other: Minimum, margin: float) -> bool:
    return not (one.state.flat and other.state.flat) and other.state.fall_to(one.state) > margin


def _place(modes: list[Minimum], mode: Minimum, margin: float) -> int:
    return next((index for index, other in enumerate(modes) if _beats(mode, other, margin)), len(modes))


def _overlap(quotient: Quotient, jet: Array, others: Array) -> float:
    return float(np.linalg.norm(others @ (quotient.normalised(jet[0]) * quotient.masses)))
