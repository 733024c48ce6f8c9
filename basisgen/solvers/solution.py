"""From trial modes to a solution: orthonormal on the stored rule, and compared with finite elements."""

from dataclasses import dataclass, replace

import numpy as np

from basisgen.fem.assembly import System
from basisgen.fem.rounds import Reference
from basisgen.fem.space import ElementField
from basisgen.mesh.fields import Sampled, combine
from basisgen.mesh.quadrature import Quadrature, network_inputs
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.job import Answer
from basisgen.solvers.modes import Modes
from basisgen.support.arrays import Array, blocks
from basisgen.support.threads import in_parallel

ZERO = 1e-3  # of its scale: a zero mode whose quotient is larger is shown as it was found
# The weight that fixes the signs. Any numbers do that no domain's symmetry is likely to share.
OFF_CENTRE, SOFTENING, UNEQUAL = (-0.83, -0.57, -0.31), 0.3, 0.7


@dataclass(frozen=True, eq=False)
class Solution(Answer):
    """Modes that are orthonormal under `rule`, with any values there as `Field.at` lays them out."""

    modes: Modes
    rule: Quadrature
    values: Array | None
    gradients: Array | None
    system: System  # finite elements on the rule's mesh that resolve the modes
    residuals: Array | None = None
    order: int | None = None  # that resolves the modes, if not the system's


def checked_solution(
    problem: Eigenproblem, modes: Modes, rule: Quadrature, reference: Reference, mix: bool = True
) -> Solution:
    """error = |λ − λ of the finite elements| + the finite elements' own error, which covers the mesh.

    A missed mode shifts every later eigenvalue, so it shows. With `mix` the modes are replaced by the best
    combinations of them (Rayleigh-Ritz); without it they are only made orthonormal in turn, and sorted.
    """
    count, sampled = reference.count, Sampled.of(modes, rule)
    energy, mass = problem.pencil(sampled, rule)
    transform = np.linalg.inv(np.linalg.cholesky(mass).T)
    energy = transform.T @ energy @ transform
    if mix:
        eigenvalues, vectors = np.linalg.eigh(energy)
    else:
        order = np.argsort(energy.diagonal(), kind="stable")
        eigenvalues, vectors = energy.diagonal()[order], np.eye(len(energy))[:, order]
    eigenvalues, transform = eigenvalues[:count], transform @ vectors[:, :count]
    transform *= signs(rule, sampled.values, transform)

    scales = reference.scales
    errors = np.abs(eigenvalues - reference.values) / scales + reference.errors
    zero = scales > np.abs(reference.values)
    errors = covering_zeros(errors, eigenvalues, scales, zero)
    eigenvalues = with_zeros(eigenvalues, scales, zero)
    modes = replace(modes, coefficients=modes.coefficients @ transform)
    values, gradients = (_combine_in_place(transform, each) for each in (sampled.values, sampled.gradients))
    return Solution(modes, rule, values, gradients, reference.system, eigenvalues=eigenvalues, errors=errors)


def covering_zeros(errors: Array, eigenvalues: Array, scales: Array, zero: Array) -> Array:
    """A zero eigenvalue is reported as zero; its error keeps what was found in its place."""
    return np.where(zero, np.maximum(errors, np.abs(eigenvalues) / scales), errors)


def with_zeros(eigenvalues: Array, scales: Array, zero: Array) -> Array:
    return np.sort(np.where(zero & (np.abs(eigenvalues) < ZERO * scales), 0, eigenvalues))


def signs(rule: Quadrature, values: Array, transform: Array) -> Array:
    """±1 for each combination, making its mean against a lopsided weight positive whatever the solver did."""
    means = (values @ _lopsided(rule)) @ UNEQUAL ** np.arange(values.shape[1])
    return np.where(means @ transform < 0, -1.0, 1.0)


def element_signs(rule: Quadrature, field: ElementField) -> Array:
    """The same for each function of the field, from its values at the nodes."""
    loads = np.bincount(
        field.nodes.ravel(), (rule.by_cell(_lopsided(rule)) @ rule.shapes(field.order)[0]).ravel()
    )
    return np.where(
        UNEQUAL ** np.arange(field.components) @ np.tensordot(loads, field.values, 1) < 0, -1.0, 1.0
    )


def _lopsided(rule: Quadrature) -> Array:
    inputs, _ = network_inputs(rule)
    return rule.weights / (SOFTENING + ((inputs - np.array(OFF_CENTRE)[: inputs.shape[1]]) ** 2).sum(axis=1))


def _combine_in_place(transform: Array, functions: Array) -> Array:
    result = functions[: transform.shape[1]]

    def fill(block: slice) -> None:
        result[..., block] = combine(transform, functions[..., block])

    in_parallel(fill, [*blocks(functions.shape[-1], functions[..., 0].size, 300_000)])
    return result
