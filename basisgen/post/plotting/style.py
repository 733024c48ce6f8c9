"""The look that every picture shares, and saving one."""

import math
import os
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from basisgen.support.arrays import Array
from basisgen.support.files import check_file, replacing

SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
BLUE, RED, GREEN, ORANGE, INK, GREY = "#2166ac", "#b2182b", "#1b7837", "#e08214", "#222222", "#999999"
SIGNED, MAGNITUDE = "RdBu_r", "viridis"  # colour maps
POSITIVE, NEGATIVE = "OrRd", "Blues_r"  # pale toward zero, where a fixed solid's surface is
FONT = 9  # points
LEVEL = 1e-9  # of the peak: values that differ by less are one constant, with rounding
_BOTH_SIGNS = 0.1  # of the peak: a smaller part of the other sign gets no colour of its own


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.2, 3.1), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row. `panel` is the size of each, in inches."""
    layout = ConstrainedLayoutEngine(w_pad=0.06, h_pad=0.07)
    figure = Figure((columns * panel[0], rows * panel[1]), dpi=200, facecolor="white", layout=layout)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def new_panels(count: int, columns: int, **options: Any) -> tuple[Figure, list[Axes]]:
    """As `new_figure`, with as many rows as `count` panels need, and no spare panel."""
    figure, panels = new_figure(math.ceil(count / columns), columns, **options)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def mode_colours(count: int) -> list[Any]:
    """Without the map's pale end, which is lost on white."""
    return colormaps[MAGNITUDE](np.linspace(0, 0.85, count)).tolist()


def colouring(values: Array, centred: bool = True) -> tuple[Array, ScalarMappable]:
    """A vector's length, or a scalar: with zero in the middle of its scale, or else over its own range."""
    shown = values[0] if len(values) == 1 else np.linalg.norm(values, axis=0)
    low, high = float(shown.min()), float(shown.max())
    peak = max(-low, high) or 1.0
    if len(values) > 1:
        return shown, ScalarMappable(Normalize(0, peak), MAGNITUDE)
    if centred or high - low <= LEVEL * peak:
        return shown, ScalarMappable(Normalize(-peak, peak), SIGNED)
    if min(-low, high) > _BOTH_SIGNS * peak:  # both signs matter, and zero stays white
        name, start, stop = SIGNED, 0.5 + 0.5 * low / peak, 0.5 + 0.5 * high / peak
    else:  # without the darkest colours, on which shading is lost
        name, start, stop = (POSITIVE, 0.03, 0.92) if high > -low else (NEGATIVE, 0.08, 0.95)
    colours = ListedColormap(colormaps[name](np.linspace(start, stop, 256)))
    return shown, ScalarMappable(Normalize(low, high), colours)


def plain_frame(axes: Axes, size: float) -> None:
    """Two spines, and numbers of this size."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(which="both", labelsize=size)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(size)


def label(
    axes: Axes, x: str = "", y: str = "", title: str = "", legend: Any = "best", whole: bool = False
) -> None:
    """Finishes a chart: labels, light grid lines, and a legend if anything drawn has a label."""
    axes.set_xlabel(x, fontsize=FONT)
    axes.set_ylabel(y, fontsize=FONT)
    axes.set_title(title, fontsize=FONT + 1)
    if whole:  # numbers across, as of modes
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    plain_frame(axes, FONT - 1)
    axes.grid(color="#e6e6e6", linewidth=0.6)
    axes.set_axisbelow(True)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=FONT - 1, frameon=False, loc=legend)


def typeset(value: float, digits: int = 5) -> str:
    """A number for matplotlib's mathematics, without the dollar signs."""
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    return mantissa + (rf"\times10^{{{int(exponent)}}}" if exponent else "")


def check_picture(path: str | os.PathLike[str]) -> None:
    """Refuses, before any work, a path that `save_figure` would refuse."""
    check_file(path, SUFFIXES)


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    with replacing(path, SUFFIXES) as draft:
        figure.savefig(draft, dpi="figure", facecolor="white")
