"""Envelopes for p ≠ 2: static responses whose corner exponents are those of the p-Laplacian."""

from dataclasses import replace

import numpy as np

from basisgen.fem.assembly import System
from basisgen.fem.envelopes import static_responses
from basisgen.fem.space import ElementField, Space
from basisgen.mesh.quadrature import Quadrature, quadrature
from basisgen.numerics.lanczos import definite_shift
from basisgen.operators import eigenproblem
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.job import Job
from basisgen.solvers.p_laplace.descent import Minimum, continued
from basisgen.solvers.p_laplace.quotient import Quotient, bounded_exp
from basisgen.solvers.p_laplace.reference import rule_on
from basisgen.solvers.p_laplace.spaces import Elements, linear_pencil
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline


def linear_job(job: Job) -> Job:
    """The job for p = 2, with the potential rescaled to keep its weight against the gradient."""
    problem = job.problem
    statement = replace(problem.statement, p=2.0, envelope=None)
    if statement.potential:
        quotient = Quotient.of(problem, quadrature(problem.domain.mesh, 6))
        gain = bounded_exp((2 - quotient.p) * np.log(quotient.rate))
        gain *= float(np.exp(quotient.weights @ np.log(quotient.moduli)) ** (quotient.p / 2 - 1))
        gain /= float(quotient.masses.sum() ** (1 - 2 / quotient.p))
        statement = replace(
            statement, potential=tuple((r, f"({e}) * {gain!r}") for r, e in statement.potential)
        )
    return replace(job, problem=eigenproblem(problem.domain, statement))


def p_responses(job: Job, space: Space, loads: int, deadline: Deadline) -> ElementField:
    """On each piece: D with −Δ_p D = 1, and the responses to `loads` polynomials of a linear operator.

    That operator is as stiff as the p-Laplacian at D where D is steep, which gives every response D's
    exponent at a corner. Elsewhere it is the Laplacian, so they do not have D's own peak and ridges.
    """
    operator, mesh = job.problem.operator, space.mesh
    rule = rule_on(space, operator.p)
    trials, quotient = Elements(space, rule), Quotient.of(job.problem, rule)
    pieces = np.repeat(mesh.pieces, rule.each)
    loaded = replace(quotient, potential=None, load=_load(job.problem, rule, quotient))
    torsion = _torsion(trials, loaded, 1e-3 * job.tolerance, deadline.share(0.15))

    slopes = quotient.moduli * (torsion.jet[1:] ** 2).sum(axis=0) + 1e-290
    powers = np.bincount(pieces, torsion.state.energy_shares) / np.bincount(pieces, quotient.weights)
    densities = torsion.state.energy_shares / quotient.weights / (powers[pieces] + 1e-290)
    steepness = 2 / quotient.p * np.log(densities * (slopes > 0) + 1e-290)  # of |∇D|² over its mean
    sharpness = max(2.0, quotient.p / 2)
    stiffness = np.exp((quotient.p / 2 - 1) * np.logaddexp(0, sharpness * steepness) / sharpness)
    energy, mass = linear_pencil(quotient)
    energy = replace(energy, across=energy.across * stiffness, along=energy.along * stiffness)
    system = System.of(space, trials.matrices(energy), trials.matrices(mass))
    step = 0.1 * quotient.rate**2
    shift = definite_shift(system, 0.0 if job.problem.anchored(mesh).all() else step, step)
    responses = static_responses(system, shift, loads)

    own = np.zeros((len(responses.values), 1, pieces.max() + 1))
    own[space.nodes, 0, mesh.pieces[:, None]] = space.field(torsion.coefficients[:, None]).values[
        space.nodes, 0, 0
    ]
    own /= np.abs(own).max(axis=0) + 1e-290
    return replace(responses, values=np.concatenate([responses.values, own], axis=2))


def _load(problem: Eigenproblem, rule: Quadrature, quotient: Quotient) -> Array:
    """1 on a piece that is held. A loose one needs a load that balances: a coordinate, less its mean."""
    pieces = np.repeat(rule.mesh.pieces, rule.each)
    slope = rule.positions @ np.array([1, 0.618, 0.382])[: quotient.axes] * 4 / quotient.length
    slope -= (np.bincount(pieces, quotient.masses * slope) / np.bincount(pieces, quotient.masses))[pieces]
    return quotient.masses * np.where(problem.anchored(rule.mesh)[pieces], 1, slope)


def _torsion(trials: Elements, quotient: Quotient, tolerance: float, deadline: Deadline) -> Minimum:
    assert quotient.load is not None
    start = trials.jet(trials.factor(quotient.plain)(trials.moments(quotient.load[None]))[:, 0])
    return continued(trials, quotient, start, start[:0], tolerance, deadline, steps=50)
