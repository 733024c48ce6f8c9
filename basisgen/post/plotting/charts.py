"""The spectrum and the training history, of a result of any kind."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from basisgen.post.plotting.style import BLUE, FONT, GREEN, GREY, RED, label, mode_colours, new_panels
from basisgen.results.result import Result
from basisgen.support.arrays import Array
from basisgen.support.errors import InputError

_ACROSS = ("epoch", "step", "seconds")  # the first of these columns that a history has runs across the chart
_NAMES = {"error": "estimated relative error", "eigenvalue": "Rayleigh quotient"}
_WIDE_SPECTRUM, _WIDE_HISTORY = 1e5, 30  # ratios past which a linear scale flattens the lower values
_ROUNDING = 1e-16  # an error of 0 is drawn here, since the scale is logarithmic
_MOST_MARKERS, _MOST_NUMBERS = 40, 20  # on a curve, and beside the curves: more would overlap


def spectrum(result: Result, indices: Array) -> Figure:
    """The eigenvalues, and beside them their estimated errors against the tolerance."""
    figure, (left, right) = new_panels(2, 2)
    numbers, size = indices + result.first, float(np.clip(25 / np.sqrt(len(indices)), 1.2, 4.5))
    values = result.eigenvalues[indices]
    left.plot(numbers, values, "o", color=BLUE, markersize=size)
    if values.min() > 0 and values.max() > _WIDE_SPECTRUM * values.min():
        left.set_yscale("log")
    errors = np.maximum(result.errors[indices], _ROUNDING)
    right.semilogy(numbers, errors, "o", color=BLUE, markersize=size, label="estimated error")
    if (residuals := getattr(result, "residuals", None)) is not None:
        right.semilogy(numbers, residuals[indices], "s", color=GREEN, markersize=size, label="residual")
    if result.tolerance < np.inf:
        right.axhline(result.tolerance, color=RED, linestyle="--", linewidth=1, label="tolerance")
    low, high = right.get_ylim()
    right.set_ylim(low / 2, high * 2)
    label(left, "mode", r"eigenvalue $\lambda$", whole=True)
    label(right, "mode", "relative error", whole=True)
    return figure


def history(result: Result, indices: Array) -> Figure:
    """One chart for each recorded quantity. Where modes were trained one by one, one curve for each."""
    columns = dict(result.history)
    if not any(map(len, columns.values())):
        raise InputError(
            f"This basis, made by {result.method}, has no training history. Try --kind spectrum."
        )
    across = next((name for name in _ACROSS if name in columns), None)
    x = columns[across] if across else np.arange(len(next(iter(columns.values()))))
    modes = columns.pop("mode", None)
    shown = [name for name in columns if name not in _ACROSS and np.isfinite(columns[name]).any()]
    shown = [name for name in shown if np.ptp(columns[name]) != 0] or shown  # a constant needs no chart
    shown.sort(key=lambda name: name != "error")
    rows, panel = math.ceil(len(shown) / 3), (5.6, 3.6) if len(shown) == 1 else (3.8, 2.9)
    figure, panels = new_panels(len(shown), math.ceil(len(shown) / rows), panel=panel)
    for axes, name in zip(panels, shown, strict=True):
        known = np.isfinite(y := columns[name])
        if modes is None:
            counts = (y[known] == y[known].round()).all()
            marker = "o" if known.sum() < _MOST_MARKERS else ""
            style = "steps-post" if counts else "default"
            axes.plot(
                x[known], y[known], color=BLUE, linewidth=1.2, marker=marker, markersize=3, drawstyle=style
            )
        else:
            known &= np.isin(modes, indices + 1)
            _by_mode(axes, x[known], y[known], modes[known])
        axes.ticklabel_format(useOffset=False)
        positive = known.any() and y[known].min() > 0
        if positive and (name == "error" or y[known].max() > _WIDE_HISTORY * y[known].min()):
            axes.set_yscale("log")
        if name == "error":
            axes.axhline(result.tolerance, color=RED, linestyle="--", linewidth=1, label="tolerance")
        label(axes, across or "step", _NAMES.get(name, name.replace("_", " ")))
    return figure


def _by_mode(axes: Axes, x: Array, y: Array, modes: Array) -> None:
    numbers = np.unique(modes)
    for number, colour in zip(numbers, mode_colours(len(numbers)), strict=True):
        own = modes == number
        axes.plot(x[own], y[own], color=colour, linewidth=1.2, marker="o", markersize=3, markevery=[-1])
        if len(numbers) <= _MOST_NUMBERS:
            end = (x[own][-1], y[own][-1])
            place = {"xytext": (0, -10), "textcoords": "offset points", "ha": "center"}
            axes.annotate(f"{number:.0f}", end, fontsize=FONT - 2, color=GREY, **place)  # type: ignore[arg-type]
    axes.margins(y=0.08)
