"""Section 4.2: Poisson's equation in the semicircle's modes, for manufactured solutions."""

import numpy as np

import galerkin
from pipelines import spectra
from pipelines.paper import pictures
from pipelines.paper.runs import relative, shortening
from pipelines.paper.section import Section, shortened, small

SAMPLES, PAPER = 10_000, 7e-3


def measure(runs):
    recipe, default = runs.both("semicircle")
    results = [galerkin.sample(basis, SAMPLES, envelope="y*(1-x^2-y^2)") for basis in (recipe, default)]
    exact = spectra.SEMICIRCLE_SAMPLE_ERRORS
    means = [*(result.mean for result in results), exact[15]]
    apart = relative(means[0], PAPER)
    verdict = "agrees with the paper" if apart < 0.15 else "**disagrees with the paper**"
    distance = abs(results[1].mean - exact[15]) / results[1].standard_error

    figure, (spread, ladder) = pictures.panels(2)
    edges = np.linspace(0, max(result.errors.max() for result in results), 60)
    for result, style, line in zip(results, (pictures.RECIPE, pictures.DEFAULT), ("-", ":"), strict=True):
        look = {"color": style["color"], "label": style["label"], "linestyle": line, "linewidth": 1.6}
        spread.hist(result.errors, edges, histtype="step", **look)
        ladder.semilogy(*zip(*result.by_modes.items(), strict=True), **look)
    spread.axvline(PAPER, label="the paper's mean", **pictures.PAPER)
    pictures.finish(spread, "relative squared error", "samples", "In 15 modes")
    ladder.plot(list(exact), list(exact.values()), "x", **pictures.TRUTH | {"label": "exact modes"})
    pictures.finish(ladder, "modes", "mean error", "In fewer modes")

    return Section(
        "4.2",
        "Galerkin solutions on the semicircle",
        f"""{SAMPLES:,} solutions T = D·Σ t_ij x^i y^j, with i + j ≤ 3 and each t_ij uniform on (0, 3), are
        recovered from their sources in 15 modes. The true value is what the exact modes give.""",
        [
            [
                "Mean of ∫(T − T̂)² / ∫T²",
                "7e-3",
                *(f"{1e3 * mean:.3f}e-3" for mean in means),
            ],
            ["Its standard error", "none", *(small(result.standard_error) for result in results), ""],
        ],
        [
            shortened(shortening("semicircle", recipe)),
            f"""Our run of the recipe {verdict}: its mean is {apart:.0%} from the paper's one digit. Inexact
            modes can land on either side of the exact ones' figure.""",
            f"""This error comes from stopping at 15 modes, so more accurate modes cannot remove it, and the
            summary leaves it out. The default is {distance:.1f} standard errors from the exact modes.""",
        ],
        "The histogram of the errors, and their mean against the number of modes",
    ), figure
