"""Section 5.2: one network for two annuli."""

import numpy as np

from pipelines import spectra
from pipelines.paper import pictures
from pipelines.paper.runs import polar, relative, shortening
from pipelines.paper.section import Score, Section, shortened, values

RADII = (0.25, 0.5)


def measure(runs):
    recipe, default = runs.both("annulus")
    truth = np.array([spectra.annulus(a, len(recipe)) for a in RADII])
    found = [family.eigenvalues_at(a=RADII) for family in (recipe, default)]
    errors = [relative(each, truth) for each in found]
    change = shortening("annulus", recipe)
    score = Score(
        f"Mean eigenvalue error, {len(recipe)} modes", 3e-3, *map(np.mean, errors), shortened=bool(change)
    )

    figure, (*galleries, accuracy) = pictures.panels(3)
    for axes, a in zip(galleries, RADII, strict=True):
        grid = polar(np.linspace(a + 1e-3, 0.999, 25), np.linspace(0, 2 * np.pi, 100))
        pictures.gallery(axes, grid, recipe.at(a=a)(grid.reshape(-1, 2)), 3, f"The recipe's modes, a = {a}")
    pictures.errors_by_mode(
        accuracy, *(each.mean(axis=0) for each in errors), score.paper, "the paper's mean"
    )
    pictures.finish(accuracy, "mode", "relative error", "Eigenvalues, mean of both")

    return Section(
        "5.2",
        "Two annuli",
        """The outer radius is 1, and the inner radius a is 1/4 or 1/2. The true eigenvalues are from the
        zeros of cross products of Bessel functions. The recipe has D = (1 − r²)(a² − r²), a rate of 0.01 and
        a threshold of 200.""",
        [
            *(
                values(f"λ_{i + 1} at a = {a}", "a plot", found[0][j, i], found[1][j, i], truth[j, i])
                for j, a in enumerate(RADII)
                for i in (0, len(recipe) - 1)
            ),
            score.row(),
        ],
        [
            shortened(change),
            f"{score.verdict()} The paper's error is against finite elements.",
            """The paper states no network here; we take the two layers of 15 units of its section 5.1. A
            Gauss rule stands for its polar grid.""",
            """The paper says that the modes of a pair differ by a turn of 45°. For m waves round the ring the
            turn is 90°/m, which is 45° only for m = 2.""",
        ],
        "The modes of both annuli, and each eigenvalue's error",
        [score],
    ), figure
