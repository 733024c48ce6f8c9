"""Where a hidden layer gets more units: at a mode's peaks, and where its residual is large."""

from dataclasses import replace
from math import ceil

import numpy as np

from basisgen.networks.sine import spread
from basisgen.solvers.p_laplace.layer import Layer, Tables
from basisgen.solvers.p_laplace.quotient import Metric, State
from basisgen.support.arrays import Array


def waves(width: float, reach: float, tables: Tables, rng: np.random.Generator) -> Array:
    """(envelope, unit, axis): frequencies that fill a ball evenly, dealt out among the envelopes."""
    envelopes, axes = len(tables.envelopes), tables.quotient.axes
    units = max(1, ceil((width / envelopes - 1) / 2))
    points = reach * spread(units * envelopes, axes, rng).reshape(units, envelopes, axes)
    turns = rng.permuted(np.tile(np.arange(envelopes), (units, 1)), axis=1)
    return points[np.arange(units)[:, None], turns].swapaxes(0, 1).copy()


def with_waves(layer: Layer, width: float, tables: Tables, rng: np.random.Generator) -> Layer:
    """With about `width` more trial functions, of somewhat higher frequencies."""
    reach = np.linalg.norm(layer.frequencies, axis=2).max()
    more = waves(width, 1.0, tables, rng)
    lengths, dimension = np.linalg.norm(more, axis=2, keepdims=True), tables.quotient.axes
    more *= reach * (0.7 + (0.3 + width / layer.waves) * lengths**dimension) ** (1 / dimension) / lengths
    return replace(layer, frequencies=np.concatenate([layer.frequencies, more], axis=1))


def with_peaks(layer: Layer, tables: Tables, state: State, size: float, levels: int, most: int) -> Layer:
    """With nested units on the highest peaks. `size` is the widest one's, in the network's coordinates."""
    mesh, heights = tables.rule.mesh, np.abs(state.jet[0])
    by_cell = heights.reshape(len(mesh.cells), -1)
    tops, at_vertex = by_cell.max(axis=1), np.zeros(mesh.cells.max() + 1)
    np.maximum.at(at_vertex, mesh.cells, tops[:, None])
    cells = np.flatnonzero((tops >= at_vertex[mesh.cells].max(axis=1)) & (tops > 0.4 * tops.max()))
    cells = cells[np.argsort(-tops[cells], kind="stable")][: most // max(levels, 1)]
    points = np.repeat(cells * tables.rule.each + by_cell[cells].argmax(axis=1), levels)
    sizes = np.tile(size / 2.5 ** np.arange(levels), len(cells))
    return _with_units(layer, tables, points, np.eye(mesh.axes) / sizes[:, None, None])


def with_corrections(layer: Layer, tables: Tables, correction: Array, metric: Metric, count: int) -> Layer:
    """With units of the local wavelength of `correction`, a Newton step in a richer space, where it peaks."""
    rule, weights, inputs = tables.rule, tables.quotient.weights, tables.inputs
    energies = np.maximum((correction * metric.apply(correction)).sum(axis=0), 0)
    volumes = rule.weights.reshape(-1, rule.each).sum(axis=1).repeat(rule.each)
    sizes = volumes ** (1 / rule.mesh.dimension) / tables.unit
    points, shapes = [], []
    for _ in range(count):
        cell = int(energies.reshape(-1, rule.each).sum(axis=1).argmax())
        own = slice(cell * rule.each, (cell + 1) * rule.each)
        point = own.start + int((energies[own] / np.sqrt(weights[own])).argmax())
        offsets, shape = inputs - inputs[point], np.eye(inputs.shape[1]) / (0.4 * sizes[point])
        for _ in range(2):
            window = weights * np.exp(-np.minimum(0.5 * ((offsets @ shape) ** 2).sum(axis=1), 100))
            rest = correction[0] - window @ correction[0] / window.sum()
            tensor = (
                (correction[1:] * window) @ correction[1:].T * tables.unit**2 / (window @ rest**2 + 1e-290)
            )
            rates, axes = np.linalg.eigh(tensor)
            rates = np.sqrt(np.maximum(rates, rates[-1] / 36))
            shape = axes * np.clip(0.7 * rates, 1, max(1, 0.3 * rule.degree / sizes[point])) @ axes.T
        energies = energies * -np.expm1(-((((offsets @ shape) ** 2).sum(axis=1) / 3) ** 2))
        points.append(point)
        shapes.append(shape)
    return _with_units(
        layer, tables, np.array(points, dtype=np.int64), np.reshape(shapes, (-1, *layer.shapes.shape[1:]))
    )


def _with_units(layer: Layer, tables: Tables, points: Array, shapes: Array) -> Layer:
    """Each multiplies the first envelope that is not small at its centre."""
    heights = np.abs(tables.envelopes[:, 0, points])
    carriers = (heights >= 0.2 * heights.max(axis=0)).argmax(axis=0)
    return replace(
        layer,
        centres=np.concatenate([layer.centres, tables.inputs[points]]),
        shapes=np.concatenate([layer.shapes, shapes]),
        carriers=np.concatenate([layer.carriers, carriers]),
    )
