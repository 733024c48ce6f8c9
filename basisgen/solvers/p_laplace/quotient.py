"""R(u) = (∫ c |∇u|^p + V |u|^p) / ∫ ρ |u|^p on a rule, with its first and second derivatives.

A function is its jet: its value and then its gradient, at every point, (1 + local axis, point). Powers are
taken of ratios to the largest entry and sizes are kept as logarithms, so no p or unit of length overflows.
"""

from dataclasses import dataclass, replace
from math import exp, expm1, inf, log

import numpy as np

from basisgen.mesh.fields import Field
from basisgen.mesh.quadrature import Points, Quadrature
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.forms import stretch_by
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

LARGEST_LOG = 700.0  # of a float64, nearly
HEADROOM = 30  # below it, for the sums and products that a quotient enters
TINY = 1e-290  # added to what may be zero, with room to be scaled before it is subnormal
LEAST_BASE, LARGEST_POWER = 1e-40, 200  # of a power and of its logarithm: a product of three stays normal
NEGLIGIBLE = 1e-200  # a part of a quotient below this is lost beside a potential above it
PHASE = 4  # a low mode's wavenumber times the diameter: between a rod's π and a disk's 4.8
SPREAD = 0.3  # of the potential's spread: the least scale of a quotient whose gradient term is small
LEVEL, EVEN = 1e-8, 1e-6  # a constant's squared slope and its potential's spread, relatively, after a descent
SLOPE_DAMPING, MASS_DAMPING = 0.1, 0.3  # of the damping: less is nearer to Newton's step, and less safe
LEAST_MASS = 1e-5  # keeps the metric definite on a piece that nothing holds


def jets_of(field: Field, points: Points) -> Array:
    """(function, 1 + local axis, point)"""
    values, gradients = field.at(points)
    return np.concatenate([values, gradients[:, 0]], axis=1)


def bounded_exp(power: float) -> float:
    return exp(min(power, LARGEST_LOG))


def _power(base: Array, exponent: float) -> Array:
    """Finite at 0, and never subnormal, which is slow."""
    return np.exp(np.clip(exponent * np.log(base + LEAST_BASE), -LARGEST_POWER, LARGEST_POWER))


@dataclass(frozen=True, eq=False)
class Metric:
    """Σ mass·v² + across·|g|² + (along − across)(direction·g)² over the points, where g = stretch ∇v."""

    mass: Array
    across: Array
    along: Array
    direction: Array  # (local axis, point): a unit vector, or 0
    stretch: Array | None

    def apply(self, jet: Array) -> Array:
        slope = stretch_by(self.stretch, jet[1:])
        share = (self.along - self.across) * (self.direction * slope).sum(axis=0)
        flux = stretch_by(self.stretch, self.across * slope + share * self.direction, transposed=True)
        return np.vstack([self.mass * jet[0], flux])


@dataclass(frozen=True, eq=False)
class Quotient:
    """With a `load` f the denominator is (∫ f u)^p, and the minimiser is the static response to f."""

    p: float
    weights: Array  # (point,), summing to 1
    moduli: Array  # c^(2/p)
    stretch: Array | None  # of the gradient, in a medium that is not isotropic
    masses: Array  # weights × ρ
    potential: Array | None  # V/ρ
    length: float  # the domain's diameter
    axes: int
    load: Array | None = None  # weights × f

    @staticmethod
    def of(problem: Eigenproblem, rule: Quadrature) -> "Quotient":
        operator = problem.operator
        stiffness = problem.only_term("--p").stretched(rule, operator.p)
        weights, density = rule.weights / rule.weights.sum(), operator.density.at(rule)
        potential = None if operator.potential is None else operator.potential.at(rule) / density
        mesh, masses = rule.mesh, weights * density
        return Quotient(operator.p, weights, *stiffness, masses, potential, mesh.diameter, mesh.axes)

    @property
    def log_modulus(self) -> float:
        """The mean logarithm of the moduli."""
        return float(self.weights @ np.log(self.moduli))

    @property
    def rate(self) -> float:
        """About R^(1/p) for a low mode."""
        rate = PHASE * exp(self.log_modulus / 2) / self.length / self.masses.sum() ** (1 / self.p)
        if self.potential is None:
            return rate
        depth = self.weights @ np.abs(self.potential - self.weights @ self.potential)
        return max(rate, 0.5 * depth ** (1 / self.p))

    def normalised(self, values: Array) -> Array:
        """(function, point), each of unit mass for p = 2."""
        return values / np.sqrt(values**2 @ self.masses)[..., None]

    def with_power(self, p: float) -> "Quotient":
        """The like problem for another p: materials are rescaled so that the modes keep their wavelengths."""
        if p == self.p:
            return self
        density = self.masses.sum()
        moduli = self.moduli * density ** (2 / p - 2 / self.p)
        gain = bounded_exp((p - self.p) * log(self.rate))
        potential = None if self.potential is None else gain * self.potential
        return replace(self, p=p, moduli=moduli, potential=potential)

    def quadratic(self, stiffness: Array | float, mass: Array | float) -> Metric:
        """∫ stiffness · c^(2/p) |∇v|² + mass · ρ v²"""
        across = stiffness * self.weights * self.moduli
        return Metric(mass * self.masses, across, across, np.zeros((self.axes, len(across))), self.stretch)

    @property
    def plain(self) -> Metric:
        """An H¹ norm that is the same in any units."""
        return self.quadratic(1.0, exp(self.log_modulus) / self.masses.sum() / self.length**2)


class State:
    """The quotient at one function. Derivatives are of R / scale: without a potential, of log R."""

    def __init__(self, quotient: Quotient, jet: Array) -> None:
        self.quotient, self.jet = quotient, jet
        p = quotient.p
        self._stretched = stretch_by(quotient.stretch, jet[1:])
        slopes = quotient.moduli * np.einsum("ap,ap->p", self._stretched, self._stretched)
        self._steepest = slopes.max() + TINY
        self._slopes = slopes / self._steepest
        self._stiffness = quotient.weights * _power(self._slopes, p / 2 - 1)
        self._energy = self._stiffness @ self._slopes + TINY
        if quotient.load is None:
            heights = jet[0] ** 2
            highest = heights.max() + TINY
            inertia = quotient.masses * _power(heights / highest, p / 2 - 1)
            mass = inertia @ heights + TINY
            self._pull = inertia * jet[0] / mass  # the derivative of log(denominator) / p
            log_mass = log(mass) + (p / 2 - 1) * log(highest)
        else:
            work = quotient.load @ jet[0]
            self._pull, log_mass = quotient.load / work, p * log(abs(work) + TINY)
        self.log_kinetic = p / 2 * log(self._steepest) + log(self._energy) - log_mass
        self.potential = self._spread = 0.0
        if quotient.potential is not None:
            self.potential = float(self.mass_shares @ quotient.potential)
            self._spread = float(self.mass_shares @ np.abs(quotient.potential - self.potential))
        floor = log(SPREAD * self._spread) if self._spread else -inf
        self.log_scale = float(np.logaddexp(self.log_kinetic, floor))

    @property
    def value(self) -> float:
        return bounded_exp(self.log_kinetic) + self.potential

    @property
    def eigenvalue(self) -> float:
        """The quotient, without the rounding in a constant's slope."""
        return self.potential if self.flat else self.value

    @property
    def mass_shares(self) -> Array:
        """(point,), summing to 1."""
        return self._pull * self.jet[0]

    @property
    def energy_shares(self) -> Array:
        """(point,), summing to 1."""
        return self._stiffness * self._slopes / self._energy

    @property
    def flat(self) -> bool:
        """Whether it is a constant that the potential leaves at rest: an eigenfunction for every p."""
        squares = self.jet**2 @ self.quotient.weights
        level = squares[1:].sum() * self.quotient.length**2 < LEVEL * squares[0]
        return bool(level and self._spread <= EVEN * abs(self.potential))

    def fall_to(self, other: "State") -> float:
        """How much lower the other's quotient is, over their scale."""
        if self.quotient.potential is None:
            return self.log_kinetic - other.log_kinetic
        top, gap = max(self.log_scale, other.log_scale), abs(self.log_scale - other.log_scale)
        fall = exp(self.log_kinetic - top) - exp(other.log_kinetic - top)
        fall += (self.potential - other.potential) * bounded_exp(-top)
        return fall * (gap / -expm1(-gap) if gap else 1.0)

    def gradient(self) -> Array:
        """As a jet to be paired with a test function's."""
        quotient, share = self.quotient, exp(self.log_kinetic - self.log_scale)
        result = np.empty_like(self.jet)
        factor = quotient.p * share / (self._steepest * self._energy)
        flux = stretch_by(quotient.stretch, self._stretched, transposed=True)
        np.multiply(factor * self._stiffness * quotient.moduli, flux, out=result[1:])
        result[0] = quotient.p * self._pull * (self._excess - share)
        return result

    @property
    def _excess(self) -> Array | float:
        if self.quotient.potential is None or not self._spread:
            return 0.0
        return (self.quotient.potential - self.potential) * bounded_exp(-self.log_scale)

    def metric(self, damping: float) -> Metric:
        """The convex part of the Hessian. `damping` bounds it where the gradient vanishes."""
        quotient, jet, p = self.quotient, self.jet, self.quotient.p
        log_typical = 2 / p * (log(self._energy) + self.log_scale - self.log_kinetic)
        slopes = self._slopes * bounded_exp(-log_typical)
        unit = p * quotient.weights * quotient.moduli * bounded_exp(-log_typical - log(self._steepest))
        size = quotient.masses @ jet[0] ** 2
        if p > 2:
            stiffness = _power(slopes, p / 2 - 1)
            across, along = stiffness + damping, (p - 1) * (stiffness + damping)
            inertia = (p - 1) * np.abs(self._pull) / (np.abs(jet[0]) + TINY)
        else:
            across = _power(slopes + (SLOPE_DAMPING * damping) ** 2, p / 2 - 1)
            bend = 1 + (p - 2) * slopes / (slopes + damping**2)
            along = across * bend * (1 + damping * (2 - p) / (p - 1))
            heights = jet[0] ** 2 * quotient.masses.sum() / size
            inertia = quotient.masses * _power(heights + damping**4, p / 2 - 1) / size
        floor = (MASS_DAMPING * damping + LEAST_MASS) * quotient.masses / size
        mass = p * (inertia * np.maximum(self._excess - 1, 0) + floor)
        direction = self._stretched / np.sqrt(np.einsum("ap,ap->p", self._stretched, self._stretched) + TINY)
        return Metric(mass, unit * across, unit * along, direction, quotient.stretch)


def check_size(state: State) -> None:
    lost = abs(state.potential) > NEGLIGIBLE > bounded_exp(state.log_kinetic)
    if not (state.flat or abs(state.log_kinetic) < LARGEST_LOG - HEADROOM or lost):
        raise InputError(
            f"With --p {state.quotient.p:g} a quotient comes to about 1e{state.log_kinetic / log(10):+.0f}, "
            "which float64 cannot hold. "
            "Lower p, or choose a unit of length in which the domain is about 2 wide."
        )
