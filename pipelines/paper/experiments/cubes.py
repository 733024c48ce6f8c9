"""Section 7: the first eigenvalue of the unit cube in 1 to 9 dimensions."""

import numpy as np

from pipelines.paper import pictures
from pipelines.paper.runs import relative, shortening
from pipelines.paper.section import COLUMNS, Score, Section, shortened, small, times

PAPER = (0.006, 0.010, 0.016, 0.018, 0.017, 0.020, 0.021, 0.023, 0.024)


def measure(runs):
    figure, (history, accuracy) = pictures.panels(2)
    scores, rows, changes, independent = [], [], [], []
    for d, paper in enumerate(PAPER, 1):
        (recipe, default), truth = runs.both(f"cube-{d}"), d * np.pi**2
        found = recipe.training_averages[0], default.eigenvalues[0]
        change = shortening(f"cube-{d}", recipe)
        scores.append(Score(f"Error, d = {d}", paper, *relative(found, truth), shortened=bool(change)))
        independent.append(relative(recipe.eigenvalues[0], truth))
        rows.append(
            [*scores[-1].row()[:-1], f"{truth:.6f}", f"{found[0]:.4f}", f"{recipe.settings['epochs']:,}"]
        )
        changes.append(change)
        quotients = recipe.history["eigenvalue"]
        label = {"label": None} if d > 1 else {}
        history.plot(quotients, **pictures.RECIPE | {"linewidth": 0.4} | label)
        history.plot([0, len(quotients)], [truth, truth], **pictures.TRUTH | label)
    history.set_ylim(0, 125)
    pictures.finish(history, "epoch", "quotient", "Training by the recipe, d = 1 to 9")
    dimensions = np.arange(1, len(PAPER) + 1)
    accuracy.semilogy(dimensions, PAPER, label="the paper", **pictures.PAPER)
    accuracy.plot(dimensions, [score.recipe for score in scores], "o-", **pictures.RECIPE)
    accuracy.plot(dimensions, [max(score.default, 1e-16) for score in scores], "o-", **pictures.DEFAULT)
    pictures.finish(accuracy, "dimension", "relative error", "First eigenvalue")

    findings = []
    for agreement, words in (
        ("agrees", "Our run of the recipe agrees with the paper for d = {}."),
        (
            "better",
            "**Our run of the recipe disagrees with the paper** for d = {}: its error is {} times smaller.",
        ),
        (
            "worse",
            "**Our run of the recipe disagrees with the paper** for d = {}: its error is {} times larger.",
        ),
    ):
        if chosen := {d: s for d, s in enumerate(scores, 1) if s.agreement == agreement}:
            ratios = sorted(max(s.recipe / s.paper, s.paper / s.recipe) for s in chosen.values())
            span = " to ".join(dict.fromkeys(map(times, (ratios[0], ratios[-1]))))
            findings.append(words.format(", ".join(map(str, chosen)), span))
    cut = [d for d, change in enumerate(changes, 1) if change]
    change = cut and f"the table has the epochs that ran. For d = {cut[-1]}, {changes[cut[-1] - 1]}"

    return Section(
        "7",
        "Cubes of 1 to 9 dimensions",
        """The first eigenvalue is dπ². The recipe has two layers of 6 units, D = Π x_i(1 − x_i⁴), 2000d −
        1000 new random points at each epoch, and 3500 + 1500d epochs. Its estimate is the mean quotient of
        the last 5,000 of them. The default on a box is `separable`, which samples nothing. A cube's mode is
        itself a product, which suits it; see [boxes](boxes.md) for harder cases, and for `monte-carlo` with
        its own defaults.""",
        rows,
        [
            shortened(change, f"For d = {', '.join(map(str, cut))}, the recipe"),
            *findings,
            f"""A mean of noisy quotients can be close by luck. On a new sample, the errors of the recipe's
            final networks run from {small(min(independent))} to {small(max(independent))}.""",
        ],
        "The recipe's training in each dimension, and the errors",
        scores,
        ("", *COLUMNS[:-1], "True λ_1", "The recipe's λ_1", "Its epochs"),
    ), figure
