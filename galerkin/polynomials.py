"""Monomials on a mesh, and the motions that cost a free piece no energy."""

from itertools import product

import numpy as np

from basisgen.arrays import Array
from basisgen.geometry.quadrature import Quadrature, Sites
from basisgen.modes import combine, network_inputs
from basisgen.problem import Problem
from galerkin.assembly import flat


def monomials(sites: Sites, degree: int, scaled: bool = True) -> tuple[Array, Array]:
    """Values (monomial, point) and gradients (monomial, local axis, point), by ascending degree.

    Scaled coordinates run from −1 to 1 along the longest side of the bounding box; others are the user's.
    """
    if scaled:
        points, unit = network_inputs(sites)
        slopes = np.eye(points.shape[1]) / unit
    else:
        frame = sites.mesh.frame
        varying = frame.axes.any(axis=0)
        points, slopes = frame.to_user(sites.points)[:, varying], frame.axes[:, varying]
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
    return evaluate(exponents), tangential(sites, slopes @ np.stack(partials, axis=1))


def tangential(sites: Sites, gradients: Array) -> Array:
    """The part of (…, local axis, point) gradients that lies in a curved line or surface."""
    return gradients if sites.projector is None else np.einsum("abp,...bp->...ap", sites.projector, gradients)


def along_each_axis(functions: Array, components: int) -> Array:
    """Scalar (function, …) -> vector (function × component, component, …)"""
    vectors = np.einsum("f...,ab->fab...", functions, np.eye(components))
    return vectors.reshape(-1, *vectors.shape[2:])


def rigid_motions(problem: Problem, rule: Quadrature, idle_only: bool = False) -> tuple[Array, Array]:
    """Values and gradients of the strain-free motions of each piece with nothing fixed, orthonormal in mass.

    They are the constants, and in elasticity the rotations too. `idle_only` leaves out the pieces that a
    potential holds.
    """
    mesh, operator = rule.mesh, problem.operator
    pieces, loose = np.repeat(mesh.pieces, rule.each), ~problem.anchored(mesh)
    if idle_only and operator.potential is not None:
        loose &= np.bincount(pieces, operator.potential.at(rule) != 0) == 0
    shape = (0, operator.components)
    found = [(np.empty((*shape, len(rule))), np.empty((*shape, mesh.axes, len(rule))))]
    if loose.any():
        strain = flat(operator.strain(mesh.axes))
        spins = np.linalg.svd(strain)[2][np.linalg.matrix_rank(strain) :].reshape(-1, shape[1], mesh.axes)
        inputs, unit = network_inputs(rule)
        shifts = along_each_axis(np.ones((1, len(rule))), shape[1])
        values = np.concatenate([shifts, spins @ inputs.T])
        slopes = np.concatenate([np.zeros((shape[1], shape[1], mesh.axes)), spins / unit])
        masses = operator.density.at(rule) * rule.weights
        for piece in np.flatnonzero(loose):
            inside = pieces == piece
            turn = np.linalg.inv(np.linalg.cholesky(flat(values * masses * inside) @ flat(values).T)).T
            found.append((combine(turn, values) * inside, combine(turn, slopes)[..., None] * inside))
    return np.concatenate([pair[0] for pair in found]), np.concatenate([pair[1] for pair in found])
