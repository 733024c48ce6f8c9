"""Section 5.1: the clamped plate of two materials, with a random interface."""

import numpy as np

from pipelines import spectra
from pipelines.paper import pictures
from pipelines.paper.runs import relative, shortening
from pipelines.paper.section import Score, Section, shortened, small, values

MEAN, DEVIATION = 29.42, 14.25  # the paper's
SAMPLES = 2**14


def measure(runs):
    families = runs.both("plate")
    places, truth = np.transpose(list(spectra.TWO_MATERIAL_PLATE.items()))
    curves = [family.eigenvalues_at(a=places)[:, 0] for family in families]
    statistics = [family.stats(SAMPLES) for family in families]
    means, deviations = [each.mean[0] for each in statistics], [each.std[0] for each in statistics]
    mean, deviation = spectra.TWO_MATERIAL_MOMENTS
    change = shortening("plate", families[0])
    errors = [relative(curve, truth).mean() for curve in curves]
    score = Score("Mean error over a", 1.4e-2, *errors, aim=10, floor=1e-6, shortened=bool(change))
    middle = [curves[0][2], curves[1][2], truth[2]]

    figure, (left, right) = pictures.panels(2)
    right.axhline(score.paper, label="the paper's mean", **pictures.PAPER)
    pictures.family(left, right, *families, places, truth)

    return Section(
        "5.1",
        "The plate of two materials",
        f"""A clamped unit square in plane stress has ν = 0.25, and a modulus that rises from 1 to 5 at x = a.
        The place a is uniform on (0, 1). The true values are from NGSolve at order 6. The error is a mean
        over their {len(places)} values of a, and the true moments are good to about 3e-4.""",
        [
            values("Mean of λ_1", str(MEAN), *means, f"{mean:.2f}", style=".3f"),
            values("Its standard deviation", str(DEVIATION), *deviations, f"{deviation:.2f}", style=".3f"),
            values(f"λ_1 at a = {places[2]:g}", "a plot", *middle, style=".5f"),
            values("The same in hertz, √λ / 2π", "none", *(np.sqrt(middle) / (2 * np.pi)), style=".6f"),
            score.row(),
        ],
        [
            shortened(change),
            f"{score.verdict()} The paper's error is against linear elements, at 10 values of a.",
            f"Over every a, the default's estimate of its own worst error is {small(families[1].errors[0])}.",
            f"""The paper's mean is {relative(MEAN, mean):.1%} from the true one, and that of our run of its
            recipe {relative(means[0], mean):.1%}. The truth is for q = 50, and the paper's q is unknown, so
            the two problems may differ a little.""",
            """As printed, the paper's modulus would be −1 on one side; we mend it as above. What it calls the
            natural frequency is λ = ω².""",
            """The paper states no network, rate or epochs for the plate. We take those of the vector
            Laplacian.""",
        ],
        "The plate's first eigenvalue against the place of the interface, and its error",
        [score],
    ), figure
