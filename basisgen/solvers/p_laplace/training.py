"""Trains one mode after another, each until its quotient is close enough to the finite elements'."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, gamma, pi

import numpy as np
import torch
from torch import Tensor

from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import quadrature
from basisgen.numerics.adapt import Stop, adapt
from basisgen.numerics.lbfgs import descend
from basisgen.solvers.job import Job
from basisgen.solvers.p_laplace import growth
from basisgen.solvers.p_laplace.descent import Minimum, minimise, normalised
from basisgen.solvers.p_laplace.effort import evaluation
from basisgen.solvers.p_laplace.layer import Layer, Member, Tables
from basisgen.solvers.p_laplace.quotient import State, bounded_exp
from basisgen.solvers.p_laplace.reference import NonlinearReference, rule_on
from basisgen.solvers.p_laplace.spaces import Elements, Features
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline

# Tuned on benchmarks/p_harmonic.py. They decide the time and the network's size, never the estimate.
ROUNDS = 9
STALL = 0.7  # of the error, left after two rounds
CLOSABLE = 0.3  # of the error: what a Newton step in the finite elements must promise, for widening to help
NEARLY = 0.95  # of the widest layer that fits
LAST_EPOCHS = (6, 40)  # in the last round: where the width adapts, and where it is set
ENOUGH = 200  # points of a training rule, for each dimension and mode
FINER = 3  # degrees between the training rule and the one that checks


@dataclass(frozen=True, eq=False)
class _Fit:
    layer: Layer
    minimum: Minimum
    held: Array  # (function, point): what it is orthogonal to

    @property
    def member(self) -> Member:
        return Member(self.layer, self.minimum.coefficients)


def first_waves(tables: Tables, jet: Array, rng: np.random.Generator) -> tuple[Layer, float]:
    """Sine units for functions that vary as fast as `jet` does; and its wavenumber, in their coordinates."""
    dimension, weights = tables.rule.mesh.dimension, tables.quotient.weights
    squares = jet**2 @ weights
    wavenumber = max(float(np.sqrt(squares[1:].sum() / squares[0])) * tables.unit, 2.0)
    reach = reach_for(wavenumber, dimension)
    ball = pi ** (dimension / 2) / gamma(dimension / 2 + 1)
    count = ball * tables.rule.weights.sum() * (reach / (2 * pi * tables.unit)) ** dimension
    width = min(
        (count ** (1 / dimension) + (2 if dimension < 3 else 1.3)) ** dimension + 3 * len(tables.envelopes),
        widest_for(tables) / 2,
    )
    return Layer.of(growth.waves(width, reach, tables, rng)), wavenumber


def reach_for(wavenumber: float, dimension: int) -> float:
    """The highest frequency to begin with. In 3D the units that fill the ball soon grow too many."""
    return (1.8 if dimension < 3 else 1.15) * wavenumber + 2


def widest_for(tables: Tables) -> int:
    return min(limits.WIDTH, limits.FEATURE_ENTRIES // tables.envelopes[0].size, len(tables.rule) // 3)


class Trainer:
    def __init__(
        self, job: Job, reference: NonlinearReference, envelopes: Field, members: list[Member]
    ) -> None:
        self.job, self.reference, self.envelopes = job, reference, envelopes
        self.members = members
        self._stepped: tuple[_Fit, Array, float] | None = None
        self._usual = rule_on(reference.space, job.problem.operator.p).degree
        self.finer = self._tables(max(job.settings.degree or 0, self._usual) + FINER)
        self._settle(job.settings.degree or self._usual)

    def _tables(self, degree: int) -> Tables:
        rule = quadrature(self.reference.space.mesh, degree)
        return Tables(self.job.problem, rule, self.envelopes, self.job.device)

    def _settle(self, degree: int) -> None:
        """Moves to the training rule of this degree."""
        space, self.tables = self.reference.space, self._tables(degree)
        if self.finer.rule.degree < degree + FINER:
            self.finer = self._tables(degree + FINER)
        self.elements = Elements(space, self.tables.rule)
        self.earlier = np.reshape([*map(self._values, self.members)], (-1, len(self.tables.rule)))
        checked = np.array([self.elements.jet(vector)[0] for vector in self.reference.vectors.T])
        self._checked = normalised(self.tables.quotient, checked)

    def add_mode(self, tolerance: float, deadline: Deadline) -> None:
        index, reference, settings = len(self.members), self.reference, self.job.settings
        self._deadline, error = deadline, reference.errors[index]
        # What the finite elements leave of the tolerance; where they miss it, matching them is enough.
        self._allowance = allowance = max((0.75 if index else 0.9) * (tolerance - error), 0.5 * error)
        if index and settings.degree is None:
            self._lighten()
        rng, start = self.job.rng(3, index), self._start()
        fit = self._fit(self._first_layer(start, rng), start)
        best: tuple[float, _Fit] | None = None
        with adapt(f"Mode {index + 1}", Stop(ROUNDS), deadline) as loop:
            for step in loop:
                if step == 0 or settings.epochs is not None:
                    fit = self._train(fit, 1 if settings.epochs is None else settings.epochs)
                gap = self._gap(fit.minimum.state)
                loop.report(gap / allowance, f"{fit.layer.width} features, error {abs(gap):.0e}")
                stalled = step >= 2 and loop.misses[-1] > STALL * loop.misses[-3]
                if gap > allowance:  # a gap that a richer space would not close comes from the earlier modes
                    stalled |= self._newton_step(fit)[1] < min(CLOSABLE * gap, allowance / 2)
                widest = settings.width is not None or fit.layer.width >= NEARLY * widest_for(self.tables)
                last = loop.done(
                    False,
                    "it has stalled"
                    if stalled
                    else "it may grow no wider" * (widest or fit.minimum.state.flat),
                )
                missed = gap > max(allowance, (self.job.tolerance - error) / 2)
                if last and not stalled and missed and settings.epochs is None:
                    fit = self._train(fit, LAST_EPOCHS[settings.width is not None])
                    gap = self._gap(fit.minimum.state)
                if gap <= allowance or last:
                    checked = self._gap(State(self.finer.quotient, fit.member.jet(self.finer)))
                    best = (checked, fit) if best is None or checked < best[0] else best
                    if checked > max(allowance, 2 * gap):
                        loop.improving("it exploits the rule, so it needs a finer one")
                        if not self._tighten(fit.layer):
                            break
                        fit = self._fit(fit.layer, fit.member.jet(self.tables))
                        continue
                    if (last or checked <= allowance) and loop.done(checked <= allowance, loop.reason):
                        break
                if deadline.remaining < loop.seconds:
                    best, loop.reason = best or (gap, fit), "its time is up"
                    break
                fit = self._fit(self._grown(fit, gap / allowance, rng), fit.minimum.jet)
        assert best is not None
        member = best[1].member
        jet = best[1].minimum.jet if best[1] is fit else member.jet(self.tables)
        size = np.sqrt(jet[0] ** 2 @ self.tables.quotient.masses)
        self.members.append(Member(member.layer, member.coefficients / size))
        self.earlier = np.vstack([self.earlier, self._values(self.members[-1])])

    def _values(self, member: Member) -> Array:
        """Normalised, and from its weights alone, so that a resumed build has the very same numbers."""
        return normalised(self.tables.quotient, member.jet(self.tables)[0])

    def _lighten(self) -> None:
        """Moves to the later modes' rule: a coarse one where the first mode has made the mesh fine."""
        space, degree = self.reference.space, self._usual
        enough = ENOUGH * space.mesh.dimension * (self.job.count + 10)
        while degree > max(2 * space.order - 3, 7) and len(quadrature(space.mesh, degree - 1)) > enough:
            degree -= 1
        if degree != self.tables.rule.degree:
            self._settle(degree)

    def _tighten(self, layer: Layer) -> bool:
        """Moves to a finer rule, if the settings, the memory and the time allow."""
        rule = quadrature(self.tables.rule.mesh, self.tables.rule.degree + FINER)
        fits = len(rule) * (1 + rule.mesh.axes) * layer.width < limits.FEATURE_ENTRIES and rule.degree < 44
        if not fits or self.job.settings.degree is not None or self._deadline.passed:
            return False
        self._settle(rule.degree)
        return True

    def _start(self) -> Array:
        """The search's mode, unless the check found it to be a local minimum only."""
        index, quotient = len(self.members), self.tables.quotient
        seed, checked = (
            self.elements.jet(v[:, index]) for v in (self.reference.seeds, self.reference.vectors)
        )
        overlap = normalised(quotient, seed[0]) @ (normalised(quotient, checked[0]) * quotient.masses)
        return seed if abs(overlap) > 0.995 and not State(quotient, checked).flat else checked

    def _first_layer(self, start: Array, rng: np.random.Generator) -> Layer:
        tables, width = self.tables, self.job.settings.width
        layer, wavenumber = first_waves(tables, start, rng)
        least = 2 * len(self.members) + 8
        state = State(tables.quotient, start)
        room = (width or 3 * max(layer.width, least, 40)) // 2 // layer.monomials
        if tables.quotient.p > 2 and not state.flat:
            layer = growth.with_peaks(layer, tables, state, 0.5 / wavenumber, 1, room)
        if width is not None or layer.waves < least:
            count = least if width is None else width - layer.width + layer.waves
            frequencies = growth.waves(count, reach_for(wavenumber, tables.rule.mesh.dimension), tables, rng)
            layer = Layer(frequencies, layer.centres, layer.shapes, layer.carriers)
        return layer

    def _grown(self, fit: _Fit, miss: float, rng: np.random.Generator) -> Layer:
        layer, tables = fit.layer, self.tables
        more = min(
            np.clip(0.2 + 0.4 * np.log10(max(miss, 1)), 0.25, 0.8) * (layer.width + 20),
            widest_for(tables) - layer.width,
        )
        metric, correction = fit.minimum.state.metric(0.01), self._newton_step(fit)[0]
        layer = growth.with_corrections(layer, tables, correction, metric, ceil(0.7 * more / layer.monomials))
        return growth.with_waves(layer, 0.3 * more, tables, rng)

    def _newton_step(self, fit: _Fit) -> tuple[Array, float]:
        """In the finite elements: its jet, and about how much it would lower the error."""
        if self._stepped is None or self._stepped[0] is not fit:
            state, elements = fit.minimum.state, self.elements
            load = elements.load(self._fluxes(fit))
            step = elements.factor(state.metric(0.01))(load[:, None])[:, 0]
            self._deadline.spend(elements.costs.factoring)
            gain = load @ step * bounded_exp(state.log_scale) / self.reference.scales[len(self.members)]
            self._stepped = fit, elements.jet(step), float(gain) / 2
        return self._stepped[1:]

    def _fit(self, layer: Layer, start: Array) -> _Fit:
        """The best last layer."""
        index, tables = len(self.members), self.tables
        state = State(tables.quotient, start)
        ratio = np.exp(np.clip(np.log(self.reference.scales[index]) - state.log_scale, -30, 0))
        tolerance = 0.03 * min(self._allowance, 0.1) * ratio
        trials = Features(layer.table(tables))
        self._deadline.spend(1.5 * evaluation(trials.table.size))  # with its share of checks and gradients
        held = self.earlier if state.flat else np.vstack([self.earlier, self._later(layer)])
        minimum = minimise(trials, tables.quotient, start, held, tolerance, self._deadline, 120, 0.01)
        gap = self._gap(minimum.state)
        self.job.note(mode=index + 1, width=layer.width, loss=minimum.state.log_scale, error=abs(gap))
        return _Fit(layer, minimum, held)

    def _later(self, layer: Layer) -> Array:
        """The check's next modes, as many as the layer can afford to be orthogonal to, as the exact mode is.

        Without them this mode's error would move the later minima in proportion, not by its square, and a
        mode that can turn at no cost, as on a disk, would drift. No width makes up for that afterwards.
        """
        index, masses = len(self.members), self.tables.quotient.masses
        if not index or self.tables.rule.mesh.dimension == 1 or self.job.settings.width is not None:
            return self._checked[:0]
        own, later = self._checked[index], self._checked[index + 1 :][: layer.width // 5]
        return later - np.outer(later @ (own * masses), own)

    def _gap(self, state: State) -> float:
        index = len(self.members)
        return min(
            (state.value - float(self.reference.values[index])) / float(self.reference.scales[index]), 1e100
        )

    def _fluxes(self, fit: _Fit) -> Array:
        """The Lagrangian's derivative, as a jet."""
        fluxes = fit.minimum.state.gradient()
        fluxes[0] -= fit.minimum.multipliers @ fit.held * self.tables.quotient.masses
        return fluxes

    def _train(self, fit: _Fit, epochs: int) -> _Fit:
        """L-BFGS on the hidden weights. The last layer is optimal, so it is held still in their gradient."""
        if not epochs or fit.minimum.state.flat or self._deadline.passed:
            return fit
        first = latest = fit

        def objective(step: Tensor) -> tuple[float, Callable[[], Tensor]]:
            nonlocal latest
            if self._deadline.passed:
                return np.inf, lambda: step
            latest = self._fit(first.layer.moved(step.numpy()), fit.minimum.jet) if step.any() else first
            return -first.minimum.state.fall_to(latest.minimum.state), gradient

        def gradient() -> Tensor:
            return torch.from_numpy(
                first.layer.pulled_back(*latest.member.gradient(self.tables, self._fluxes(latest)))
            )

        gaps: list[float] = []
        size = first.layer.frequencies.size + first.layer.centres.size + first.layer.shapes.size
        for step, _ in enumerate(descend(objective, torch.zeros(size, dtype=torch.float64), 0.3, 1.0)):
            fit = latest
            gaps.append(self._gap(fit.minimum.state))
            met = step > 0 and gaps[-1] < 0.9 * self._allowance
            slow = step > 2 and gaps[-1] > 0.9 * gaps[-3]
            if (
                step >= epochs
                or ((met or slow) and self.job.settings.epochs is None)
                or self._deadline.passed
            ):
                break
        return fit
