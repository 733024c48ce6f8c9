"""Section 7: two modes of the ten-dimensional cube."""

import numpy as np

from pipelines.paper import pictures
from pipelines.paper.runs import relative, shortening
from pipelines.paper.section import Score, Section, shortened, values

PAPER = (2.8e-2, 5.1e-2)


def measure(runs):
    recipe, default = runs.both("cube-10")
    truth, change = np.pi**2 * np.array([10, 13]), shortening("cube-10", recipe)
    found = np.column_stack([recipe.training_averages, default.eigenvalues])
    errors = relative(found, truth[:, None])
    scores = [Score(f"Error of λ_{i + 1}", PAPER[i], *errors[i], shortened=bool(change)) for i in range(2)]

    figure, (history, accuracy) = pictures.panels(2)
    pictures.training(history, recipe, truth)
    accuracy.plot([1, 2], PAPER, marker="x", label="the paper", **pictures.PAPER)
    accuracy.semilogy([1, 2], errors[:, 0], "o-", **pictures.RECIPE)
    accuracy.plot([1, 2], np.maximum(errors[:, 1], 1e-16), "o-", **pictures.DEFAULT)
    accuracy.set(xticks=[1, 2], xlim=(0.9, 2.1))
    pictures.finish(accuracy, "mode", "relative error", "Eigenvalues")

    return Section(
        "7",
        "The cube of 10 dimensions",
        """The eigenvalues are 10π² and 13π². The recipe is as above, with 5,000 points at each epoch and
        25,000 epochs for each mode. Gram-Schmidt uses those same points.""",
        [
            *(values(f"λ_{i + 1}", "a plot", *found[i], truth[i]) for i in range(2)),
            *(s.row() for s in scores),
        ],
        [
            shortened(change),
            *(f"Mode {i}. {score.verdict()}" for i, score in enumerate(scores, 1)),
            """The paper writes λ_1 for (d + 3)π². That is the second eigenvalue, and d modes share it, so the
            mode that the paper gives for it is one of many.""",
        ],
        "The recipe's training of both modes, and their errors",
        scores,
    ), figure
