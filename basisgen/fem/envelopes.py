"""Envelopes: the operator's static responses to polynomial loads.

They vanish on the fixed boundary of any shape, and carry what a smooth network cannot: corner
singularities, kinks between materials and jumps across slits. No eigenvector enters them.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from basisgen.fem.assembly import System, assemble
from basisgen.fem.mixed import MixedSpace
from basisgen.fem.space import ElementField, Space
from basisgen.mesh import simplex
from basisgen.mesh.joins import in_space
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import in_every_cell, quadrature
from basisgen.mesh.wrapping import Wrapping
from basisgen.operators import eigenproblem
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.problem.statement import Statement
from basisgen.support.arrays import TINY, Array

MIXED_ORDER = 3  # of the torsion function: on so many cells it gives three digits, and any D will do
THINNEST = 1e-6  # of a part's longest side: a flat part still needs a length across it
SKEW = 0.3  # of the variances' product along the coordinate axes: principal axes must beat this
SHORTEST, ANISOTROPY = 0.1, 0.7  # a side's least length and its power, so that a thin side gets degrees too


def static_responses(
    system: System, shift: float, loads: int, parts: Array | None = None, problem: Eigenproblem | None = None
) -> ElementField:
    """((K + shift·M)⁻¹M)² f for the first `loads` polynomials f on each part, along each component.

    `parts` numbers the cells, by default by their piece. One solve would leave terms r² log r at
    right-angled corners, which no mode has. If the `problem` is periodic, so are the loads.
    """
    wrapping = problem.wrapping if problem else None
    turning = wrapping if system.space.constraints.turns else None
    responses = _responses(system, shift, _polynomials(system, loads, parts, wrapping), turning)
    responses = system.factor(shift).solve(system.times_mass(responses))
    return system.space.field(responses / np.abs(responses).max(axis=0))


def local_responses(system: System, shift: float, centres: Array, width: float) -> ElementField:
    """(K + shift·M)⁻¹M f for a Gaussian f at each centre, along each component."""
    bumps = np.exp(-(((_nodes(system.space)[:, :, None] - centres) / width) ** 2).sum(axis=3))
    responses = _responses(system, shift, bumps)
    return system.space.field(responses / (np.abs(responses).max(axis=0) + TINY))


def _nodes(space: Space) -> Array:
    """(cell, node, local axis)"""
    nodes = in_every_cell(space.mesh, simplex.nodes(space.mesh.dimension, space.order))
    return nodes.positions.reshape(-1, nodes.each, space.mesh.axes)


def _responses(system: System, shift: float, loads: Array, turning: Wrapping | None = None) -> Array:
    """(unknown, load × component), for the loads' values: (cell, node, load)."""
    local = np.kron(loads, np.eye(system.space.components))
    if turning is not None:  # the vector's directions become outward, around and along the axis
        space, axes = system.space, system.space.mesh.axes
        radius, _, outward, around = turning.polar(_inputs(space.mesh, _nodes(space)))
        frames = np.tile(np.eye(space.components), (len(radius), 1, 1))
        frames[:, -axes:, -axes] = radius * outward
        frames[:, -axes:, 1 - axes] = radius * around
        frames[:, -axes:, 2 - axes or space.components :] = np.cross(*in_space(turning.plane.T))[:axes, None]
        local = (frames @ local.reshape(len(frames), space.components, -1)).reshape(local.shape)
    return system.factor(shift).solve(system.space.scatter(system.mass @ system.space.from_nodes(local)))


def _inputs(mesh: Mesh, points: Array) -> Array:
    """(…, local axis) -> (point, axis), as `network_inputs` has them."""
    return (points.reshape(-1, mesh.axes) - mesh.bounds.mean(axis=0)) / mesh.unit


def _polynomials(system: System, count: int, parts: Array | None, wrapping: Wrapping | None) -> Array:
    """(cell, node, polynomial × part): the smoothest Chebyshev products in each part's principal axes."""
    mesh, points = system.space.mesh, _nodes(system.space)
    rule = quadrature(mesh, 4)
    parts = mesh.pieces if parts is None else parts
    result = np.zeros((*points.shape[:2], count, parts.max() + 1))
    if wrapping is not None:
        points = wrapping(_inputs(mesh, points))[0].reshape(*points.shape[:2], -1)
    for part in range(parts.max() + 1):
        cells = parts == part
        inside = rule.take(np.flatnonzero(cells))
        own = points[cells] if wrapping else points[cells] @ _principal_axes(inside.positions, inside.weights)
        low, lengths = own.min(axis=(0, 1)), np.ptp(own, axis=(0, 1))
        lengths = np.maximum(lengths, THINNEST * lengths.max())
        degrees = _degrees(lengths / lengths.max(), count)
        table = chebvander(2 * (own - low) / lengths - 1, degrees.max())
        result[cells, :, :, part] = table[:, :, np.arange(len(lengths)), degrees].prod(axis=-1)
    return result.reshape(*points.shape[:2], -1)


def _principal_axes(points: Array, weights: Array) -> Array:
    """The coordinate axes, unless the part is long and lies across them."""
    spread = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
    variances, axes = np.linalg.eigh(spread)
    return axes if variances.prod() < SKEW * spread.diagonal().prod() else np.eye(len(spread))


def _degrees(lengths: Array, count: int) -> Array:
    """(polynomial, axis): those that vary least come first, but no axis waits long for its first degree."""
    reach = round(4 * count ** (1 / len(lengths))) + 1
    degrees = np.array(list(product(range(min(count, reach)), repeat=len(lengths))))
    rates = degrees / np.maximum(lengths, SHORTEST) ** ANISOTROPY
    return degrees[np.lexsort(((rates**2).sum(axis=1).round(6), rates.sum(axis=1).round(6)))[:count]]


def torsion(problem: Eigenproblem, system: System) -> ElementField:
    """−ΔD = 1 with D = 0 on the fixed boundary; D = 1 on a piece with nothing fixed."""
    space, mesh = system.space, system.space.mesh
    loose = ~problem.anchored(mesh)[mesh.pieces]
    plain = space.components == 1 and not problem.statement.formulas
    space = space if plain else replace(space, components=1, constraints=space.constraints.scalar)
    if isinstance(space, MixedSpace):
        plain, orders = False, space.orders.clip(max=MIXED_ORDER)
        space = replace(space, order=int(orders.max()), own_orders=orders)
    ones = space.from_nodes(np.ones((*space.unknowns.shape, 1)))
    unit = np.zeros((space.nodes.max() + 1, 1, 1))
    unit[space.nodes[loose]] = 1
    if loose.all():
        return ElementField(space.order, space.nodes, unit)
    if not plain:
        system = assemble(space, eigenproblem(problem.domain, Statement()))
    if loose.any():
        system = System(space, system.stiffness.plus(loose / mesh.diameter**2, system.mass), system.mass)
    loads = space.scatter(system.mass @ ones * ~loose[:, None, None])
    field = space.field(system.solver(0.0).solve(loads))
    return replace(field, values=field.values + unit)
