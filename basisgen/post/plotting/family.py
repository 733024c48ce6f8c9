"""A family: its eigenvalues against the parameters, and the modes of its middle member."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from basisgen.families.parameters import Parameter, describe
from basisgen.post.plotting import basis
from basisgen.post.plotting.style import FONT, INK, label, mode_colours, new_panels
from basisgen.results.family import Family
from basisgen.results.statistics import Statistics
from basisgen.support.arrays import Array

_SAMPLES = 1024  # members for the quantiles, whose noise is then small beside the bars
_CURVE_POINTS = 401  # about one for every two pixels of a chart
_WIDE = 100  # the ratio past which a linear scale flattens the lower modes
_MOST_TICKS = 8  # listed values that can each have a label


def modes(family: Family, indices: Array) -> Figure:
    figure = basis.modes(family.at(family._middle), indices)
    figure.suptitle(describe(family._middle), fontsize=FONT + 2, parse_math=False)
    return figure


def spectrum(family: Family, indices: Array, statistics: Statistics | None = None) -> Figure:
    """A chart for each parameter, with the others at their middle; and each eigenvalue's distribution."""
    count = len(family._parameters) + 1
    figure, panels = new_panels(count, count if count <= 3 else math.ceil(count / 2), sharey=True)
    colours = mode_colours(len(indices))
    for axes, parameter in zip(panels, family._parameters, strict=False):
        _against(axes, family, parameter, indices)
    statistics = statistics or family.stats(_SAMPLES)
    axes, numbers = panels[-1], indices + 1
    low, lower, _, upper, high = (row[indices] for row in statistics.quantiles.values())
    width = float(np.clip(80 / len(indices), 1, 7))
    axes.vlines(numbers, low, high, colours, linewidth=width / 5, label="5 to 95%")
    axes.vlines(numbers, lower, upper, colours, linewidth=width, label="25 to 75%")
    marker = {"markerfacecolor": "white", "markeredgecolor": INK, "markersize": min(4, width)}
    axes.plot(numbers, statistics.mean[indices], "o", label="mean", **marker)  # type: ignore[arg-type]
    label(axes, "mode", "", "over all values", legend="upper left", whole=True)
    if low.min() > 0 and high.max() > _WIDE * low.min():
        axes.set_yscale("log")
    return figure


def _against(axes: Axes, family: Family, parameter: Parameter, indices: Array) -> None:
    others = {name: value for name, value in family._middle.items() if name != parameter.name}
    shares = np.linspace(0, 1, _CURVE_POINTS)
    values = np.array(parameter.values) if parameter.listed else parameter.quantile(shares)
    curves = family.eigenvalues_at({**others, parameter.name: values})[:, indices]
    for curve, colour in zip(curves.T, mode_colours(len(indices)), strict=True):
        axes.plot(values, curve, "o" if parameter.listed else "-", color=colour, linewidth=1.1, markersize=4)
    if parameter.listed and len(values) <= _MOST_TICKS:
        axes.set_xticks(values)
    label(axes, parameter.name, r"eigenvalue $\lambda$", describe(others))
