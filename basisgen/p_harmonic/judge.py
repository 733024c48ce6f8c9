"""From trial modes to a solution for p ≠ 2: orthonormal, ordered, and compared with finite elements."""

from dataclasses import replace

import numpy as np

from basisgen.arrays import Array
from basisgen.deadline import Deadline
from basisgen.elements.assembly import assemble
from basisgen.geometry.quadrature import Quadrature
from basisgen.geometry.refine import Refinement
from basisgen.modes import Modes, combine
from basisgen.p_harmonic.quotient import Quotient, State, jets_of
from basisgen.p_harmonic.reference import Reference, check_range, element_order, reference_for, space_on
from basisgen.p_harmonic.spaces import Elements
from basisgen.solvers.job import Job, Solution
from basisgen.solvers.judge import signs


def judge(job: Job, modes: Modes, rule: Quadrature, reference: Reference | None = None) -> Solution:
    """error = |R − R of the finite elements| + the finite elements' own error.

    `modes` are in the order of their constraints, and `rule` is one that training never saw, on the mesh of
    their envelopes. Without a `reference`, one is found from the modes, as closely as their errors call for.
    """
    problem, quotient = job.problem, Quotient.of(job.problem.operator, rule)
    jets = jets_of(modes, rule)
    turn = np.eye(len(jets))
    for _ in range(2):
        weighted = jets[:, 0] * np.sqrt(quotient.masses * rule.weights.sum())
        step = np.linalg.inv(np.linalg.cholesky(weighted @ weighted.T).T)
        jets, turn = combine(step, jets), turn @ step
    if reference is None:
        tolerances = np.full(len(modes), max(0.3 * job.tolerance, 1e-4))
        deadline, start = Deadline(job.deadline.remaining), Refinement.of(rule.mesh)
        orthonormal = replace(modes, coefficients=modes.coefficients @ turn)
        reference = reference_for(problem, start, orthonormal, tolerances, deadline, job.rng(7))

    space = space_on(problem, rule.mesh, element_order(rule.mesh, quotient.p))
    if reference.space.mesh is rule.mesh:
        space = reference.space
    trials = Elements(space, rule)
    solve = trials.factor(quotient.plain)
    quotients, eigenvalues, residuals = np.zeros((3, len(jets)))
    for index, jet in enumerate(jets):
        state = State(quotient, jet)
        check_range(state)
        quotients[index], eigenvalues[index] = state.value, state.potential if state.flat else state.value
        if not state.flat:
            loads = _terms(trials, state)
            sizes = np.sqrt(np.abs((loads * solve(loads)).sum(axis=0)))
            residuals[index] = sizes[0] / sizes[1:].max()

    order = np.argsort(eigenvalues, kind="stable")
    errors = reference.errors_of(quotients[order])
    flips = signs(rule, jets[:, :1], np.eye(len(jets)))[order]
    jets = jets[order] * flips[:, None, None]
    modes = replace(modes, coefficients=modes.coefficients @ (turn[:, order] * flips))
    system = assemble(space, problem.operator)
    return Solution(
        modes, rule, jets[:, :1], jets[:, None, 1:], eigenvalues[order], errors, system, residuals[order]
    )


def _terms(trials: Elements, state: State) -> Array:
    """(unknown, 3): the eigenvalue equation's residual, its flux term, and the rest."""
    gradient = state.gradient()
    whole, rest = trials.load(gradient), trials.moments(gradient[:1])[:, 0]
    return np.column_stack([whole, whole - rest, rest])
