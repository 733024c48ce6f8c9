"""Section 4.1: the sines of the unit interval."""

import numpy as np

from pipelines import spectra
from pipelines.paper import pictures
from pipelines.paper.runs import first_trained, gauss, mode_errors, relative, shortening
from pipelines.paper.section import Score, Section, shortened, small, values

MODES = 14
SPURIOUS = 0.05  # a squared error that no longer passes for the true mode


def measure(runs):
    recipe, default = runs.both("interval")
    count, kept = len(recipe), first_trained(recipe, MODES)
    truth, (points, weights) = spectra.box([1], count), gauss(400)
    sines = np.sin(np.sqrt(truth)[:, None] * points)
    errors = [relative(basis.eigenvalues, truth) for basis in (recipe, default)]
    shapes = [mode_errors(basis(points), sines, weights) for basis in (recipe, default)]
    change = shortening("interval", recipe)
    score = Score(
        f"Mean eigenvalue error, {MODES} modes",
        4e-3,
        relative(recipe.eigenvalues[kept], truth[:MODES]).mean(),
        errors[1][:MODES].mean(),
        shortened=bool(change),
    )
    first_shapes = mode_errors(recipe(points)[kept], sines[:MODES], weights)
    shape = Score("Mean of ∫(û − u)²", 3e-4, first_shapes.mean(), shapes[1][:MODES].mean(), floor=0)
    good = [int(np.cumprod(each < SPURIOUS).sum()) for each in shapes]

    figure, (modes, history, accuracy) = pictures.panels(3)
    modes.plot(points, (recipe(points) * np.sign(recipe(points[20]))).T[:, :5], linewidth=1.1)
    pictures.finish(modes, "x", "u", "The recipe's first five modes")
    pictures.training(history, recipe, truth)
    pictures.errors_by_mode(accuracy, *errors, score.paper, "the paper's mean")
    pictures.finish(accuracy, "mode", "relative error", "Eigenvalues")

    if good[0] == count:
        beyond = f"**we do not see that**, as all {count} are right"
    else:
        beyond = f"ours first goes wrong at mode {good[0] + 1}"
    return Section(
        "4.1",
        "The interval",
        f"""The modes are √2 sin iπx. The recipe has one layer of 20 tanh units, 250 even points and a
        threshold of 300. We run it to {count} modes and score the first {MODES} that it trained.""",
        [
            values(
                f"λ_{MODES}",
                "none",
                recipe.eigenvalues[kept[-1]],
                default.eigenvalues[MODES - 1],
                truth[MODES - 1],
            ),
            score.row(),
            shape.row(),
            [f"Modes before the first wrong one, of {count}", str(MODES), *map(str, good), ""],
        ],
        [
            shortened(change),
            f"Eigenvalues. {score.verdict()}",
            f"Modes. {shape.verdict()}",
            f"""The paper's runs turn spurious after mode {MODES}; {beyond}. A mode counts as wrong once ∫(û −
            u)² passes {SPURIOUS}. The recipe's worst eigenvalue error past mode {MODES} is
            {small(errors[0][MODES:].max())}.""",
            """The paper gives neither the weight of its penalty on the norm nor the epochs. We take β = 1,
            and the 5000 + 1000i epochs of its section 5.2.""",
        ],
        "The first modes, the recipe's training, and each eigenvalue's error",
        [score],
    ), figure
