"""Spots of a potential too small for samples to meet, found by bounding it over parts of the box."""

import warnings
from dataclasses import replace
from functools import lru_cache

import numpy as np

from basisgen.expressions import Expression
from basisgen.expressions.intervals import enclose
from basisgen.fem.materials.search import search, whole
from basisgen.mesh.mesh import Frame, Mesh
from basisgen.solvers.box.job import BoxJob, BoxSolution, scales
from basisgen.solvers.box.region import Box
from basisgen.support.arrays import Array
from basisgen.support.errors import BasisWarning

SAMPLES = 16_384  # of the box, and then of a spot: a share RARE of either gets about 16
MOST_BOXES = 2048  # bounds the work where the bounds do not close in
HALVINGS = 40  # of each axis: 2⁻⁴⁰ of a side is still well above a coordinate's rounding
WORK = 20_000  # halvings times the program's steps: about a second
NARROW = 2e-3  # of an axis: the separable solver's own probes see a wider feature
RARE = 1e-3  # of the box, and of a mode's square: sampling meets a spot that holds more
ROUNDING = 1e-9  # widens the usual range, so that a level potential is not outside its own
DEEP = 0.25  # the quantile of a spot's values that stands for its depth; the least may be one stray point


@lru_cache(maxsize=256)
def narrow_edges(box: Box, factor: Expression) -> Array:
    """In unit coordinates: the ends of panels that close in on each narrow feature of a formula in x."""
    frame, cell = Frame(np.array([sum(box.extent) / 2]), np.array([[box.half]])), np.zeros(1, dtype=int)
    ends = np.array([[[-1.0], [1.0]]])
    line = Mesh(np.array([[0, 1]]), ends, 1, cell, np.zeros((1, 2), dtype=int), np.zeros(1), frame)
    found = search(factor.program, line, cell, whole(line, cell))
    narrow = (found.heights > 0) & (found.shares < NARROW) & ~found.chained
    return np.union1d(ends, found.corners @ ends[0] if narrow.any() else [])


def count_spots(job: BoxJob, solution: BoxSolution) -> BoxSolution:
    """Warns of a spot that sampling has missed, and adds to the errors what it may do."""
    box, potential = job.problem.box, job.problem.potential
    if potential is None or not potential.names:
        return solution
    rng, dimension, eigenvalues = job.rng(2), box.dimension, solution.eigenvalues
    seen = job.problem.potential_at(rng.uniform(-1, 1, (SAMPLES, dimension)))
    usual = np.array([2 * seen.min() - seen.max(), 2 * seen.max() - seen.min()])
    centres, halves, bounds = _beyond(box, potential, usual + ROUNDING * np.abs(usual) * [-1, 1])
    if not 0 < (volume := len(centres) * halves.prod()) < RARE:
        return solution
    points = centres[rng.integers(len(centres), size=SAMPLES)]
    points += halves * rng.uniform(-1, 1, points.shape)
    values = box.evaluate(potential, points) * box.half**2
    squares = solution.network.at(job.problem.envelope, points).T ** 2
    if volume * squares.mean(axis=0).max() > RARE:
        return solution
    inside = (values < usual[0]) | (values > usual[1])
    if not inside.any():  # it is not found, and not ruled out
        values, inside = np.resize(np.nan_to_num(bounds, posinf=0, neginf=0), SAMPLES), ~inside
    heights = np.nan_to_num(np.abs(values - values.clip(*usual)), posinf=0)
    changes = 2 * volume * heights @ squares / SAMPLES
    depth = eigenvalues[-1] - np.quantile(values[inside], DEEP)
    if depth * (volume * inside.mean()) ** (2 / dimension) > dimension / 3:  # it may hold a mode of its own
        changes += depth
    errors = changes / scales(job, eigenvalues, np.zeros_like(eigenvalues))
    if errors.max() > job.tolerance:
        warnings.warn(
            f"--potential has a spot near {box.describe(points[heights.argmax()])} "
            "that is too small for "
            "monte-carlo to sample. Widen it, or in up to three dimensions use a geometry file.",
            BasisWarning,
            stacklevel=2,
        )
    return replace(solution, errors=solution.errors + errors)


def _beyond(box: Box, potential: Expression, usual: Array) -> tuple[Array, Array, Array]:
    """Equal boxes outside which it stays in the usual range: their centres and half-sides, and its bounds."""
    axes = sorted({box.axes[name] for name in potential.names})
    centres, halves = np.zeros((1, box.dimension)), np.ones(box.dimension)
    for axis in (axes * HALVINGS)[: max(1, WORK // len(potential.program))]:
        halves[axis] /= 2
        step = halves * (np.arange(box.dimension) == axis)
        centres = np.vstack([centres - step, centres + step])
        low, high = box.to_user(centres - halves), box.to_user(centres + halves)
        sides = {name: (low[:, box.axes[name]], high[:, box.axes[name]]) for name in potential.names}
        bounds = np.array(enclose(potential.program, sides)) * box.half**2
        kept = (bounds[0] < usual[0]) | (bounds[1] > usual[1])
        centres, bounds = centres[kept], bounds[:, kept]
        if not 0 < len(centres) < MOST_BOXES:
            break
    return centres, halves, bounds
