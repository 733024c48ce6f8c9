"""From trial modes to a solution for p ≠ 2: orthonormal, ordered, and compared with finite elements."""

from dataclasses import replace

import numpy as np

from basisgen.fem.assembly import assemble
from basisgen.mesh.fields import combine
from basisgen.mesh.quadrature import Quadrature
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.modes import Modes
from basisgen.solvers.p_laplace.quotient import Quotient, State, check_size, jets_of
from basisgen.solvers.p_laplace.reference import NonlinearReference
from basisgen.solvers.p_laplace.spaces import Elements, element_order, space_on
from basisgen.solvers.solution import Solution, signs
from basisgen.support.arrays import Array


def nonlinear_solution(
    problem: Eigenproblem, modes: Modes, rule: Quadrature, reference: NonlinearReference
) -> Solution:
    """error = |R − R of the finite elements| + the finite elements' own error.

    `modes` are in the order of their constraints, and `rule` is one that training never saw, on the mesh of
    their envelopes.
    """
    quotient = Quotient.of(problem, rule)
    jets = jets_of(modes, rule)
    transform = np.eye(len(jets))
    for _ in range(2):
        weighted = jets[:, 0] * np.sqrt(quotient.masses * rule.weights.sum())
        step = np.linalg.inv(np.linalg.cholesky(weighted @ weighted.T).T)
        jets, transform = combine(step, jets), transform @ step

    space = space_on(problem, rule.mesh, element_order(rule.mesh, quotient.p))
    if reference.space.mesh is rule.mesh:
        space = reference.space
    trials = Elements(space, rule)
    solve = trials.factor(quotient.plain)
    quotients, eigenvalues, residuals = np.zeros((3, len(jets)))
    for index, jet in enumerate(jets):
        state = State(quotient, jet)
        check_size(state)
        quotients[index], eigenvalues[index] = state.value, state.eigenvalue
        if not state.flat:
            loads = _terms(trials, state)
            sizes = np.sqrt(np.abs((loads * solve(loads)).sum(axis=0)))
            residuals[index] = sizes[0] / sizes[1:].max()

    order = np.argsort(eigenvalues, kind="stable")
    errors = reference.errors_of(quotients[order])
    flips = signs(rule, jets[:, :1], np.eye(len(jets)))[order]
    jets = jets[order] * flips[:, None, None]
    modes = replace(modes, coefficients=modes.coefficients @ (transform[:, order] * flips))
    fields = modes, rule, jets[:, :1], jets[:, None, 1:], assemble(space, problem), residuals[order]
    return Solution(*fields, eigenvalues=eigenvalues[order], errors=errors)


def _terms(trials: Elements, state: State) -> Array:
    """(unknown, 3): the eigenvalue equation's residual, its flux term, and the rest."""
    gradient = state.gradient()
    whole, rest = trials.load(gradient), trials.moments(gradient[:1])[:, 0]
    return np.column_stack([whole, whole - rest, rest])
