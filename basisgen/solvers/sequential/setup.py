"""The envelope, the network and the integration rule that the settings ask for."""

import numpy as np

from basisgen.fem.assembly import System
from basisgen.fem.envelopes import torsion
from basisgen.fem.space import ElementField
from basisgen.fem.written_envelope import WrittenEnvelope, written_envelope
from basisgen.mesh import simplex
from basisgen.mesh.fields import Field
from basisgen.mesh.locate import locate
from basisgen.mesh.mesh import Mesh
from basisgen.mesh.quadrature import Points, quadrature
from basisgen.networks.perceptron import Perceptron
from basisgen.networks.sine_series import SineSeries
from basisgen.networks.trainable import Trainable
from basisgen.problem.eigenproblem import Eigenproblem
from basisgen.solvers.sequential.settings import Settings
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

POINTS = {1: 250, 2: 1000, 3: 4000}  # by default, at least
MOST_NUMBERS = 200_000_000  # held at once in an epoch
POINTS_EACH = 20  # for each dimension and mode, by default: on fewer a network hides its slope between them
LEAST_DEGREE, USUAL_DEGREE = 3, 5  # of a Gauss rule, at least: where the points are set, and by default
HIGHEST_DEGREE, DEGREE_STEP = 1000, 20  # tabulating a rule takes time, so high ones go up by a twentieth
MOST_GRID = 2e7  # points in the bounding box: each must be located
WIDER_BOX = 1.5  # over the bounding box: at 1 the sines vanish on it, and far wider they nearly repeat
ROUNDING = 1e-9  # relative, in a volume or a coordinate


def trial_functions(problem: Eigenproblem, system: System, settings: Settings) -> tuple[Field, Trainable]:
    """D times each unit vector, and the network that multiplies it."""
    mesh, components = system.space.mesh, problem.operator.components
    if settings.network == "mlp":
        network = Perceptron(mesh.axes, components, settings.width, settings.depth, settings.activation)
        return envelope_for(problem, system), network
    sides = np.ptp(mesh.bounds, axis=0)
    fills = mesh.axes == mesh.dimension and abs(_volume(mesh) / sides.prod() - 1) < ROUNDING
    if fills and problem.statement.envelope is None and _fixed_all_round(problem, mesh):
        envelope: Field = WrittenEnvelope("1", components)
        reach = sides / sides.max()
    else:  # the sines must not vanish on the boundary, so they span a wider box
        envelope, reach = envelope_for(problem, system), WIDER_BOX * sides / sides.max()
    return envelope, SineSeries(components, settings.terms, reach.tolist())


def envelope_for(problem: Eigenproblem, system: System) -> Field:
    """The user's own; or else the static response to a unit load, scaled to a mean square near 1 / volume."""
    mesh, components = system.space.mesh, problem.operator.components
    if written := written_envelope(problem, mesh):
        return written
    response = torsion(problem, system)
    peaks, scales = np.zeros(mesh.pieces.max() + 1), np.ones(len(response.values))
    np.maximum.at(peaks, mesh.pieces, np.abs(response.values[response.nodes]).max(axis=(1, 2, 3)))
    scales[response.nodes] = (2 / (np.where(peaks > 0, peaks, 1) * np.sqrt(_volume(mesh))))[mesh.pieces, None]
    values = response.values * scales[:, None, None] * np.eye(components)
    return ElementField(response.order, response.nodes, values)


def training_rule(mesh: Mesh, settings: Settings, modes: int, network: Trainable) -> tuple[Points, Array]:
    """Points and their weights."""
    wanted = settings.points or max(POINTS[mesh.dimension], POINTS_EACH * mesh.dimension * modes)
    _check_memory(wanted, mesh, modes, network)
    if settings.rule == "uniform":
        points, weights = _uniform(mesh, wanted)
    else:
        rule = quadrature(mesh, degree_for(mesh, wanted, LEAST_DEGREE if settings.points else USUAL_DEGREE))
        if len(rule) < (settings.points or 0):
            raise InputError(
                f'A Gauss rule of {wanted:,} points is too fine. Use fewer, or rule = "uniform".'
            )
        points, weights = rule, rule.weights
    _check_memory(len(points), mesh, modes, network)
    if (fewest := min(len(points), settings.batch_size or len(points))) < 2 * modes:
        raise InputError(
            f"{fewest} points an epoch cannot tell {modes} modes apart. "
            "Raise the settings `points` and `batch_size`."
        )
    return points, weights


def degree_for(mesh: Mesh, points: int, lowest: int) -> int:
    """Of a Gauss rule that has this many points, within reason."""
    degree = lowest
    while degree < HIGHEST_DEGREE and len(mesh.cells) * len(simplex.rule(mesh.dimension, degree)[1]) < points:
        degree += 1 + degree // DEGREE_STEP
    return degree


def _uniform(mesh: Mesh, wanted: int) -> tuple[Points, Array]:
    """The midpoint rule on an even grid over the bounding box, less the points outside the domain."""
    if mesh.axes > mesh.dimension:
        raise InputError('A uniform grid cannot cover a curved line or surface. Use rule = "gauss".')
    low, high = mesh.bounds
    counts = np.maximum(np.round((high - low) * (wanted / _volume(mesh)) ** (1 / mesh.dimension)), 1)
    if counts.prod() > MOST_GRID:
        raise InputError(
            'The domain fills too little of its bounding box for a uniform grid. Use rule = "gauss".'
        )
    steps = (high - low) / counts
    grid = low + steps * (np.indices(counts.astype(int).tolist()).reshape(mesh.axes, -1).T + 0.5)
    points = locate(mesh, mesh.frame.to_user(grid))[1]
    return points, np.full(len(points), steps.prod())


def _check_memory(points: int, mesh: Mesh, modes: int, network: Trainable) -> None:
    if points * (1 + mesh.axes) * (network.size + 2 * modes) > MOST_NUMBERS:
        raise InputError(
            f"This network on {points:,} points is past the memory limit. "
            "Make it smaller, or lower the setting `points`."
        )


def _volume(mesh: Mesh) -> float:
    return float(quadrature(mesh, 2 * mesh.order).weights.sum())


def _fixed_all_round(problem: Eigenproblem, mesh: Mesh) -> bool:
    """Whether the fixed facets are exactly the sides of the bounding box."""
    gaps = np.abs(mesh.corners[:, :, None] - mesh.bounds)  # (cell, vertex, end, axis)
    on_side = gaps < ROUNDING * mesh.diameter
    outer = (on_side.sum(axis=1, keepdims=True) - on_side == mesh.dimension).any(axis=(2, 3))
    return bool((problem.fixed(mesh) == outer).all() and (mesh.boundary == outer).all())
