"""A family: its eigenvalues against the parameters, and the modes of its middle member."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from basisgen.families.parameters import Parameter, describe
from basisgen.post.plotting import basis
from basisgen.post.plotting.style import FONT, INK, label, new_figure
from basisgen.results.family import Family
from basisgen.results.statistics import Statistics
from basisgen.support.arrays import Array


def modes(family: Family, indices: Array) -> Figure:
    figure = basis.modes(family.at(family._middle), indices)
    figure.suptitle(describe(family._middle), fontsize=FONT + 2, parse_math=False)
    return figure


def spectrum(family: Family, indices: Array, statistics: Statistics | None = None) -> Figure:
    """A chart for each parameter, with the others at their middle; and each eigenvalue's distribution."""
    count = len(family._parameters) + 1
    rows = 1 + (count > 3)
    figure, panels = new_figure(rows, -(-count // rows), sharey=True)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(indices))).tolist()
    for axes, parameter in zip(panels, family._parameters, strict=False):
        _against(axes, family, parameter, indices, colours)
    statistics = statistics or family.stats(1024)
    axes, numbers = panels[count - 1], indices + 1
    low, lower, _, upper, high = (row[indices] for row in statistics.quantiles.values())
    width = float(np.clip(80 / len(indices), 1, 7))
    axes.vlines(numbers, low, high, colours, linewidth=width / 5, label="5 to 95%")
    axes.vlines(numbers, lower, upper, colours, linewidth=width, label="25 to 75%")
    marker = {"markerfacecolor": "white", "markeredgecolor": INK, "markersize": min(4, width)}
    axes.plot(numbers, statistics.mean[indices], "o", label="mean", **marker)  # type: ignore[arg-type]
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label(axes, "mode", "", "over all values")
    axes.legend(fontsize=FONT - 1, frameon=False, loc="upper left")
    if low.min() > 0 and high.max() > 100 * low.min():
        axes.set_yscale("log")
    for spare in panels[count:]:
        spare.remove()
    return figure


def _against(
    axes: Axes, family: Family, parameter: Parameter, indices: Array, colours: list[tuple[float, ...]]
) -> None:
    others = {name: value for name, value in family._middle.items() if name != parameter.name}
    values = np.array(parameter.values) if parameter.listed else parameter.quantile(np.linspace(0, 1, 401))
    curves = family.eigenvalues_at({**others, parameter.name: values})[:, indices]
    for curve, colour in zip(curves.T, colours, strict=True):
        axes.plot(values, curve, "o" if parameter.listed else "-", color=colour, linewidth=1.1, markersize=4)
    if parameter.listed and len(values) <= 8:
        axes.set_xticks(values)
    label(axes, parameter.name, r"eigenvalue $\lambda$", describe(others))
