"""−∇·(c |∇u|^(p−2) ∇u) + V |u|^(p−2) u = s"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from basisgen import BasisWarning, InputError
from basisgen.kernel import (
    Array,
    Eigenproblem,
    ElementField,
    Form,
    Quadrature,
    Statement,
    Term,
    assemble,
    combine,
    flat,
    number,
    stretch_by,
)
from galerkin.data.forcing import Forcing
from galerkin.equations.base import Equation
from galerkin.equations.newton import Energy
from galerkin.spaces.elements import Elements
from galerkin.spaces.projection import Trial, norm

ROUNDS = 30  # of the finite-element check, at most
CHECKABLE = 100  # the largest p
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

    p: float

    @classmethod
    def of(cls, problem: Eigenproblem, built: Statement, options: Mapping[str, Any]) -> Self:
        if "p" not in options and built.p == 2:
            raise InputError("--pde p-laplace needs its exponent. Give --p P.")
        if not (p := number("--p", options.get("p", built.p))) > 1:
            raise InputError(f"--p is {p:g}. It must be a finite number above 1.")
        return cls(problem, p)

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
        sizes = np.linalg.norm(triangle, axis=0) + 1e-300
        _, spread, directions = np.linalg.svd(triangle / sizes)
        useful = spread > 1e-10 * spread[0]
        transform = directions[useful].T / spread[useful] / sizes[:, None]
        return Energy(self.p, combine(transform, slopes), weights), kept @ transform

    def solve(self, trial: Trial, forcing: Forcing, lifting: ElementField | None) -> Array:
        rule = trial.rule
        energy, transform = self.energy(trial, self.determined(trial))
        offset = None if lifting is None else slopes_of(self.scales(rule), *lifting.at(rule))[0]
        result, converged = energy.minimise(
            trial.test(self.balanced(forcing, rule)).T @ transform, offset=offset
        )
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
        span, coefficients, moves = elements.trial(vectors), np.ones((1, 1)), [np.inf]
        for _ in range(ROUNDS):
            values, gradients = combine(coefficients, span.values), combine(coefficients, span.gradients)
            direction = self._response(elements, sources, values + held[0], gradients + held[1])
            if not direction.any():
                break
            vectors, new = np.hstack([vectors, direction]), space.field(direction).at(rule)
            span = replace(
                span, values=np.vstack([span.values, new[0]]), gradients=np.vstack([span.gradients, new[1]])
            )
            energy, transform = self.energy(span, np.eye(len(span)))
            start = flat(slopes_of(scales, values, gradients) * energy.weights) @ flat(energy.slopes).T
            coefficients = (
                transform @ energy.minimise(span.test(sources).T @ transform, None, offset, start)[0].T
            )
            latest = combine(coefficients, span.values)
            moves.append(norm(latest - values, rule))
            if max(moves[-2:]) < 0.05 * norm(latest - span.values[0], rule) + 1e-10 * norm(
                latest + held[0], rule
            ):
                break
        return (vectors @ coefficients)[:, 0]

    def _response(self, elements: Elements, sources: Array, values: Array, gradients: Array) -> Array:
        """To the residual, of the linear equation with the coefficient c |∇u|^(p−2); of any size."""
        rule, p, operator = elements.rule, self.p, self.problem.operator
        moduli, stretch = self.stiffness.stretched(rule, self.p)
        sizes = np.linalg.norm(stretch_by(stretch, gradients[0, 0]), axis=0)
        if not (unit := sizes.max()):
            return elements.factor.solve(elements.test(sources))
        sizes, values, gains = sizes / unit + 1e-30, values / unit, moduli ** (p / 2 - 1)
        with np.errstate(divide="ignore"):
            sources = np.sign(sources) * np.exp(np.log(np.abs(sources)) - (p - 1) * np.log(unit))
        if operator.potential is not None:
            sources = sources - operator.potential.at(rule) * np.sign(values) * np.abs(values) ** (p - 1)
        term = self.stiffness
        fluxes = Form((replace(term, weight=partial(term.moduli, p=p)),)).apply(
            rule, values, gradients / unit
        )[1]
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
