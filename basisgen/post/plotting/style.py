"""The look that every picture shares, and saving one."""

import os
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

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


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Finishes a chart: labels, light grid lines, and a legend if anything drawn has a label."""
    axes.set_xlabel(x, fontsize=FONT)
    axes.set_ylabel(y, fontsize=FONT)
    axes.set_title(title, fontsize=FONT + 1)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(which="both", labelsize=FONT - 1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set_fontsize(FONT - 1)
    axes.grid(color="#e6e6e6", linewidth=0.6)
    axes.set_axisbelow(True)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=FONT - 1, frameon=False)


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
