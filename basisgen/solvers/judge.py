"""From trial modes to a solution: orthonormal on the stored rule, and compared with finite elements."""

from dataclasses import replace

import numpy as np

from basisgen.arrays import Array, blocks
from basisgen.elements.adapt import Yardstick
from basisgen.forms import pencil
from basisgen.geometry.quadrature import Quadrature
from basisgen.modes import Modes, combine, network_inputs
from basisgen.operators import Operator
from basisgen.solvers.job import Solution


def judge(
    operator: Operator, modes: Modes, rule: Quadrature, yardstick: Yardstick, mix: bool = True
) -> Solution:
    """error = |λ − λ of the finite elements| + the finite elements' own error, which covers the mesh.

    A missed mode shifts every later eigenvalue, so it shows. With `mix` the modes are replaced by the best
    combinations of them (Rayleigh-Ritz); without it they are only made orthonormal in turn, and sorted.
    """
    count = yardstick.count
    values, gradients = modes.at(rule)
    energy, mass = pencil(operator, rule, values, gradients)
    turn = np.linalg.inv(np.linalg.cholesky(mass).T)
    energy = turn.T @ energy @ turn
    if mix:
        eigenvalues, vectors = np.linalg.eigh(energy)
    else:
        order = np.argsort(energy.diagonal(), kind="stable")
        eigenvalues, vectors = energy.diagonal()[order], np.eye(len(energy))[:, order]
    eigenvalues, turn = eigenvalues[:count], turn @ vectors[:, :count]
    turn *= signs(rule, values, turn)
    reference, scales = yardstick.pairs.values[:count], yardstick.scales
    errors = np.abs(eigenvalues - reference) / scales + yardstick.errors
    # A zero eigenvalue is reported as zero; its error keeps what was found in its place.
    zero = scales > np.abs(reference)
    errors = np.where(zero, np.maximum(errors, np.abs(eigenvalues) / scales), errors)
    eigenvalues = np.where(zero & (np.abs(eigenvalues) < 1e-3 * scales), 0, eigenvalues)
    modes = replace(modes, coefficients=modes.coefficients @ turn)
    values, gradients = _combine_in_place(turn, values), _combine_in_place(turn, gradients)
    return Solution(modes, rule, values, gradients, np.sort(eigenvalues), errors, yardstick.system)


def signs(rule: Quadrature, values: Array, turn: Array) -> Array:
    """±1 for each combination, making its mean against a lopsided weight positive whatever the solver did."""
    inputs, _ = network_inputs(rule)
    weight = 1 / (0.3 + ((inputs - np.array([-0.83, -0.57, -0.31])[: inputs.shape[1]]) ** 2).sum(axis=1))
    means = (values @ (weight * rule.weights)) @ 0.7 ** np.arange(values.shape[1])
    return np.where(means @ turn < 0, -1.0, 1.0)


def _combine_in_place(turn: Array, functions: Array) -> Array:
    result = functions[: turn.shape[1]]
    for block in blocks(functions.shape[-1], functions[..., 0].size, 500_000):
        result[..., block] = combine(turn, functions[..., block])
    return result
