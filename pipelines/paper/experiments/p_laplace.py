"""Section 6: the first eigenvalue of the 5-Laplacian on the unit square."""

import numpy as np

import basisgen
from pipelines.paper import pictures
from pipelines.paper.runs import relative, shortening
from pipelines.paper.section import Section, shortened, small, values


def measure(runs):
    (network, default), series = runs.both("p5_mlp"), runs.recipe("p5_sine_series")
    found = [basis.eigenvalues[0] for basis in (network, series, default)]
    report = basisgen.verify(default).summary()
    reference, doubt = report["references"][0], report["reference_errors"][0]
    errors = relative(found, reference)

    figure, (whole, end) = pictures.panels(2)
    for axes in (whole, end):
        for basis, style in (
            (series, {"label": "100 sines", "color": "#1b7837"}),
            (network, {"label": "84 weights"}),
        ):
            epochs, quotients = basis.history["epoch"] / 1000, basis.history["eigenvalue"]
            axes.plot(epochs, quotients, **pictures.RECIPE | {"linewidth": 0.8} | style)
        axes.axhline(found[2], **pictures.DEFAULT)
    whole.set_yscale("log")
    end.set_ylim(reference + np.array([-0.3, 4]) * (max(found) - reference))
    pictures.finish(whole, "thousands of epochs", "quotient", "Training by the recipes")
    pictures.finish(end, "thousands of epochs", "quotient", "Close up")

    if found[0] < found[1]:
        verdict = "Our run agrees with the paper: the network ends lower than the sines"
    else:
        verdict = "**Our run disagrees with the paper:** the sines end lower than the network"
    standing = "lower than both" if found[2] < min(found[:2]) else "**not the lowest of the three**"
    return Section(
        "6",
        "The p-Laplacian",
        f"""With p = 5 on the unit square, a network of 84 weights and a series of 100 sines each get 30,000
        epochs on 5,625 even points. No exact value is known, but every quotient is an upper bound, so lower
        is better. In the truth's place stand the finite elements of `basisgen verify`, whose own estimated
        error is {small(doubt)}.""",
        [
            values("λ_1, network", "the lower", found[0], found[2], f"about {reference:.4g}", style=".6g"),
            values("λ_1, sines", "the higher", found[1], "", "", style=".6g"),
            ["Distance from the elements, network", "none", small(errors[0]), small(errors[2]), ""],
            ["Distance from the elements, sines", "none", small(errors[1]), "", ""],
        ],
        [
            shortened(shortening("p5_mlp", network), "The network's recipe"),
            shortened(shortening("p5_sine_series", series), "The sines' recipe"),
            f"{verdict}, by {relative(max(found[:2]), min(found[:2])):.2%}. The default is {standing}.",
            "The paper prints no eigenvalue here, so the summary leaves this experiment out.",
        ],
        "The quotients of the network and the sines during training",
    ), figure
