"""Draws a `Solution` and a `Statistics`, whose `plot` methods call it."""

import os
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullFormatter

from basisgen.kernel import BLUE, FONT, INK, RED, Graph, label, new_figure, save_figure, typeset, view_of

ERROR = r"$\int|T-\hat{T}|^2\ /\ \int|T|^2$"
ROUNDING = 1e-14  # of the largest coefficient: smaller ones are not drawn


def draw_solution(solution: Any, path: str | os.PathLike[str] | None) -> Figure:
    count, settings = len(solution.coefficients), solution.settings
    view = view_of(solution._model, solution._field, count)
    width = 4.0 if isinstance(view, Graph) else float(np.clip(2.7 / view.aspect, 1.2, 4))  # inches
    figure, (left, right) = new_figure(1, 2, ((width + 4.9) / 2, 3.1), width_ratios=(width, 3.2))
    if (scale := view.draw(left, view.values[0], centred=False)) is not None:
        bar = figure.colorbar(scale, ax=left, shrink=0.8, pad=0.12 / width, fraction=0.4 / width)
        left.set_anchor("C")
        name = "$u$" if solution._field.components == 1 else "$|u|$"
        bar.set_label("$w$" if solution._model.problem.operator.bends else name, fontsize=FONT)
        bar.ax.tick_params(labelsize=FONT - 1)
        bar.ax.yaxis.get_offset_text().set_fontsize(FONT - 1)
    space = " " if width > 2.4 else "\n"
    when = f"{space}at $t = {typeset(settings['time'])}$" if "time" in settings else ""
    left.set_title(f"Solution ({settings['pde']}){when}", fontsize=FONT + 1)
    sizes = np.abs(solution.coefficients)
    shown = sizes > ROUNDING * sizes.max()
    right.plot(np.arange(1, count + 1)[shown], sizes[shown], "o", color=BLUE, markersize=3)
    right.set(yscale="log" if shown.any() else "linear", xlim=(0, count + 1))
    if shown.any() and sizes.max() < 100 * sizes[shown].min():  # too few decades to label
        right.set_ylim(sizes.max() / 150, 2 * sizes.max())
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    known = solution.error is not None and np.isfinite(solution.error)
    title = f"Estimated error ${typeset(solution.error or 0, 2)}$" if known else ""
    label(right, "mode", "size of its coefficient", title)
    return _saved(figure, path)


def draw_statistics(statistics: Any, path: str | os.PathLike[str] | None) -> Figure:
    figure, (left, right) = new_figure(1, 2)
    _histogram(left, statistics)
    curve = {modes: mean for modes, mean in statistics.by_modes.items() if mean > 0}
    if curve:
        right.loglog(list(curve), list(curve.values()), "o-", color=BLUE, markersize=3, linewidth=1.2)
        right.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        right.xaxis.set_major_formatter("{x:g}")
        right.xaxis.set_minor_formatter(NullFormatter())
    label(right, "modes", f"mean of {ERROR}", "Error against modes")
    return _saved(figure, path)


def _histogram(axes: Axes, statistics: Any) -> None:
    counts, edges = statistics._tally.histogram()
    if counts.any():
        merged = max(1, round(len(counts) / np.clip(np.sqrt(counts.sum()), 5, 60)))
        counts = np.add.reduceat(counts, np.arange(0, len(counts), merged))
        edges = edges[0] * (edges[1] / edges[0]) ** (merged * np.arange(len(counts) + 1))
        axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.75)
        for name, value, colour, line in (
            ("mean", statistics.mean, RED, "-"),
            ("median", statistics.quantiles[0.5], INK, "--"),
        ):
            axes.axvline(
                value, color=colour, linestyle=line, linewidth=1, label=f"{name} ${typeset(value, 3)}$"
            )
        axes.set(xscale="log", ylim=(0, 1.25 * counts.max()))
        if edges[-1] < 4 * edges[0]:  # too narrow for a logarithmic axis to have any labels
            axes.set_xscale("linear")
            axes.ticklabel_format(axis="x", scilimits=(-2, 3), useMathText=True)
            axes.locator_params(axis="x", nbins=5)
        elif edges[-1] < 100 * edges[0]:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if edges[-1] < 30 * edges[0] else (1, 3)))
            axes.xaxis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
        axes.xaxis.set_minor_formatter(NullFormatter())
    failed = f" ({statistics.failed:,} failed)" if statistics.failed else ""
    label(axes, ERROR, "samples", f"{statistics.samples:,} samples{failed}, {statistics.modes} modes")


def _saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        save_figure(figure, path)
    return figure
