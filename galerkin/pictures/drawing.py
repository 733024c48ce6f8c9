"""Draws a `Solution`, a `Response`, an `Ensemble` and a `Statistics`, whose `plot` methods call it."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullFormatter

from basisgen import InputError
from basisgen.kernel import (
    BLUE,
    FONT,
    INK,
    RED,
    Array,
    Graph,
    Points,
    Stress,
    is_elastic,
    label,
    new_figure,
    save_figure,
    typeset,
    view_of,
    von_mises,
    written,
)
from galerkin.stresses import TRUSTED, coarse_rule

ERROR = r"$\int|T-\hat{T}|^2\ /\ \int|T|^2$"
TAIL = 5e-4  # of the samples at each end, which a histogram leaves out
HISTOGRAMS = 2  # probes that are drawn, at most
ROUNDING = 1e-14  # of the largest coefficient: smaller ones are not drawn
COLOURED = 0.998  # of the body: where the peak stress is not to be trusted, the colours span this much
QUIET = 1e-3  # of a probe's largest amplitude: a component that stays below is not drawn


@dataclass(frozen=True, eq=False)
class _WithStress:
    """Two functions: the displacement, and its von Mises stress in every component."""

    stress: Stress

    @property
    def components(self) -> int:
        return self.stress.displacement.components

    def __len__(self) -> int:
        return 2

    def at(self, points: Points) -> tuple[Array, Array]:
        values, gradients = self.stress.displacement.at(points)
        sizes = von_mises(Stress.tensors(self.stress.at(points)[0]))
        return np.concatenate([values, np.broadcast_to(sizes, values.shape)]), gradients.repeat(2, axis=0)


def draw_solution(solution: Any, path: str | os.PathLike[str] | None) -> Figure:
    count, settings = len(solution.coefficients), solution.settings
    elastic = is_elastic(solution._model.problem)
    view = view_of(solution._model, _WithStress(solution._stress) if elastic else solution._field, count)
    widths = (*[width := _width(view)] * (1 + elastic), 3.2)
    panel = ((sum(widths) + 0.9 * len(widths) - 0.1) / len(widths), 3.1)
    figure, (left, *middle, right) = new_figure(1, len(widths), panel, width_ratios=widths)
    name = "$u$" if solution._field.components == 1 else "$|u|$"
    _field(left, view, view.values[0], width, "$w$" if solution._model.problem.operator.bends else name)
    if elastic:
        _draw_stress(middle[0], solution, view, width)
    space = " " if width > 2.4 else "\n"
    when = f"{space}at $t = {typeset(settings['time'])}$" if "time" in settings else ""
    when += f"{space}at {settings['hertz']:.5g} Hz" if "hertz" in settings else ""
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


def draw_ensemble(ensemble: Any, path: str | os.PathLike[str] | None) -> Figure:
    if ensemble.failed == ensemble.samples:
        raise InputError("No sample has a solution, so there is nothing to draw.")
    view = view_of(ensemble._model, ensemble._field, ensemble.modes)
    vector = view.values.shape[1] > 1  # a plate's view shows its deflection alone
    inside = [number for number, each in enumerate(ensemble.probes) if np.isfinite(each["mean"]).all()]
    widths = [width := _width(view), width, *[2.2] * len(shown := inside[:HISTOGRAMS])]
    figure, panels = new_figure(1, len(widths), (float(np.mean(widths)) + 0.8, 3.1), width_ratios=widths)
    mean, deviation = view.values[0], np.linalg.norm(view.values[1], axis=0)[None]
    _field(panels[0], view, mean, width, "length of the mean of $u$" if vector else "mean of $u$")
    name = r"root mean square of $|u-\bar{u}|$" if vector else "deviation of $u$"
    _field(panels[1], view, deviation, width, name)
    count = f"{ensemble.samples - ensemble.failed:,}" + f" of {ensemble.samples:,}" * bool(ensemble.failed)
    titles = (f"Mean of {count} samples", "Standard deviation")
    for axes, title, error in zip(panels, titles, (ensemble.error, ensemble.std_error), strict=False):
        known = "" if error is None else f"\ntruncation error ${typeset(error, 2)}$"
        axes.set_title(title + known, fontsize=FONT + 1)
    for axes, number in zip(panels[2:], shown, strict=True):
        values = ensemble._probed.reshape(len(ensemble._probed), len(ensemble.probes), -1)[:, number]
        values = np.linalg.norm(values, axis=1) if vector else values[:, 0]
        values = values[np.isfinite(values)]
        low, high = np.quantile(values, [TAIL, 1 - TAIL])
        margin = max(0.02 * (high - low), 1e-6 * abs(high))
        bins = int(np.clip(np.sqrt(len(values)), 5, 60))
        axes.hist(
            values, bins, range=(low - margin, high + margin), histtype="stepfilled", color=BLUE, alpha=0.75
        )
        axes.axvline(
            values.mean(), ymax=0.85, color=RED, linewidth=1, label=f"mean ${typeset(values.mean(), 3)}$"
        )
        axes.margins(y=0.2)
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
        place = ", ".join(f"{x:g}" for x in ensemble.probes[number]["point"])
        label(axes, "$|u|$" if vector else "$u$", "samples", f"At ({place})", legend="upper right")
    return _saved(figure, path)


def _width(view: Any) -> float:
    """Of its panel, in inches."""
    return 4.0 if isinstance(view, Graph) else float(np.clip(2.7 / view.aspect, 1.2, 4))


def _field(axes: Axes, view: Any, values: Array, width: float, name: str, extend: str = "neither") -> None:
    if (scale := view.draw(axes, values, centred=False)) is not None:
        bar = axes.figure.colorbar(
            scale, ax=axes, shrink=0.8, pad=0.12 / width, fraction=0.4 / width, extend=extend
        )
        axes.set_anchor("C")
        bar.set_label(name, fontsize=FONT)
        bar.ax.tick_params(labelsize=FONT - 1)
        bar.ax.yaxis.get_offset_text().set_fontsize(FONT - 1)


def _draw_stress(axes: Axes, solution: Any, view: Any, width: float) -> None:
    """On the deformed part. An infinite corner would leave all the rest in one colour, so it is capped."""
    (_, peak, error), sizes, stress = solution._peak, view.values[1, :1], solution._stress
    if capped := error > TRUSTED and not isinstance(view, Graph):
        inside = von_mises(Stress.tensors(stress.at(rule := coarse_rule(stress))[0][0]))
        sizes = sizes.clip(max=np.quantile(inside, COLOURED, weights=rule.weights, method="inverted_cdf"))
    shape = sizes if isinstance(view, Graph) else view.values[0]
    _field(axes, replace(view, tint=sizes), shape, width, "von Mises", "max" if capped else "neither")
    verdict = "unchecked" if np.isnan(error) else "not converged" if error > TRUSTED else "within 1%"
    axes.set_title(f"Von Mises stress\npeak ${typeset(peak, 3)}$, {verdict}", fontsize=FONT + 1)


def draw_response(response: Any, path: str | os.PathLike[str] | None) -> Figure:
    problem, hertz = response._model.problem, response.hertz
    figure, panels = new_figure(2 + is_elastic(problem), 1, (7.0, 2.2), sharex=True)
    names = ["w"] if problem.operator.bends else "123" if "component_axes" in response.settings else "xyz"
    marker = "o" if len(hertz) == 1 else ""
    for probe, (point, values) in enumerate(
        zip(response.points, np.atleast_3d(response.values), strict=True)
    ):
        moved = problem.operator.displacement(values.T)
        own: dict[str, Any] = {"color": f"C{probe}", "linewidth": 1.1, "marker": marker}
        for curve, name, line in zip(moved, names, ("-", "--", ":"), strict=False):
            if np.abs(curve).max() > QUIET * np.abs(moved).max():
                text = written(point) + (f", {name}" if values.shape[1] > 1 else "")
                panels[0].semilogy(hertz, np.abs(curve), linestyle=line, label=text, **own)
                lag = (np.degrees(np.angle(curve)) - 45) % 360 - 315  # neither 0 nor −180 is at the wrap
                lag[1:][np.abs(np.diff(lag)) > 270] = np.nan  # and no line crosses it
                panels[1].plot(hertz, lag, linestyle=line, **own)
        if len(panels) > 2 and (response.von_mises[probe] > 0).any():
            doubtful = response.stress_error is not None and response.stress_error[probe].max() > TRUSTED
            text = (
                f"{written(point)}: error up to {response.stress_error[probe].max():.0%}" if doubtful else ""
            )
            panels[2].semilogy(hertz, response.von_mises[probe], label=text, **own)
    panels[1].set(yticks=range(-270, 1, 90), ylim=(-320, 50))
    title = f"Response with {100 * response.settings['damping']:g}% damping"
    for axes, name in zip(panels, ("amplitude", "phase, degrees", "von Mises stress"), strict=False):
        for natural in response.resonances:
            axes.axvline(natural, color=INK, linewidth=0.4, alpha=0.4)
        label(axes, "frequency, Hz" if axes is panels[-1] else "", name, title if axes is panels[0] else "")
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
