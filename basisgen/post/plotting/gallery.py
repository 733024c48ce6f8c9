"""One panel for each function of a view."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from basisgen.post.plotting.style import FONT, new_panels, typeset
from basisgen.post.plotting.views import View
from basisgen.support.progress import progress_bar

_ASPECTS = 0.12, 2.5  # of a panel: a thinner shape gets white space, or its title would not fit
_WIDTH, _WIDTHS = 1.75, (1.5, 4)  # inches, of a square panel and of any: a title needs the least
_LANDSCAPE = 1.6  # the figure's preferred width over its height, as a screen's
_EMPTY = 4  # what a share of empty panels weighs against the logarithm of a wrong shape


def gallery(view: View, titles: Sequence[str], own_scales: bool = False) -> Figure:
    """Each panel's colours span its own range. With `own_scales` each has a bar in its own units."""
    count, aspect = len(titles), float(np.clip(view.aspect, *_ASPECTS))
    width = float(np.clip(_WIDTH / math.sqrt(aspect), *_WIDTHS))
    width *= 1.9 if count == 1 else 1.4 if count < 5 else 1  # a few panels have room to be larger
    panel = (width + 0.8 * own_scales, width * aspect + 0.3 + 0.2 * ("\n" in titles[0]))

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
            if scale is not None and own_scales:
                figure.colorbar(scale, ax=axes, shrink=0.8).ax.tick_params(labelsize=FONT - 1)
            bar.advance()
    if scale is not None and not own_scales:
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
