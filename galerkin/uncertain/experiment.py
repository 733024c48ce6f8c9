"""The problem, reduced to the arrays that a worker needs.

A sample's solution is Σ a_i v_i + Σ b_j G_j: trial functions v, and liftings G of the boundary values' terms.
Its result is one row: its fault, a and b, and its inputs if they are kept.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from basisgen.kernel import Array, combine, flat
from galerkin.data.timeline import Timeline
from galerkin.equations.linear import Linear
from galerkin.equations.p_laplace import PLaplace, slopes_of
from galerkin.equations.transient import Transient
from galerkin.spaces.projection import Trial
from galerkin.studies.tally import NOT_FINITE, NOT_POSITIVE, Moments
from galerkin.uncertain.laws import Inputs
from galerkin.uncertain.medium import CACHED, Medium
from galerkin.uncertain.stated import IN_CELLS, Stated
from galerkin.uncertain.terms import Amounts, Term

log = logging.getLogger(__name__)

TASK = 3e8  # multiplications in one task: a few hundredths of a second
ROWS = 2**18  # numbers in one task's results, at most
BATCH = (64, 2048)  # samples that are worked on together: enough to pay for reading a table
FEW_POINTS = 8  # for each trial function: such a rule costs less than the solve, and is kept
HELD = 10_000_000  # numbers in a batch's formulas, at most
PILOTS = 32  # samples on which a coarser rule is tried
EVALUATION = 200  # multiplications that take as long as a formula at one point
LOOPED = 1e7  # and as a sample that is solved by a call of its own


class Piece(NamedTuple):
    """Columns of the data that change alike in time, as moments. The last axis of each array is theirs."""

    timeline: Timeline
    columns: Array
    starts: Array  # (trial function, initial or velocity, column)
    loads: Array  # (trial function, snapshot, column)
    lifts: Array  # (lifting, snapshot, column): b


@dataclass(frozen=True, eq=False)
class Columns:
    """The terms, among some trial functions."""

    trial: Trial
    functions: Trial  # those, and then the liftings
    amounts: list[Amounts]
    pieces: list[Piece]
    points: int  # at which the terms of a sample are evaluated

    @staticmethod
    def of(stated: Stated, terms: Sequence[Term], trial: Trial) -> "Columns":
        rule, count, inertia = trial.rule, len(trial), stated.equation.problem.inertia
        functions, found = [(trial.values, trial.gradients)], []  # a column's timeline, moments and liftings
        lasting = Timeline.constant(stated.time or 0.0)
        for term in terms:
            for forcing in term.forcings:
                starts = inertia(rule, np.array([forcing.initial.at(rule), forcing.velocity.at(rule)]))
                first, lifting = (
                    sum(len(values) for values, _ in functions[1:]),
                    forcing.lifting(stated.elements),
                )
                functions += [] if lifting is None else [lifting.at(rule)]
                moments = trial.test(np.concatenate([starts, forcing.sources_at(rule)]))
                timeline = forcing.timeline if _changes(forcing.timeline) else lasting
                found.append((timeline, moments, None if lifting is None else first))
            if not term.forcings:
                kind = np.eye(3)[IN_CELLS.index(term.option) - 1 if term.option in IN_CELLS else -1]
                found += [(lasting, np.outer(unit, kind), None) for unit in np.eye(count)]
        values, gradients = map(np.concatenate, zip(*functions, strict=True))
        pieces, liftings = [], len(values) - count
        for timeline in {id(timeline): timeline for timeline, _, _ in found}.values():
            own = [column for column, entry in enumerate(found) if entry[0] is timeline]
            moments, snapshots = (
                np.stack([found[column][1] for column in own], axis=2),
                len(timeline.snapshots),
            )
            lifts = [
                np.zeros((liftings, snapshots)) if first is None else np.eye(liftings, snapshots, -first)
                for first in (found[column][2] for column in own)
            ]
            pieces.append(
                Piece(timeline, np.array(own), moments[:, :2], moments[:, 2:], np.stack(lifts, axis=2))
            )
        amounts, points = [term.amounts(trial) for term in terms], sum(term.points for term in terms)
        return Columns(trial, replace(trial, values=values, gradients=gradients), amounts, pieces, points)


def _changes(timeline: Timeline) -> bool:
    constant = Timeline.constant(timeline.snapshots[0])
    return not all(map(np.array_equal, vars(timeline).values(), vars(constant).values()))


class Experiment:
    """It is `Chunked`. A subclass solves one kind of equation."""

    def __init__(self, stated: Stated, columns: Columns, keep: bool, accuracy: float) -> None:
        """`accuracy` is what a coarser rule for the coefficient may cost, beside the solutions' deviation."""
        medium = Medium.of(stated, columns.functions, len(columns.trial)) if stated.coefficient else None
        self.inputs: Inputs = stated.inputs
        self.amounts, self.pieces, self.medium = columns.amounts, columns.pieces, medium
        self.count, self.width = len(columns.trial), len(columns.functions)
        self.shape = (1 + self.width + keep * self.inputs.size,)
        self.lifts = np.zeros((sum(len(piece.columns) for piece in self.pieces), self.width - self.count))
        for piece in self.pieces:
            self.lifts[piece.columns] = piece.lifts[:, 0].T
        self.batch = PILOTS
        work = self.prepare(stated, columns) + EVALUATION * columns.points + self.width**2
        if medium is not None and not isinstance(self, Nonlinear):
            self.medium = self._coarsest(stated, columns.functions, medium, accuracy).tabulated()
            work += self.medium.work + EVALUATION * len(self.medium.factor) * (not medium.numbers)
        largest = max(columns.points, 0 if medium is None else self.count * self.width)
        self.batch = int(min(np.clip(CACHED // largest, *BATCH), 1 + HELD // largest))
        self.chunk = self.batch * max(1, int(min(TASK / work, ROWS / self.shape[0]) / self.batch))

    def prepare(self, stated: Stated, columns: Columns) -> float:
        """Keeps what `solve` needs, and gives the multiplications that a sample takes, roughly."""
        raise NotImplementedError

    def solve(self, inputs: Array, amounts: Array) -> Array:
        """(sample, input) and (sample, column) -> a: (sample, trial function)"""
        raise NotImplementedError

    def run(self, seed: int, chunk: int, count: int) -> Array:
        return self.results(self.inputs.draw(seed, chunk * self.chunk, count))

    def results(self, inputs: Array) -> Array:
        rows = np.full((len(inputs), *self.shape), np.nan)
        rows[:, 1 + self.width :] = inputs[:, : self.shape[0] - 1 - self.width]
        with np.errstate(all="ignore"):
            positive = (
                np.ones(len(inputs), dtype=bool) if self.medium is None else self.medium.positive(inputs)
            )
            for start in range(0, len(inputs), self.batch):
                if len(own := start + np.flatnonzero(positive[start : start + self.batch])):
                    amounts = np.hstack([each(inputs[own]) for each in self.amounts])
                    found = np.hstack([self.solve(inputs[own], amounts), amounts @ self.lifts])
                    rows[own, 1 : 1 + self.width] = found
            finite = np.isfinite(self.coefficients(rows) ** 2).all(axis=1)
        rows[:, 0] = np.where(positive, np.where(finite, 0, NOT_FINITE), NOT_POSITIVE)
        self.coefficients(rows)[~finite] = np.nan
        return rows

    def coefficients(self, results: Array) -> Array:
        """(sample, function): a and b."""
        return results[:, 1 : 1 + self.width]

    def tally(self, results: Array) -> Moments:
        return Moments.of(results[:, 0], self.coefficients(results))

    def _coarsest(self, stated: Stated, functions: Trial, medium: Medium, accuracy: float) -> Medium:
        """The rule was made to tell the modes apart to many digits, and statistics need few."""
        if medium.numbers or len(medium.factor) < FEW_POINTS * self.count:
            return medium
        pilots, gram = self.inputs.pilot(PILOTS), functions.test(functions.values)
        exact = self.coefficients(self.results(pilots))
        if (good := np.isfinite(exact).all(axis=1)).sum() < PILOTS // 2:
            return medium
        pilots, exact = pilots[good], exact[good]
        allowed = accuracy**2 * np.vdot(gram, np.cov(exact.T, bias=True)) * len(exact)
        for self.medium in medium.coarser(stated, functions):
            gaps = self.coefficients(self.results(pilots)) - exact
            if np.vdot(gaps @ gram, gaps) <= allowed:
                log.info(
                    "The coefficient is integrated at %d of %d points",
                    len(self.medium.factor),
                    len(functions.rule),
                )
                return self.medium
        return medium

    def _sure_stiffness(self, stated: Stated, columns: Columns) -> Array:
        """(trial function, function): all of the weak form that the medium does not give."""
        functions = columns.functions
        whole = columns.trial.test(
            *stated.equation.weak_form(functions.rule, functions.values, functions.gradients)
        )
        return (
            whole
            if self.medium is None
            else whole - self.medium.integrate(self.medium.factor(self.inputs.median[None])[0])
        )


class Steady(Experiment):
    """(K − k²M) a = F − K_G b. Unless K is random, each column is solved once."""

    def prepare(self, stated: Stated, columns: Columns) -> float:
        assert isinstance(stated.equation, Linear)
        self.loads, self.sure = self.pieces[0].loads[:, 0].T, self._sure_stiffness(stated, columns)
        inverse = stated.equation.inverse(columns.trial)  # it refuses a singular problem
        kept = stated.equation.determined(columns.trial)
        self.kept = kept if kept.shape[1] < self.count else None
        energy = stated.equation.problem.energy
        self.beside = bool(stated.equation.shift) or len(energy.terms) > len(energy.stiffness.terms)
        if self.medium is not None:
            return 10 * self.count**3
        self.responses = (self.loads - self.lifts @ self.sure[:, self.count :].T) @ inverse
        return self.responses.size

    def solve(self, inputs: Array, amounts: Array) -> Array:
        if self.medium is None:
            return amounts @ self.responses
        matrices = self.medium.stiffness(inputs)
        if self.beside:
            matrices += self.sure
        loads = amounts @ self.loads - np.einsum(
            "sij,sj->si", matrices[..., self.count :], amounts @ self.lifts
        )
        if self.kept is None:
            return _solved(matrices[..., : self.count], loads)
        return _solved(self.kept.T @ matrices[..., : self.count] @ self.kept, loads @ self.kept) @ self.kept.T


def _solved(matrices: Array, loads: Array) -> Array:
    """NaN where a matrix is singular."""
    try:
        return np.linalg.solve(matrices, loads[..., None])[..., 0]
    except np.linalg.LinAlgError:
        if len(loads) == 1:
            return np.full(loads.shape, np.nan)
        return np.vstack([_solved(matrices[[each]], loads[[each]]) for each in range(len(loads))])


class Evolving(Experiment):
    """Heat and wave, exactly in time. Unless K is random, each column is solved once."""

    def prepare(self, stated: Stated, columns: Columns) -> float:
        assert isinstance(stated.equation, Transient)
        problem, functions = stated.equation.problem, columns.functions
        self.equation, self.zeros = replace(stated.equation, problem=None), problem.known_zeros  # type: ignore[arg-type]
        self.sure = self._sure_stiffness(stated, columns)
        self.mass = columns.trial.test(problem.inertia(functions.rule, functions.values))
        if self.medium is not None:
            return len(self.pieces) * (LOOPED + 30 * self.count**3)
        self.responses = np.array([self._final(self.sure, unit) for unit in np.eye(len(self.lifts))])
        return self.responses.size

    def solve(self, inputs: Array, amounts: Array) -> Array:
        if self.medium is None:
            return amounts @ self.responses
        return np.array(list(map(self._final, self.medium.stiffness(inputs) + self.sure, amounts)))

    def _final(self, stiffness: Array, amounts: Array) -> Array:
        if not np.isfinite(stiffness).all():
            return np.full(self.count, np.nan)
        (inner, outer), (mass, lifted) = (
            np.split(each, [self.count], axis=1) for each in (stiffness, self.mass)
        )
        total = np.zeros(self.count)
        for piece in self.pieces:
            if (own := amounts[piece.columns]).any():
                lifts = piece.lifts @ own
                moments = [piece.starts @ own, piece.loads @ own - outer @ lifts, lifted @ lifts]
                total += self.equation.integrate(inner, mass, moments, piece.timeline, self.zeros)
        return total


class Nonlinear(Experiment):
    """The p-Laplace equation, by Newton's method."""

    def prepare(self, stated: Stated, columns: Columns) -> float:
        equation, functions = stated.equation, columns.functions
        assert isinstance(equation, PLaplace)
        self.energy, self.transform = equation.energy(columns.trial, equation.determined(columns.trial))
        self.loads = self.pieces[0].loads[:, 0].T @ self.transform
        self.slopes = slopes_of(equation.scales(functions.rule), functions.values, functions.gradients)[
            self.count :
        ]
        return LOOPED + 10 * flat(self.energy.slopes).size * self.count

    def solve(self, inputs: Array, amounts: Array) -> Array:
        result = np.full((len(inputs), self.count), np.nan)
        for number, (sample, own) in enumerate(zip(inputs, amounts, strict=True)):
            weights = self.energy.weights[None].copy()
            if self.medium is not None:
                drawn, median = self.medium.factor(np.array([sample, self.inputs.median]))
                weights[:, : len(drawn)] *= drawn / median
            if np.isfinite(weights).all() and np.isfinite(own).all():
                offset = combine(own @ self.lifts, self.slopes) if len(self.slopes) else None
                found, converged = self.energy.minimise(own[None] @ self.loads, weights, offset)
                result[number] = self.transform @ found[0] if converged[0] else np.nan
        return result


def experiment_for(stated: Stated, columns: Columns, keep: bool, accuracy: float) -> Experiment:
    kinds = {Linear: Steady, Transient: Evolving, PLaplace: Nonlinear}
    kind = next(kind for base, kind in kinds.items() if isinstance(stated.equation, base))
    return kind(stated, columns, keep, accuracy)
