"""The look that every picture shares, and saving one."""

import math
import os
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from basisgen.support.files import check_file, replacing

SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
BLUE, RED, GREEN, ORANGE, INK, GREY = "#2166ac", "#b2182b", "#1b7837", "#e08214", "#222222", "#999999"
SIGNED, MAGNITUDE = "RdBu_r", "viridis"  # colour maps
POSITIVE, NEGATIVE = "OrRd", "Blues_r"  # pale toward zero, where a fixed solid's surface is
FONT = 9  # points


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


def plain_frame(axes: Axes, size: float) -> None:
    """Two spines, and numbers of this size."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(which="both", labelsize=size)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(size)


def label(axes: Axes, x: str = "", y: str = "", title: str = "", legend: Any = "best") -> None:
    """Finishes a chart: labels, light grid lines, and a legend if anything drawn has a label."""
    axes.set_xlabel(x, fontsize=FONT)
    axes.set_ylabel(y, fontsize=FONT)
    axes.set_title(title, fontsize=FONT + 1)
    plain_frame(axes, FONT - 1)
    axes.grid(color="#e6e6e6", linewidth=0.6)
    axes.set_axisbelow(True)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=FONT - 1, frameon=False, loc=legend)


def label_by_mode(axes: Axes, y: str, **options: str) -> None:
    """As `label`, with the modes' numbers across."""
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label(axes, "mode", y, **options)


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
