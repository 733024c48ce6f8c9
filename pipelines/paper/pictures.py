"""The look of the page's pictures, in which the paper, its recipe and our default each keep one colour."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

PAPER = {"color": "#777777", "linestyle": "--", "linewidth": 1}
RECIPE = {"color": "#d95f02", "label": "recipe", "linewidth": 1.3, "markersize": 4}
DEFAULT = {"color": "#2166ac", "label": "default", "linewidth": 1.3, "markersize": 4}
TRUTH = {"color": "#222222", "label": "true", "linewidth": 0.8, "markersize": 5}


def panels(count):
    figure = Figure((9.6, 3.1), dpi=110, layout="constrained")
    figure.get_layout_engine().set(w_pad=0.1)
    return figure, figure.subplots(1, count)


def finish(axes, x, y, title=""):
    axes.set_xlabel(x, fontsize=9)
    axes.set_ylabel(y, fontsize=9)
    axes.set_title(title, fontsize=10)
    axes.tick_params(which="both", labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#ebebeb", linewidth=0.6)
    axes.set_axisbelow(True)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, frameon=False)


def errors_by_mode(axes, recipe, default, paper, label):
    modes = np.arange(1, len(recipe) + 1)
    axes.semilogy(modes, recipe, "o-", **RECIPE)
    axes.semilogy(modes, np.maximum(default, 1e-16), "o-", **DEFAULT)
    axes.axhline(paper, label=label, **PAPER)
    axes.xaxis.get_major_locator().set_params(integer=True)


def training(axes, basis, truth):
    """The quotient of each mode in turn, and the true eigenvalue under it."""
    history = basis.history
    epochs = history.get("epoch", np.arange(len(history["mode"]))) / 1000
    for index, value in enumerate(truth):
        own, label = history["mode"] == index + 1, {"label": None} if index else {}
        axes.plot(epochs[own], history["eigenvalue"][own], **RECIPE | {"linewidth": 0.8} | label)
        axes.plot(epochs[own][[0, -1]], [value, value], **TRUTH | label)
    axes.set_ylim(0, 1.5 * truth[-1])
    finish(axes, "thousands of epochs", "quotient", "Training by the recipe")


def family(curves, errors, recipe, default, places, truth):
    """The first eigenvalue against the parameter a, and its error at the places where the truth is known."""
    fine = np.linspace(0, 1, 201)
    for result, style, line in ((recipe, RECIPE, "-"), (default, DEFAULT, "--")):
        curves.plot(fine, result.eigenvalues_at(a=fine)[:, 0], line, **style)
        errors.semilogy(places, np.abs(result.eigenvalues_at(a=places)[:, 0] / truth - 1), "o-", **style)
    curves.plot(places, truth, "x", **TRUTH)
    finish(curves, "interface a", "λ", "First eigenvalue")
    finish(errors, "interface a", "relative error", "Its error")


def gallery(axes, grid, modes, columns, title):
    """Filled contours of modes (mode, point), side by side. `grid` is the points as (row, column, axis)."""
    steps = 1.12 * np.ptp(grid, axis=(0, 1)) * [1, -1]
    for index, mode in enumerate(modes):
        x, y = np.moveaxis(grid + steps * divmod(index, columns)[::-1], -1, 0)
        levels = np.abs(mode).max() * np.linspace(-1.001, 1.001, 16)
        axes.contourf(x, y, mode.reshape(x.shape), levels, cmap="RdBu_r")
        for edge in (
            np.s_[0],
            np.s_[-1],
            *([] if np.allclose(x[:, 0], x[:, -1]) else [np.s_[:, 0], np.s_[:, -1]]),
        ):
            axes.plot(x[edge], y[edge], color=PAPER["color"], linewidth=0.5)
    axes.set_aspect("equal")
    axes.margins(0.01)
    axes.set_axis_off()
    axes.set_title(title, fontsize=10)


def save(figure, path):
    """With a palette, which makes the file a third of the size."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(255, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)
