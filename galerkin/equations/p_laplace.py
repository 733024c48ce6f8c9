"""−∇·(c |∇u|^(p−2) ∇u) + V |u|^(p−2) u = s"""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from basisgen import BasisWarning, InputError
from basisgen.kernel import (
    TINY,
    Array,
    Deadline,
    ElementField,
    Form,
    Quadrature,
    Stop,
    Term,
    adapt,
    assemble,
    combine,
    flat,
    stretch_by,
)
from galerkin.data.forcing import Forcing
from galerkin.equations.base import Equation
from galerkin.equations.newton import Energy
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import Trial, norm

ROUNDS = 30  # of the finite-element check, at most
SETTLED = 0.05  # of the distance that the check measures: two rounds that move less end it
ROUNDING = 1e-10  # relative: a smaller move, or a smaller part of a trial function, is noise
CHECKABLE = 100  # the largest p: beyond it the check stalls
FLAT = 1e-30  # of the largest slope: added to each, since a power p − 2 < 0 of zero is infinite
CONTRAST = 1e4  # bounds the linearised coefficient, so that its factorisation stays accurate


class Scales(NamedTuple):
    """What turns the energy into a plain sum of powers."""

    slope: Array  # c^(1/p)
    stretch: Array | None  # of the gradient, in a medium that is not isotropic
    value: Array | None  # V^(1/p)


@dataclass(frozen=True, eq=False)
class PLaplace(Equation):
    name = "p-laplace"
    operators = ("laplace",)
    options = frozenset({"p"})
    needs = ("p", "its exponent. Give --p P.")

    p: float

    def __post_init__(self) -> None:
        if not self.p > 1:
            raise InputError(f"--p is {self.p:g}. It must be a finite number above 1.")

    @property
    def stiffness(self) -> Term:
        return self.problem.altered(p=self.p).only_term("--p")

    def scales(self, rule: Quadrature) -> Scales:
        operator = self.problem.operator
        potential = None if operator.potential is None else operator.potential.at(rule)
        if potential is not None and potential.min() < 0:
            raise InputError(
                "The basis has a negative potential, with which the p-Laplace equation has no one solution. "
                "Build the basis without it."
            )
        moduli, stretch = self.stiffness.stretched(rule, self.p)
        return Scales(np.sqrt(moduli), stretch, None if potential is None else potential ** (1 / self.p))

    def energy(self, trial: Trial, kept: Array) -> tuple[Energy, Array]:
        """Among these combinations of the trial functions; and the matrix from its coefficients to theirs."""
        rule, scales = trial.rule, self.scales(trial.rule)
        slopes = combine(kept, slopes_of(scales, trial.values, trial.gradients))
        weights = np.tile(rule.weights, slopes.shape[2] // len(rule))
        triangle = np.linalg.qr(flat(slopes * np.sqrt(weights)).T, mode="r")
        sizes = np.linalg.norm(triangle, axis=0) + TINY
        _, spread, directions = np.linalg.svd(triangle / sizes)
        useful = spread > ROUNDING * spread[0]
        transform = directions[useful].T / spread[useful] / sizes[:, None]
        return Energy(self.p, combine(transform, slopes), weights), kept @ transform

    def solve(self, trial: Trial, forcing: Forcing, lifting: ElementField | None) -> Array:
        rule = trial.rule
        energy, transform = self.energy(trial, self.determined(trial))
        offset = None if lifting is None else slopes_of(self.scales(rule), *lifting.at(rule))[0]
        loads = trial.test(self.balanced(forcing, rule)).T @ transform
        result, converged = energy.minimise(loads, offset=offset)
        if not converged[0]:
            raise InputError(
                f"Newton's method did not converge for p = {self.p:g}. Try a p nearer to 2, or fewer --modes."
            )
        return transform @ result[0]

    def reference(
        self, elements: Elements, forcing: Forcing, lifting: ElementField | None, trial: Trial, guess: Array
    ) -> Array:
        """Each round adds the linearised response to the residual, and minimises over all those so far."""
        if self.p > CHECKABLE:
            message = f"Beyond p = {CHECKABLE} the check stalls, so the error may exceed its estimate."
            warnings.warn(message, BasisWarning, stacklevel=2)
        rule, space, scales = elements.rule, elements.space, self.scales(elements.rule)
        sources = self.balanced(forcing, rule)
        held = (0.0, 0.0) if lifting is None else lifting.at(rule)
        offset = None if lifting is None else slopes_of(scales, *lifting.at(rule))[0]
        vectors = elements.interpolate(combine(guess[:, None], trial.values), trial.rule)
        span = Trial(rule, *space.field(vectors).at(rule), problem=elements.problem)
        coefficients, move = np.ones((1, 1)), np.inf
        with adapt("Solving by finite elements", Stop(ROUNDS), Deadline()) as loop:
            for _ in loop:
                values, gradients = combine(coefficients, span.values), combine(coefficients, span.gradients)
                direction = self._response(elements, sources, values + held[0], gradients + held[1])
                if not direction.any():
                    break
                vectors, new = np.hstack([vectors, direction]), space.field(direction).at(rule)
                functions = np.vstack([span.values, new[0]]), np.vstack([span.gradients, new[1]])
                span = Trial(rule, *functions, problem=span.problem)
                energy, transform = self.energy(span, np.eye(len(span)))
                start = flat(slopes_of(scales, values, gradients) * energy.weights) @ flat(energy.slopes).T
                found = energy.minimise(span.test(sources).T @ transform, None, offset, start)[0]
                latest = combine(coefficients := transform @ found.T, span.values)
                earlier, move = move, norm(latest - values, rule)
                distance, size = norm(latest - span.values[0], rule), norm(latest + held[0], rule)
                allowed = SETTLED * distance + ROUNDING * size + TINY
                loop.report(max(earlier, move) / allowed, f"moved by {move:.1e}")
                if loop.done():
                    break
        return (vectors @ coefficients)[:, 0]

    def _response(self, elements: Elements, sources: Array, values: Array, gradients: Array) -> Array:
        """To the residual, of the linear equation with the coefficient c |∇u|^(p−2); of any size."""
        rule, p, operator, term = elements.rule, self.p, self.problem.operator, self.stiffness
        moduli, stretch = term.stretched(rule, p)
        sizes = np.linalg.norm(stretch_by(stretch, gradients[0, 0]), axis=0)
        if not (unit := sizes.max()):
            return elements.factor.solve(elements.test(sources))
        sizes, values, gains = sizes / unit + FLAT, values / unit, moduli ** (p / 2 - 1)
        with np.errstate(divide="ignore"):
            sources = np.sign(sources) * np.exp(np.log(np.abs(sources)) - (p - 1) * np.log(unit))
        if operator.potential is not None:
            sources = sources - operator.potential.at(rule) * np.sign(values) * np.abs(values) ** (p - 1)
        linear = Form((replace(term, weight=partial(term.moduli, p=p)),))
        fluxes = linear.apply(rule, values, gradients / unit)[1]
        residual = elements.test(sources, -gains * sizes ** (p - 2) * fluxes)
        gains = gains * np.clip(sizes ** (p - 2), 1 / CONTRAST, CONTRAST)
        frozen = replace(
            term, weight=lambda points: term.moduli(points, p) * rule.by_cell(gains)[points.cells].ravel()
        )
        system = assemble(elements.space, self.problem, rule, Form((frozen, *self.problem.energy.terms[1:])))
        loose = not self.problem.anchored(rule.mesh).all()
        spring = float((gains * moduli / operator.density.at(rule)).min()) / rule.mesh.diameter**2
        response = system.factor(spring * loose).solve(residual)
        return response / (np.abs(response).max() or 1)


def slopes_of(scales: Scales, values: Array, gradients: Array) -> Array:
    """The vectors whose lengths the energy raises to the power p. A potential adds a second set of points."""
    slopes = stretch_by(scales.stretch, gradients[:, 0]) * scales.slope
    if scales.value is None:
        return slopes
    extra = np.zeros_like(slopes)
    extra[:, 0] = values[:, 0] * scales.value
    return np.concatenate([slopes, extra], axis=2)
