"""Monomials on a mesh, and the motions that cost a free piece no energy."""

from itertools import product

import numpy as np

from basisgen.kernel import Array, Eigenproblem, Points, Quadrature, combine, flat, network_inputs

UNFELT = 1e-13  # of the most that a spring feels of any motion, squared: less is rounding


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
    """Values and gradients of the strain-free motions that no support or spring resists, orthonormal in mass.

    They are the constants, and in elasticity the rotations too. `idle_only` also leaves out those that
    a potential resists.
    """
    mesh, shape, amounts = rule.mesh, (0, problem.operator.components), problem.free_motions(rule.mesh)

    def moved(points: Points) -> tuple[Array, Array]:
        inputs, unit = network_inputs(points)
        values = problem.motions @ np.insert(inputs.T, 0, 1, axis=0)
        own = amounts[:, mesh.pieces[points.cells].repeat(points.each)]  # (free motion, point, motion)
        slopes = np.einsum("fpm,mca->fcap", own, problem.motions[..., 1:] / unit)
        return np.einsum("fpm,mcp->fcp", own, values), slopes

    for term in problem.energy.terms:
        if len(amounts) and not term.has_gradients and (idle_only or term.over):
            felt = np.zeros((len(amounts), len(amounts)))
            for part in term.rules(rule):
                acting = term.weight(part).reshape(-1, len(part)).any(axis=0)
                strains = flat(term.strains(*moved(part))[..., acting])
                felt += strains @ strains.T
            sizes, directions = np.linalg.eigh(felt)
            if felt.any():
                amounts = combine(directions[:, sizes < UNFELT * sizes[-1]], amounts)
    if not len(amounts):
        return np.empty((*shape, len(rule))), np.empty((*shape, mesh.axes, len(rule)))
    values, gradients = moved(rule)
    mass = flat(problem.inertia(rule, values) * rule.weights) @ flat(values).T
    transform = np.linalg.inv(np.linalg.cholesky(mass)).T
    return combine(transform, values), combine(transform, gradients)
