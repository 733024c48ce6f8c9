"""Where a hidden layer gets more units: at a mode's peaks, and where its residual is large."""

from dataclasses import replace

import numpy as np

from basisgen.networks.peaked import LEAST_EXPONENT
from basisgen.networks.sine import first_frequencies
from basisgen.solvers.p_laplace.layer import Layer, Tables
from basisgen.solvers.p_laplace.quotient import TINY, Metric, State
from basisgen.support.arrays import Array

OVERLAP = 0.3  # of the old ball of frequencies: new units fill a shell that begins this far inside it
HIGH = 0.4  # of the highest peak: a lower one holds little of a high power of the mode
WINDOW = 0.4  # of a cell: the first width over which a correction's wavelength is measured
SHARPNESS, ASPECT = 0.7, 6  # a unit's rate over the correction's wavenumber; and its length over its width
RESOLVED = 0.3  # times the rule's degree, across a cell: a narrower unit would fall between its points
COVERED = 3  # the squared radius, in a unit's own size, within which no other is placed
CARRYING = 0.2  # of the largest envelope: a unit on a smaller one would be nearly zero


def with_waves(layer: Layer, width: float, tables: Tables, rng: np.random.Generator) -> Layer:
    """With about `width` more trial functions, of somewhat higher frequencies."""
    reach = np.linalg.norm(layer.frequencies, axis=2).max()
    axes = tables.quotient.axes
    more = first_frequencies(width, len(tables.envelopes), axes, 1.0, rng)
    lengths = np.linalg.norm(more, axis=2, keepdims=True)
    more *= reach * (1 - OVERLAP + (OVERLAP + width / layer.waves) * lengths**axes) ** (1 / axes) / lengths
    return replace(layer, frequencies=np.concatenate([layer.frequencies, more], axis=1))


def with_peaks(layer: Layer, tables: Tables, state: State, size: float, most: int) -> Layer:
    """With a unit on each of the highest peaks. `size` is its width, in the network's coordinates."""
    mesh, heights = tables.rule.mesh, np.abs(state.jet[0])
    by_cell = tables.rule.by_cell(heights)
    tops, at_vertex = by_cell.max(axis=1), np.zeros(mesh.cells.max() + 1)
    np.maximum.at(at_vertex, mesh.cells, tops[:, None])
    cells = np.flatnonzero((tops >= at_vertex[mesh.cells].max(axis=1)) & (tops > HIGH * tops.max()))
    cells = cells[np.argsort(-tops[cells], kind="stable")][:most]
    points = cells * tables.rule.each + by_cell[cells].argmax(axis=1)
    return _with_units(layer, tables, points, np.tile(np.eye(mesh.axes) / size, (len(cells), 1, 1)))


def with_corrections(layer: Layer, tables: Tables, correction: Array, metric: Metric, count: int) -> Layer:
    """With units of the local wavelength of `correction`, a Newton step in a richer space, where it peaks."""
    rule, weights, inputs = tables.rule, tables.quotient.weights, tables.inputs
    energies = np.maximum((correction * metric.apply(correction)).sum(axis=0), 0)
    sizes = rule.volumes ** (1 / rule.mesh.dimension) / tables.unit
    points, shapes = [], []
    for _ in range(count):
        cell = int(rule.by_cell(energies).sum(axis=1).argmax())
        own = slice(cell * rule.each, (cell + 1) * rule.each)
        point = own.start + int((energies[own] / np.sqrt(weights[own])).argmax())
        offsets, shape = inputs - inputs[point], np.eye(inputs.shape[1]) / (WINDOW * sizes[cell])
        for _ in range(2):
            window = weights * np.exp(np.maximum(-0.5 * ((offsets @ shape) ** 2).sum(axis=1), LEAST_EXPONENT))
            rest = correction[0] - window @ correction[0] / window.sum()
            tensor = (correction[1:] * window) @ correction[1:].T * tables.unit**2
            rates, axes = np.linalg.eigh(tensor / (window @ rest**2 + TINY))
            rates = np.sqrt(np.maximum(rates, rates[-1] / ASPECT**2))
            sharpest = max(1, RESOLVED * rule.degree / sizes[cell])
            shape = axes * np.clip(SHARPNESS * rates, 1, sharpest) @ axes.T
        energies = energies * -np.expm1(-((((offsets @ shape) ** 2).sum(axis=1) / COVERED) ** 2))
        points.append(point)
        shapes.append(shape)
    stack = np.reshape(shapes, (-1, *layer.shapes.shape[1:]))
    return _with_units(layer, tables, np.array(points, dtype=np.int64), stack)


def _with_units(layer: Layer, tables: Tables, points: Array, shapes: Array) -> Layer:
    """Each multiplies the first envelope that is not small at its centre."""
    heights = np.abs(tables.envelopes[:, 0, points])
    carriers = (heights >= CARRYING * heights.max(axis=0)).argmax(axis=0)
    return replace(
        layer,
        centres=np.concatenate([layer.centres, tables.inputs[points]]),
        shapes=np.concatenate([layer.shapes, shapes]),
        carriers=np.concatenate([layer.carriers, carriers]),
    )
