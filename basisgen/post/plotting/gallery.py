"""The modes of a result, one panel for each."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import scipy
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from basisgen.families.parameters import describe
from basisgen.post.plotting.style import FONT, new_panels, typeset
from basisgen.post.plotting.views import NO_LINES, Graph, Sheet, View, view_of
from basisgen.post.selection import only
from basisgen.results.basis import Basis
from basisgen.results.box import BoxBasis
from basisgen.results.family import Family
from basisgen.solvers.box.region import climb
from basisgen.support.arrays import Array
from basisgen.support.progress import progress_bar

_ASPECTS = 0.12, 2.5  # of a panel: a thinner shape gets white space, or its title would not fit
_WIDTH, _WIDTHS = 1.75, (1.5, 4)  # inches, of a square panel and of any: a title needs the least
_LANDSCAPE = 1.6  # the figure's preferred width over its height, as a screen's
_EMPTY = 4  # what a share of empty panels weighs against the logarithm of a wrong shape

SIDE, LINE = 61, 801  # points along each axis of a slice, and of a graph; odd, so that the centre is one
STARTS, PROFILE = 256, 41  # points to climb from, and on each axis of the climb: a rough peak will do


def modes(result: Basis | BoxBasis | Family, indices: Array) -> Figure:
    """Of a family, those of its middle member."""
    if not isinstance(result, Family):
        return _on_mesh(result, indices) if isinstance(result, Basis) else _on_box(result, indices)
    figure = _on_mesh(result.at(result._middle), indices)
    figure.suptitle(describe(result._middle), fontsize=FONT + 2, parse_math=False)
    return figure


def gallery(view: View, titles: Sequence[str]) -> Figure:
    """Each panel's colours span its own range."""
    count, aspect = len(titles), float(np.clip(view.aspect, *_ASPECTS))
    width = float(np.clip(_WIDTH / math.sqrt(aspect), *_WIDTHS))
    width *= 1.9 if count == 1 else 1.4 if count < 5 else 1  # a few panels have room to be larger
    panel = (width, width * aspect + 0.3 + 0.2 * ("\n" in titles[0]))

    def awkwardness(columns: int) -> float:
        rows = math.ceil(count / columns)
        shape = columns * panel[0] / (rows * panel[1])
        return abs(math.log(shape / _LANDSCAPE)) + _EMPTY * (rows * columns / count - 1)

    figure, panels = new_panels(count, min(range(1, count + 1), key=awkwardness), panel=panel)
    scale = None
    with progress_bar("Drawing", count) as bar:
        for axes, values, title in zip(panels, view.values, titles, strict=True):
            scale = view.draw(axes, values)
            axes.set_title(title, fontsize=FONT, pad=3)
            bar.advance()
    if scale is not None:
        signed = scale.get_clim()[0] < 0
        shared = ScalarMappable(Normalize(-1 * signed, 1), scale.get_cmap())
        size = figure.get_size_inches()
        figure.set_size_inches(size[0] + 0.7, size[1])
        shrink, ticks = min(0.85, 2.2 / size[1]), [-1, 0, 1] if signed else [0, 1]
        legend = figure.colorbar(shared, ax=panels, shrink=shrink, pad=0.12 / size[0], ticks=ticks)
        legend.set_label(r"$u\ /\ \max|u|$" if signed else r"$|u|\ /\ \max|u|$", fontsize=FONT)
        legend.ax.tick_params(labelsize=FONT - 1)
    return figure


def mode_title(index: int, eigenvalue: float) -> str:
    return rf"$\lambda_{{{index + 1}}} = {typeset(eigenvalue)}$"


def _on_mesh(basis: Basis, indices: Array) -> Figure:
    titles = [mode_title(index, basis.eigenvalues[index]) for index in indices]
    if "hertz" in basis.summary():
        titles = [
            title + (f"\n${typeset(hertz)}$ Hz" if np.isfinite(hertz) else "\n")
            for title, hertz in zip(titles, basis.hertz[indices], strict=True)
        ]
    model = basis._model
    with progress_bar("Sampling the modes"):
        view = view_of(model, only(model.modes, indices), indices.max() + 1)
    return gallery(view, titles)


def _on_box(box: BoxBasis, indices: Array) -> Figure:
    """Slices. Beyond two dimensions: through a mode's peak, along the two axes on which it varies most."""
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
    starts = scipy.stats.qmc.Sobol(box.dimension, rng=0).random(STARTS) - 0.5
    start = starts[np.abs(box._in_unit(starts)[index]).argmax()]
    line = np.linspace(-1, 1, PROFILE)
    peak, profiles = climb(lambda points: _scaled(box._in_unit(points)[index]), start, line)
    roughness = (np.diff(profiles) ** 2).sum(axis=1) / (profiles**2).sum(axis=1).clip(min=1)
    return peak, np.sort(np.argsort(-np.round(roughness / (roughness.max() or 1), 2), kind="stable")[:2])


def _scaled(values: Array) -> Array:
    return values / (np.abs(values).max() or 1)
