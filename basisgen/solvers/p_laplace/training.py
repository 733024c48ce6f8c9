"""Trains one mode after another, each until its quotient is close enough to the finite elements'."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import torch
from torch import Tensor

from basisgen.fem.resolution import weyl_constant
from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import quadrature
from basisgen.networks.sine import first_frequencies
from basisgen.numerics.adapt import Stop, adapt
from basisgen.numerics.lbfgs import descend
from basisgen.solvers.block.training import MATCHING, slowed
from basisgen.solvers.job import Job
from basisgen.solvers.p_laplace import growth
from basisgen.solvers.p_laplace.descent import Minimum, minimise
from basisgen.solvers.p_laplace.effort import EVALUATION
from basisgen.solvers.p_laplace.layer import Layer, ModeNetwork, Tables
from basisgen.solvers.p_laplace.quotient import State, bounded_exp
from basisgen.solvers.p_laplace.reference import FINER, LARGEST_GAP, NonlinearReference
from basisgen.solvers.p_laplace.spaces import Elements, Features, rule_on
from basisgen.support import limits
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline

# Tuned on benchmarks/p_harmonic.py. They decide the time and the network's size, never the estimate.
ROUNDS = 9
STALL = 0.7  # of the error, left after two rounds
CLOSABLE = 0.3  # of the error: what a Newton step in the finite elements must promise, for widening to help
NEARLY = 0.95  # of the widest layer that fits
LAST_EPOCHS = (6, 40)  # in the last round: where the width adapts, and where it is set
ENOUGH, SPARE_MODES = 200, 10  # points of a training rule for each dimension and mode, with this many more
DEGREES, COARSER = (7, 44), 3  # a rule's range, and how far it may fall below twice the elements' order
POINTS_EACH = 3  # of the rule, for each trial function: with fewer the layer fits the points alone
FIRST_SHARE, LATER_SHARE = 0.9, 0.75  # of the tolerance that is left; the later modes inherit errors
REACH, RIM = (1.8, 1.8, 1.15), (2, 2, 1.3)  # by dimension: over the wavenumber; units added along each axis
LEAST_WAVENUMBER = 2.0  # also added to the reach: even a flat mode needs a wave across the domain
UNITS_EACH, LEAST_WIDTH = 3, 8  # more for each envelope; and beyond two for each earlier mode's constraint
PEAK_ROOM, SMALL_LAYER = 3, 40  # peaks may take half of this many times the first layer, or a small one
GROWTH, PER_DECADE, GROWTH_RANGE = 0.2, 0.4, (0.25, 0.8)  # of the width: less wastes rounds, and more units
SPARE_WIDTH = 20  # added to that width, so that a narrow layer grows too
LOCAL_SHARE, WAVE_SHARE = 0.7, 0.3  # of the new units: what a layer misses is mostly local
SAME = 0.995  # a smaller overlap with the finite elements' mode shows another minimum
FIT_SHARE, LOOSEST = 0.03, 0.1  # of the allowance or of this: the hidden weights' gradient needs a close fit
LARGEST_LOG_RATIO = 30  # of a start's quotient over the mode's: a tolerance any tighter is below rounding
FIT_STEPS, DAMPING = 120, 0.01  # a fit begins near its minimum, where less damping is safe
WIDTH_EACH = 5  # trial functions for each later mode that a layer is held orthogonal to
FIRST_STEP, LONGEST_STEP = 0.3, 1.0  # in any hidden weight: a unit that moves further forgets its fit
AIM, SLOWING = 0.9, (2, 0.9)  # training ends at this much of the allowance, or when two steps leave this much


@dataclass(frozen=True, eq=False)
class _Fit:
    layer: Layer
    minimum: Minimum
    held: Array  # (function, point): what it is orthogonal to

    @property
    def network(self) -> ModeNetwork:
        return ModeNetwork(self.layer, self.minimum.coefficients)


def first_waves(tables: Tables, jet: Array, rng: np.random.Generator) -> tuple[Layer, float]:
    """Sine units for functions that vary as fast as `jet` does; and its wavenumber, in their coordinates."""
    dimension, weights = tables.rule.mesh.dimension, tables.quotient.weights
    squares = jet**2 @ weights
    wavenumber = max(float(np.sqrt(squares[1:].sum() / squares[0])) * tables.unit, LEAST_WAVENUMBER)
    reach = reach_for(wavenumber, dimension)
    count = weyl_constant(dimension) * tables.rule.weights.sum() * (reach / tables.unit) ** dimension
    envelopes, axes = len(tables.envelopes), tables.quotient.axes
    width = (count ** (1 / dimension) + RIM[dimension - 1]) ** dimension + UNITS_EACH * envelopes
    frequencies = first_frequencies(min(width, widest_for(tables) / 2), envelopes, axes, reach, rng)
    return Layer.of(frequencies), wavenumber


def reach_for(wavenumber: float, dimension: int) -> float:
    """The highest frequency to begin with. In 3D the units that fill the ball soon grow too many."""
    return REACH[dimension - 1] * wavenumber + LEAST_WAVENUMBER


def widest_for(tables: Tables) -> int:
    fitting = limits.FEATURE_ENTRIES // tables.envelopes[0].size
    return min(limits.WIDTH, fitting, len(tables.rule) // POINTS_EACH)


class Trainer:
    def __init__(
        self, job: Job, reference: NonlinearReference, envelopes: Field, networks: list[ModeNetwork]
    ) -> None:
        self.job, self.reference, self.envelopes = job, reference, envelopes
        self.networks = networks
        self._stepped: tuple[_Fit, Array, float] | None = None
        self._usual = rule_on(reference.space, job.problem.operator.p).degree
        self.finer = self._tables(max(job.settings.degree or 0, self._usual) + FINER)
        self._use_rule(job.settings.degree or self._usual)

    def _tables(self, degree: int) -> Tables:
        rule = quadrature(self.reference.space.mesh, degree)
        return Tables(self.job.problem, rule, self.envelopes, self.job.device)

    def _use_rule(self, degree: int) -> None:
        """Moves to the training rule of this degree."""
        space, self.tables = self.reference.space, self._tables(degree)
        if self.finer.rule.degree < degree + FINER:
            self.finer = self._tables(degree + FINER)
        self.elements = Elements(space, self.tables.rule)
        self.earlier = np.reshape([*map(self._values, self.networks)], (-1, len(self.tables.rule)))
        values = np.array([self.elements.jet(vector)[0] for vector in self.reference.vectors.T])
        self._reference_modes = self.tables.quotient.normalised(values)

    def add_mode(self, tolerance: float, deadline: Deadline) -> None:
        index, reference, settings = len(self.networks), self.reference, self.job.settings
        self._deadline, error = deadline, reference.errors[index]
        # What the finite elements leave of the tolerance; where they miss it, matching them is enough.
        left = (LATER_SHARE if index else FIRST_SHARE) * (tolerance - error)
        self._allowance = allowance = max(left, MATCHING * error)
        if index and settings.degree is None:
            self._coarsen_rule()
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
                cramped = "it may grow no wider" if widest or fit.minimum.state.flat else ""
                last = loop.done(False, "it has stalled" if stalled else cramped)
                missed = gap > max(allowance, (self.job.tolerance - error) / 2)
                if last and not stalled and missed and settings.epochs is None:
                    fit = self._train(fit, LAST_EPOCHS[settings.width is not None])
                    gap = self._gap(fit.minimum.state)
                if gap <= allowance or last:
                    checked = self._gap(State(self.finer.quotient, fit.network.jet(self.finer)))
                    best = (checked, fit) if best is None or checked < best[0] else best
                    if checked > max(allowance, 2 * gap):
                        loop.improving("it exploits the rule, so it needs a finer one")
                        if not self._refine_rule(fit.layer):
                            break
                        fit = self._fit(fit.layer, fit.network.jet(self.tables))
                        continue
                    if (last or checked <= allowance) and loop.done(checked <= allowance, loop.reason):
                        break
                if deadline.remaining < loop.seconds:
                    best, loop.reason = best or (gap, fit), "its time is up"
                    break
                loop.improving("widening where a Newton step in the finite elements is largest")
                fit = self._fit(self._grown(fit, gap / allowance, rng), fit.minimum.jet)
        assert best is not None
        network = best[1].network
        jet = best[1].minimum.jet if best[1] is fit else network.jet(self.tables)
        size = np.sqrt(jet[0] ** 2 @ self.tables.quotient.masses)
        self.networks.append(ModeNetwork(network.layer, network.coefficients / size))
        self.earlier = np.vstack([self.earlier, self._values(self.networks[-1])])

    def _values(self, network: ModeNetwork) -> Array:
        """Normalised, and from its weights alone, so that a resumed build has the very same numbers."""
        return self.tables.quotient.normalised(network.jet(self.tables)[0])

    def _coarsen_rule(self) -> None:
        """Moves to the later modes' rule: a coarse one where the first mode has made the mesh fine."""
        space, degree = self.reference.space, self._usual
        enough = ENOUGH * space.mesh.dimension * (self.job.count + SPARE_MODES)
        least = max(2 * space.order - COARSER, DEGREES[0])
        while degree > least and len(quadrature(space.mesh, degree - 1)) > enough:
            degree -= 1
        if degree != self.tables.rule.degree:
            self._use_rule(degree)

    def _refine_rule(self, layer: Layer) -> bool:
        """Moves to a finer rule, if the settings, the memory and the time allow."""
        rule = quadrature(self.tables.rule.mesh, self.tables.rule.degree + FINER)
        entries = len(rule) * (1 + rule.mesh.axes) * layer.width
        fits = entries < limits.FEATURE_ENTRIES and rule.degree < DEGREES[1]
        if not fits or self.job.settings.degree is not None or self._deadline.passed:
            return False
        self._use_rule(rule.degree)
        return True

    def _start(self) -> Array:
        """The search's mode, unless the finite elements found it to be a local minimum only."""
        index, quotient = len(self.networks), self.tables.quotient
        seed, own = (self.elements.jet(v[:, index]) for v in (self.reference.seeds, self.reference.vectors))
        overlap = quotient.normalised(seed[0]) @ (self._reference_modes[index] * quotient.masses)
        return seed if abs(overlap) > SAME and not State(quotient, own).flat else own

    def _first_layer(self, start: Array, rng: np.random.Generator) -> Layer:
        tables, width = self.tables, self.job.settings.width
        layer, wavenumber = first_waves(tables, start, rng)
        least = 2 * len(self.networks) + LEAST_WIDTH
        state = State(tables.quotient, start)
        room = (width or PEAK_ROOM * max(layer.width, least, SMALL_LAYER)) // 2 // layer.monomials
        if tables.quotient.p > 2 and not state.flat:
            layer = growth.with_peaks(layer, tables, state, 0.5 / wavenumber, room)
        if width is not None or layer.waves < least:
            count = least if width is None else width - layer.width + layer.waves
            reach, mesh = reach_for(wavenumber, tables.rule.mesh.dimension), tables.rule.mesh
            frequencies = first_frequencies(count, len(tables.envelopes), mesh.axes, reach, rng)
            layer = replace(layer, frequencies=frequencies)
        return layer

    def _grown(self, fit: _Fit, miss: float, rng: np.random.Generator) -> Layer:
        layer, tables = fit.layer, self.tables
        share = np.clip(GROWTH + PER_DECADE * np.log10(max(miss, 1)), *GROWTH_RANGE)
        more = min(share * (layer.width + SPARE_WIDTH), widest_for(tables) - layer.width)
        metric, correction = fit.minimum.state.metric(DAMPING), self._newton_step(fit)[0]
        units = ceil(LOCAL_SHARE * more / layer.monomials)
        layer = growth.with_corrections(layer, tables, correction, metric, units)
        return growth.with_waves(layer, WAVE_SHARE * more, tables, rng)

    def _newton_step(self, fit: _Fit) -> tuple[Array, float]:
        """In the finite elements: its jet, and about how much it would lower the error."""
        if self._stepped is None or self._stepped[0] is not fit:
            state, elements = fit.minimum.state, self.elements
            load = elements.load(self._fluxes(fit))
            step = elements.factor(state.metric(DAMPING))(load[:, None])[:, 0]
            self._deadline.spend(elements.costs.factoring)
            gain = load @ step * bounded_exp(state.log_scale) / self.reference.scales[len(self.networks)]
            self._stepped = fit, elements.jet(step), float(gain) / 2
        return self._stepped[1:]

    def _fit(self, layer: Layer, start: Array) -> _Fit:
        """The best last layer."""
        index, tables, deadline = len(self.networks), self.tables, self._deadline
        state = State(tables.quotient, start)
        ratio = np.exp(np.clip(np.log(self.reference.scales[index]) - state.log_scale, -LARGEST_LOG_RATIO, 0))
        tolerance = FIT_SHARE * min(self._allowance, LOOSEST) * ratio
        trials = Features(layer.table(tables))
        deadline.spend(EVALUATION * trials.table.size)
        held = self.earlier if state.flat else np.vstack([self.earlier, self._later(layer)])
        minimum = minimise(trials, tables.quotient, start, held, tolerance, deadline, FIT_STEPS, DAMPING)
        gap = self._gap(minimum.state)
        self.job.note(mode=index + 1, width=layer.width, loss=minimum.state.log_scale, error=abs(gap))
        return _Fit(layer, minimum, held)

    def _later(self, layer: Layer) -> Array:
        """The reference's next modes, as many as the layer can afford to be orthogonal to, as the exact is.

        Without them this mode's error would move the later minima in proportion, not by its square, and a
        mode that can turn at no cost, as on a disk, would drift. No width makes up for that afterwards.
        """
        index, masses = len(self.networks), self.tables.quotient.masses
        if not index or self.tables.rule.mesh.dimension == 1 or self.job.settings.width is not None:
            return self._reference_modes[:0]
        own, later = self._reference_modes[index], self._reference_modes[index + 1 :]
        later = later[: layer.width // WIDTH_EACH]
        return later - np.outer(later @ (own * masses), own)

    def _gap(self, state: State) -> float:
        index = len(self.networks)
        gap = state.value - float(self.reference.values[index])
        return min(gap / float(self.reference.scales[index]), LARGEST_GAP)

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
            hidden = latest.network.gradient(self.tables, self._fluxes(latest))
            return torch.from_numpy(first.layer.pulled_back(*hidden))

        gaps: list[float] = []
        size = first.layer.frequencies.size + first.layer.centres.size + first.layer.shapes.size
        start = torch.zeros(size, dtype=torch.float64)
        for step, _ in enumerate(descend(objective, start, FIRST_STEP, LONGEST_STEP)):
            fit = latest
            gaps.append(self._gap(fit.minimum.state))
            enough = (step > 0 and gaps[-1] < AIM * self._allowance) or slowed(gaps, *SLOWING)
            if step >= epochs or (enough and self.job.settings.epochs is None) or self._deadline.passed:
                break
        return fit
