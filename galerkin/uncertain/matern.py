"""The modes that a Matérn field is made of, and how much of its variance lies beyond them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import beta, betainc

from basisgen import Basis
from basisgen.kernel import TINY, Array, Space, Statement, eigenproblem, lowest, matern, rule_for
from galerkin.spaces.cellwise import Fitted
from galerkin.spaces.elements import Elements

EIGENSOLVER = 1e-8  # relative, of the eigenvalues of modes that are made for a field
UNKNOWNS = 30  # for each such mode: a higher order would add nothing to a random field
LEAST_ORDER = 2  # of their elements, unless the basis's own is lower


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Modes of −Δ, whose eigenvalues are in 1/L²."""

    modes: Fitted
    eigenvalues: Array
    mean_squares: Array  # (mode,), over the domain
    dimension: int
    volume: float

    def variances(self, length: float, smoothness: float, std: float) -> tuple[Array, float]:
        """Those of the coefficients, and the share of the whole spectrum's sum that these modes leave out.

        The eigenvalues beyond the last follow Weyl's law, N(λ) = A λ^(d/2) + B λ^((d−1)/2). The volume gives
        A, and B, which comes from the boundary, is fitted to the upper half of the known ones.
        """
        d, known = self.dimension, np.maximum(self.eigenvalues, 0)
        variances = matern.variances(known, self.mean_squares, d, length, smoothness, std)
        scaled, power = known * length**2 / (2 * smoothness), smoothness + d / 2  # λ/κ²
        bulk = self.volume * (smoothness / (2 * np.pi * length**2)) ** (d / 2) / math.gamma(d / 2 + 1)
        upper, counts = scaled[len(scaled) // 2 :], np.arange(len(scaled))[len(scaled) // 2 :] + 0.5
        edge = (counts - bulk * upper ** (d / 2)).sum() / ((upper ** ((d - 1) / 2)).sum() or np.inf)
        furthest = max(2 * len(scaled) / bulk, (2 * abs(edge) / bulk) ** d) ** (2 / d)

        def excess(s: float) -> float:
            """The fitted count, less the modes that there are."""
            return float(bulk * s ** (d / 2) + edge * s ** ((d - 1) / 2) - len(scaled))

        start = brentq(excess, 0, 2 * furthest, xtol=TINY)

        def beyond(q: float) -> float:
            """∫ (1 + s)^−power d(s^q), from `start`"""
            return q and float(q * beta(power - q, q) * betainc(power - q, q, 1 / (1 + start)))

        tail = max(bulk * beyond(d / 2) + edge * beyond((d - 1) / 2), 0.0)
        return variances, float(tail and tail / (tail + ((1 + scaled) ** -power).sum()))


def spectrum_for(basis: Basis, free: bool) -> Spectrum:
    """The basis's own modes, if they are those of −Δ and need not be `free` on a fixed boundary.

    Otherwise as many modes of −Δ with no boundary fixed, by finite elements on the basis's mesh.
    """
    model, mesh, scale = basis._model, basis._model.mesh, _diffusivity(basis)
    if scale is not None and not (free and model.problem.fixed(mesh).any()):
        rule, eigenvalues, values = model.rule, basis.eigenvalues / scale, basis.values[:, None]
    else:
        problem = eigenproblem(model.domain, Statement(neumann=("all",)))
        for order in range(min(LEAST_ORDER, model.order), model.order + 1):
            if (space := Space(mesh, order, problem.constraints(mesh))).size > UNKNOWNS * len(basis):
                break
        elements = Elements(problem, space, rule := rule_for(space, problem.operator))
        count, shift = min(len(basis), space.size), problem.usual_eigenvalue(rule)
        pairs = lowest(elements.system, count, shift, EIGENSOLVER, np.random.default_rng(0))
        eigenvalues, values = pairs.values, space.field(pairs.vectors).at(rule)[0]
    volume = float(rule.weights.sum())
    squares = values[:, 0] ** 2 @ rule.weights / volume
    return Spectrum(Fitted.of(values, rule), eigenvalues, squares, mesh.dimension, volume)


def _diffusivity(basis: Basis) -> float | None:
    """c/ρ, if the basis's operator is that multiple of −Δ."""
    problem, rule = basis._model.problem, basis._model.rule
    operator, (term, *others) = problem.operator, problem.body_energy.terms
    if others or term.has_values or operator.components > 1 or operator.p != 2 or not problem.has_plain_mass:
        return None
    (moduli, stretch), density = term.stretched(rule), operator.density.at(rule)
    return None if stretch is not None or np.ptp(moduli) or np.ptp(density) else float(moduli[0] / density[0])
