"""Monomials on a mesh, and the motions that cost a free piece no energy."""

from itertools import product

import numpy as np

from basisgen.kernel import Array, Eigenproblem, Points, Quadrature, combine, flat, network_inputs


def monomials(located: Points, degree: int, scaled: bool = True) -> tuple[Array, Array]:
    """Values (monomial, point) and gradients (monomial, local axis, point), by ascending degree.

    Scaled coordinates run from −1 to 1 along the longest side of the bounding box; others are the user's.
    """
    if scaled:
        points, unit = network_inputs(located)
        slopes = np.eye(points.shape[1]) / unit
    else:
        frame = located.mesh.frame
        varying = frame.axes.any(axis=0)
        points, slopes = frame.to_user(located.positions)[:, varying], frame.axes[:, varying]
    axes = points.shape[1]
    rows = [row[::-1] for row in product(range(degree + 1), repeat=axes) if sum(row) <= degree]
    exponents = np.array(sorted(rows, key=sum))
    powers = np.stack([points.T**power for power in range(degree + 1)], axis=1)

    def evaluate(exponents: Array) -> Array:
        return powers[np.arange(axes), exponents].prod(axis=1)

    partials = [
        exponents[:, axis, None] * evaluate(np.maximum(exponents - step, 0))
        for axis, step in enumerate(np.eye(axes, dtype=int))
    ]
    return evaluate(exponents), located.tangential(slopes @ np.stack(partials, axis=1))


def along_each_axis(functions: Array, components: int) -> Array:
    """Scalar (function, …) -> vector (function × component, component, …)"""
    vectors = np.einsum("f...,ab->fab...", functions, np.eye(components))
    return vectors.reshape(-1, *vectors.shape[2:])


def rigid_motions(problem: Eigenproblem, rule: Quadrature, idle_only: bool = False) -> tuple[Array, Array]:
    """Values and gradients of the strain-free motions of each piece with nothing fixed, orthonormal in mass.

    They are the constants, and in elasticity the rotations too. `idle_only` leaves out the pieces that a
    term without gradients holds, such as a potential.
    """
    mesh, shape = rule.mesh, (0, problem.operator.components)
    pieces, loose = np.repeat(mesh.pieces, rule.each), ~problem.anchored(mesh)
    for term in problem.energy.terms if idle_only else ():
        if not term.has_gradients:
            loose &= np.bincount(pieces, term.weight(rule).reshape(-1, len(rule)).any(axis=0)) == 0
    motions, gradients = [np.empty((*shape, len(rule)))], [np.empty((*shape, mesh.axes, len(rule)))]
    if loose.any() and len(problem.motions):
        inputs, unit = network_inputs(rule)
        values, slopes = problem.motions @ np.insert(inputs.T, 0, 1, axis=0), problem.motions[..., 1:] / unit
        weighted = problem.inertia(rule, values) * rule.weights
        for piece in np.flatnonzero(loose):
            inside = pieces == piece
            transform = np.linalg.inv(np.linalg.cholesky(flat(weighted * inside) @ flat(values).T)).T
            motions.append(combine(transform, values) * inside)
            gradients.append(combine(transform, slopes)[..., None] * inside)
    return np.concatenate(motions), np.concatenate(gradients)
