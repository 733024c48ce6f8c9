"""A family: its eigenvalues against the parameters, the modes of its middle member, and a tuned design."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from basisgen.families.parameters import FEW, Parameter, describe
from basisgen.mesh import simplex
from basisgen.mesh.mesh import Mesh, find_rows
from basisgen.mesh.quadrature import Points
from basisgen.mesh.refine import edge_places
from basisgen.post.plotting import basis
from basisgen.post.plotting.style import BLUE, FONT, GREY, INK, label, mode_colours, new_figure, new_panels
from basisgen.post.plotting.views import view_of
from basisgen.post.selection import only
from basisgen.results.basis import Basis
from basisgen.results.family import Family
from basisgen.results.statistics import Statistics
from basisgen.support.arrays import Array

_SAMPLES = 1024  # members for the quantiles, whose noise is then small beside the bars
_CURVE_POINTS = 401  # about one for every two pixels of a chart
_WIDE = 100  # the ratio past which a linear scale flattens the lower modes
_MOST_CHARTS, _MOST_MODES = 6, 6  # parameters that get a chart, and modes that a design shows
_MOST_ROWS, _MOST_LETTERS = 16, 30  # labels down the indices, and letters that fit across them
_EDGE_POINTS = 12  # along a curved edge
_CAMERA = np.array([[0.8, 0.6, 0], [-0.28, 0.37, 0.89]])  # right and up
_MOST_TICKS = 8  # listed values that can each have a label


def modes(family: Family, indices: Array) -> Figure:
    figure = basis.modes(family.at(family._middle), indices)
    many = len(family._parameters) > FEW
    figure.suptitle(
        "the middle of each parameter" if many else describe(family._middle),
        fontsize=FONT + 2,
        parse_math=False,
    )
    return figure


def spectrum(family: Family, indices: Array, statistics: Statistics | None = None) -> Figure:
    """Charts against the parameters that matter most, each eigenvalue's spread, and the Sobol indices."""
    statistics, parameters = statistics or family.stats(_SAMPLES), family._parameters
    if several := len(parameters) > 1:
        ranking = np.argsort(-statistics.sensitivity[indices].sum(axis=0), kind="stable")
        parameters = tuple(parameters[index] for index in np.sort(ranking[:_MOST_CHARTS]))
    count, colours = len(parameters) + 1 + several, mode_colours(len(indices))
    figure, panels = new_panels(count, count if count <= 3 else math.ceil(count / 2))
    for axes, parameter in zip(panels, parameters, strict=False):
        _against(axes, family, parameter, indices)
    for axes in panels[1 : len(parameters) + 1]:
        axes.sharey(panels[0])
    panels[0].autoscale(axis="y")
    if several:
        _sensitivities(panels[-1], list(family.parameters), indices, statistics.sensitivity[indices])
    axes, numbers = panels[len(parameters)], indices + 1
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
    axes.locator_params(axis="x", nbins=6)
    if parameter.listed and len(values) <= _MOST_TICKS:
        axes.set_xticks(values)
    label(
        axes,
        parameter.name,
        r"eigenvalue $\lambda$",
        describe(others) if len(others) < FEW else "the others at their middle",
    )


def _sensitivities(axes: Axes, names: list[str], indices: Array, totals: Array) -> None:
    image = axes.imshow(totals, "Blues", vmin=0, aspect="auto", origin="lower", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes).ax.tick_params(labelsize=FONT - 1)
    label(axes, "", "mode", "total Sobol index")
    step, upright = 1 + len(indices) // _MOST_ROWS, sum(map(len, names)) > _MOST_LETTERS
    axes.set_xticks(range(len(names)), names, rotation=90 * upright, parse_math=False)
    axes.set_yticks(range(0, len(indices), step), indices[::step] + 1)
    axes.grid(False)


def design(family: Family, values: Mapping[str, float], tuned: Basis, indices: Array) -> Figure:
    """A gallery of the modes, under the values in their ranges and the shape over the middle member's."""
    parameters, patch = family._parameters, family._patch_of(middle := np.array([*family._middle.values()]))
    view = view_of(
        tuned._model, only(tuned._model.modes, indices := indices[:_MOST_MODES]), indices.max() + 1
    )
    height, aspect = 0.9 + 0.22 * len(parameters), float(np.clip(view.aspect, 0.12, 1.2))
    columns = 1 if aspect < 0.25 else min(len(indices), 3)
    rows, side = math.ceil(len(indices) / columns), min(9 / columns * aspect, 2.8) + 0.35
    shaped = bool(values.keys() & tuned._model.domain.variables.keys())
    heights = [height, *[min(9 * aspect, 3) + 0.6] * shaped, rows * side]
    figure, panels = new_figure(len(heights), 1, (9, sum(heights) / len(heights)), height_ratios=heights)
    for row, parameter in enumerate(parameters):
        low, high = parameter.values[0], parameter.values[-1]
        share = (values[parameter.name] - low) / (high - low)
        panels[0].plot([0, 1], [row, row], color=GREY, linewidth=1)
        panels[0].plot(share, row, "o", color=BLUE, markersize=5)
        for place, text, align in (-0.015, f"{low:.4g}", "right"), (1.015, f"{high:.4g}", "left"):
            panels[0].text(place, row, text, ha=align, va="center", fontsize=FONT - 1, color=GREY)
    panels[0].set_yticks(
        range(len(parameters)), [f"{name} = {value:.5g}" for name, value in values.items()], parse_math=False
    )
    panels[0].set(xlim=(-0.1, 1.1), ylim=(len(parameters) - 0.4, -0.6), xticks=[], frame_on=False)
    panels[0].tick_params(length=0, labelsize=FONT - 1)
    panels[0].set_title("Each value in its range", fontsize=FONT + 1)
    if shaped:
        _outline(panels[1], patch.shape.at(middle).mesh, "the middle member", GREY, "--")
        _outline(panels[1], tuned._model.domain.mesh, "the design", BLUE, "-")
        panels[1].set_aspect("equal")
        panels[1].set_axis_off()
        panels[1].legend(
            fontsize=FONT - 1, frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1)
        )
    spec = panels[-1].get_subplotspec()
    panels[-1].remove()
    assert spec is not None
    grid = spec.subgridspec(rows, columns)
    for number, (shown, title) in enumerate(zip(view.values, basis.titles(tuned, indices), strict=True)):
        view.draw(axes := figure.add_subplot(grid[number]), shown)
        axes.set_title(title.replace("\n", ",  "), fontsize=FONT, pad=3)
    return figure


def _outline(axes: Axes, mesh: Mesh, name: str, colour: str, style: str) -> None:
    """The edges where a boundary, a region or a face ends. A solid's are seen from above one corner."""
    edges, _ = mesh.entities(2)
    chosen = np.ones(len(edges), dtype=bool)
    if mesh.dimension > 1:
        walls, labels = mesh.facet_vertices(mesh.boundary | (mesh.facets > 0))
        own = find_rows(edges, walls[:, simplex.edges(mesh.dimension - 1)].reshape(-1, 2))
        kinds = np.unique(np.column_stack([own, labels.repeat(len(own) // len(labels))]), axis=0)[:, 0]
        chosen = np.bincount(kinds, minlength=len(edges)) > mesh.dimension - 2
    cells, ends = (each[chosen] for each in edge_places(mesh))
    shares = np.linspace([1, 0], [0, 1], _EDGE_POINTS)
    points = mesh.frame.to_user(Points(mesh, cells, shares @ ends).positions)
    points = (
        points @ _CAMERA.T if points.shape[1] == 3 else np.pad(points, ((0, 0), (0, 2 - points.shape[1])))
    )
    lines = np.pad(points.reshape(len(cells), -1, 2), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    axes.plot(*lines.reshape(-1, 2).T, style, color=colour, linewidth=1.1, label=name)
