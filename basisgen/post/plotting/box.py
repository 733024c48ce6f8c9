"""Slices through the modes of a box."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import qmc

from basisgen.post.plotting.gallery import gallery, mode_title
from basisgen.post.plotting.style import FONT
from basisgen.post.plotting.views import NO_LINES, Graph, Sheet
from basisgen.results.box import BoxBasis
from basisgen.solvers.box.region import climb
from basisgen.support.arrays import Array

SIDE, LINE = 61, 801  # points along each axis of a slice, and of a graph; odd, so that the centre is one
STARTS, PROFILE = 256, 41  # points to climb from, and on each axis of the climb: a rough peak will do


def modes(box: BoxBasis, indices: Array) -> Figure:
    """Beyond two dimensions: the plane through a mode's peak along the two axes on which it varies most."""
    titles = [mode_title(index, box.eigenvalues[index]) for index in indices]
    if box.dimension == 1:
        x = np.linspace(*box.extent, LINE)[:, None]
        return gallery(Graph(box(x)[indices, None], x, np.arange(LINE - 1)[:, None] + [0, 1]), titles)
    plane = np.array(list(product(np.linspace(-1, 1, SIDE), repeat=2)))
    values, planes = [], []
    for index in indices:
        peak, axes = _slice(box, index) if box.dimension > 2 else (np.zeros(2), np.arange(2))
        points = np.tile(peak, (len(plane), 1))
        points[:, axes] = plane
        values.append(_scaled(box._in_unit(points)[[index]]))
        planes.append(axes + 1)
    grid = np.arange(SIDE**2).reshape(SIDE, SIDE)
    halves = np.array([0, SIDE, SIDE + 1, 0, SIDE + 1, 1])  # the two triangles of a square
    triangles = (grid[:-1, :-1, None] + halves).reshape(-1, 3)
    corners = grid[[0, 0, -1, -1], [0, -1, -1, 0]]
    outline = np.column_stack([corners, np.roll(corners, 1)])
    figure = gallery(Sheet(np.array(values), plane, triangles, outline, NO_LINES), titles)
    for panel, (across, up) in zip(figure.axes, planes, strict=False):
        place: dict[str, Any] = {"transform": panel.transAxes, "size": FONT}
        panel.text(0.5, -0.02, f"$x_{{{across}}}$", ha="center", va="top", **place)
        panel.text(-0.02, 0.5, f"$x_{{{up}}}$", ha="right", va="center", **place)
    return figure


def _slice(box: BoxBasis, index: int) -> tuple[Array, Array]:
    """A peak, found by climbing one axis at a time, and the two axes with the steepest profiles there."""
    starts = qmc.Sobol(box.dimension, rng=0).random(STARTS) - 0.5
    start = starts[np.abs(box._in_unit(starts)[index]).argmax()]
    line = np.linspace(-1, 1, PROFILE)
    peak, profiles = climb(lambda points: _scaled(box._in_unit(points)[index]), start, line)
    roughness = (np.diff(profiles) ** 2).sum(axis=1) / (profiles**2).sum(axis=1).clip(min=1)
    return peak, np.sort(np.argsort(-np.round(roughness / (roughness.max() or 1), 2), kind="stable")[:2])


def _scaled(values: Array) -> Array:
    return values / (np.abs(values).max() or 1)
