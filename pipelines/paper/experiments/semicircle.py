"""Section 4.2: nine modes of the unit semicircle."""

import numpy as np
from scipy.special import jn_zeros, jv

from pipelines import spectra
from pipelines.paper import pictures
from pipelines.paper.runs import first_trained, gauss, mode_errors, polar, relative, shortening
from pipelines.paper.section import Score, Section, shortened, values

MODES = 9


def bessel_modes(points, count):
    """J_m(kr)·sin mθ, in the order of k: (mode, point)."""
    lowest = sorted((k, m) for m in range(1, count + 1) for k in jn_zeros(m, count))[:count]
    x, y = points.T
    return np.array([jv(m, k * np.hypot(x, y)) * np.sin(m * np.arctan2(y, x)) for k, m in lowest])


def measure(runs):
    recipe, default = runs.both("semicircle")
    truth, kept = spectra.semicircle(MODES), first_trained(recipe, MODES)
    (radii, across), (angles, around) = gauss(40), gauss(60, np.pi)
    points, weights = polar(radii, angles).reshape(-1, 2), np.outer(radii * across, around).ravel()
    exact = bessel_modes(points, MODES)
    found = recipe.eigenvalues[kept], default.eigenvalues[:MODES]
    errors = [relative(each, truth) for each in found]
    shapes = [
        mode_errors(each, exact, weights).max() for each in (recipe(points)[kept], default(points)[:MODES])
    ]
    change = shortening("semicircle", recipe)
    score = Score(
        f"Worst eigenvalue error, {MODES} modes", 1.5e-2, *map(np.max, errors), shortened=bool(change)
    )
    shape = Score("Worst ∫(û − u)²", 7e-5, *shapes, floor=0)

    figure, (modes, history, accuracy) = pictures.panels(3)
    grid = polar(np.linspace(1e-3, 0.999, 40), np.linspace(1e-3, np.pi - 1e-3, 80))
    pictures.gallery(modes, grid, recipe(grid.reshape(-1, 2))[kept], 3, "The recipe's modes")
    pictures.training(history, recipe, truth)
    pictures.errors_by_mode(accuracy, *errors, score.paper, "the paper's worst")
    pictures.finish(accuracy, "mode", "relative error", "Eigenvalues")

    return Section(
        "4.2",
        "The semicircle",
        f"""The modes are J_m(kr) sin mθ. The recipe has two layers of 10 sigmoid units, D = y(1 − x² − y²), a
        threshold of 25 and no penalty. These are the first {MODES} of the {len(recipe)} modes that the next
        experiment uses.""",
        [
            *(values(f"λ_{i + 1}", "none", found[0][i], found[1][i], truth[i]) for i in (0, MODES - 1)),
            score.row(),
            shape.row(),
        ],
        [
            shortened(change),
            f"Eigenvalues. {score.verdict()}",
            f"Modes. {shape.verdict()}",
            """The paper measures against 3,060 linear elements, whose λ_9 still moves by 0.2% on 4,153. Its
            figures therefore include the elements' own error.""",
            """The paper gives neither the grid nor the epochs. We take the 2,500 even points of its section
            5.1 and the epochs of its section 5.2.""",
        ],
        "The modes, the recipe's training, and each eigenvalue's error",
        [score],
    ), figure
