"""Envelopes for p ≠ 2: static responses whose corner exponents are those of the p-Laplacian."""

from dataclasses import replace
from math import ceil

import numpy as np

from basisgen.fem.assembly import System
from basisgen.fem.envelopes import static_responses
from basisgen.fem.space import Space
from basisgen.fem.written_envelope import written_envelope
from basisgen.mesh.fields import Field
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Quadrature, quadrature
from basisgen.numerics.lanczos import definite_shift
from basisgen.operators import eigenproblem
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.job import Job
from basisgen.solvers.p_laplace.descent import continuation, minimise
from basisgen.solvers.p_laplace.quotient import TINY, Quotient, bounded_exp
from basisgen.solvers.p_laplace.spaces import elements_on, linear_pencil
from basisgen.support.arrays import Array
from basisgen.support.deadline import Deadline

# D needs only the right shape at corners, as the network makes up the rest: so little is spent on it.
TORSION_SHARE, TORSION_TIME, TORSION_STEPS = 1e-3, 0.15, 50  # of the tolerance; of the time left; at most
SHIFT = 0.1  # of a low eigenvalue: enough to hold a loose piece, and too little to change the responses
SLANT = (1, 0.618, 0.382)  # a direction that no domain's symmetry is likely to share
LOADS_POWER, MOST_LOADS = 1.2, 12  # of the boundary over a cube's; each envelope takes its share of the width
SLACK = 0.01  # so that rounding gives a square no more loads than a disk


def linear_job(job: Job) -> Job:
    """The job for p = 2, with the potential rescaled to keep its weight against the gradient."""
    problem = job.problem
    statement = replace(problem.statement, p=2.0, envelope=None)
    if statement.potential:
        quotient = Quotient.of(problem, quadrature(problem.domain.mesh, 6))
        gain = bounded_exp((2 - quotient.p) * np.log(quotient.rate))
        gain *= float(np.exp(quotient.log_modulus) ** (quotient.p / 2 - 1))
        gain /= float(quotient.masses.sum() ** (1 - 2 / quotient.p))
        potential = tuple((region, f"({text}) * {gain!r}") for region, text in statement.potential)
        statement = replace(statement, potential=potential)
    return replace(job, problem=eigenproblem(problem.domain, statement))


def envelopes_for(job: Job, space: Space, deadline: Deadline) -> Field:
    """The user's own; or on each piece, D with −Δ_p D = 1 and a linear operator's responses to polynomials.

    That operator is as stiff as the p-Laplacian at D where D is steep, which gives every response D's
    exponent at a corner. Elsewhere it is the Laplacian, so they do not have D's own peak and ridges.
    """
    if written := written_envelope(job.problem):
        return written
    mesh, (trials, quotient) = space.mesh, elements_on(job.problem, space)
    pieces = np.repeat(mesh.pieces, trials.rule.each)
    load, deadline = _load(job.problem, trials.rule, quotient), deadline.share(TORSION_TIME)
    loaded = replace(quotient, potential=None, load=load)
    start = trials.jet(trials.factor(loaded.plain)(trials.moments(load[None]))[:, 0])
    start = continuation(trials, loaded, start, start[:0], deadline)
    tolerance = TORSION_SHARE * job.tolerance
    torsion = minimise(trials, loaded, start, start[:0], tolerance, deadline, TORSION_STEPS)

    slopes = quotient.moduli * (torsion.jet[1:] ** 2).sum(axis=0) + TINY
    powers = np.bincount(pieces, torsion.state.energy_shares) / np.bincount(pieces, quotient.weights)
    densities = torsion.state.energy_shares / quotient.weights / (powers[pieces] + TINY)
    steepness = 2 / quotient.p * np.log(densities * (slopes > 0) + TINY)  # of |∇D|² over its mean
    sharpness = max(2.0, quotient.p / 2)
    stiffness = np.exp((quotient.p / 2 - 1) * np.logaddexp(0, sharpness * steepness) / sharpness)
    energy, mass = linear_pencil(quotient)
    energy = replace(energy, across=energy.across * stiffness, along=energy.along * stiffness)
    system = System.of(space, trials.matrices(energy), trials.matrices(mass))
    step = SHIFT * quotient.rate**2
    shift = definite_shift(system, 0.0 if job.problem.anchored(mesh).all() else step, step)
    responses = static_responses(system, shift, job.settings.envelopes or _load_count(mesh))

    own = np.zeros((len(responses.values), 1, pieces.max() + 1))
    nodal = space.field(torsion.coefficients[:, None]).values
    own[space.nodes, 0, mesh.pieces[:, None]] = nodal[space.nodes, 0, 0]
    own /= np.abs(own).max(axis=0) + TINY
    return replace(responses, values=np.concatenate([responses.values, own], axis=2))


def _load(problem: Eigenproblem, rule: Quadrature, quotient: Quotient) -> Array:
    """1 on a piece that is held. A loose one needs a load that balances: a coordinate, less its mean."""
    pieces = np.repeat(rule.mesh.pieces, rule.each)
    slope = rule.positions @ np.array(SLANT)[: quotient.axes] * 4 / quotient.length
    slope -= (np.bincount(pieces, quotient.masses * slope) / np.bincount(pieces, quotient.masses))[pieces]
    return quotient.masses * np.where(problem.anchored(rule.mesh)[pieces], 1, slope)


def _load_count(mesh: Mesh) -> int:
    """Those of degree 0 and 1, and more where slots or holes make much boundary for the shape's size."""
    if mesh.dimension == 1:
        return 2
    cells, facets = np.nonzero(mesh.boundary)
    on_facet = ~np.eye(mesh.dimension + 1, dtype=bool)[facets]
    corners = mesh.corners[cells][on_facet].reshape(-1, mesh.dimension, mesh.axes)
    edges = corners[:, 1:] - corners[:, :1]
    boundary = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))).sum() / (mesh.dimension - 1)
    cubes = boundary / (2 * mesh.dimension * (2 * mesh.unit) ** (mesh.dimension - 1))
    return min(ceil((mesh.axes + 1) * max(1, cubes - SLACK) ** LOADS_POWER), MOST_LOADS)
