"""Section 5.1: the vector Laplacian on the unit square, of one material and of two."""

import numpy as np

from pipelines import spectra
from pipelines.paper import pictures
from pipelines.paper.runs import relative, shortening
from pipelines.paper.section import Score, Section, shortened, small, values

PAPER = 19.738
PLACES = np.linspace(0, 1, 11)


def measure(runs):
    single, families = runs.both("vector_laplace"), runs.both("two_materials")
    exact, found = 2 * np.pi**2, [basis.eigenvalues[0] for basis in single]
    changes = shortening("vector_laplace", single[0]), shortening("two_materials", families[0])
    one = Score(
        "Error, one material", relative(PAPER, exact), *relative(found, exact), shortened=bool(changes[0])
    )
    truth = np.array([spectra.layered_square(lambda x, a=a: 1.5 + np.tanh(50 * (x - a)) / 2) for a in PLACES])
    curves = [family.eigenvalues_at(a=PLACES)[:, 0] for family in families]
    errors, columns = [relative(curve, truth) for curve in curves], np.column_stack([*curves, truth])
    two = Score(
        "Mean error, two materials", None, *map(np.mean, errors), floor=1e-10, shortened=bool(changes[1])
    )

    convex = (np.diff(truth, 2) >= 0).all()
    miss = f"""**The default misses its aim for two materials**, against our run of the recipe. Over a range
        of a parameter it stops at a tolerance of {small(families[1].tolerance)}, unless `--tol` asks for
        more."""

    figure, (left, right) = pictures.panels(2)
    pictures.family(left, right, *families, PLACES, truth)

    return Section(
        "5.1",
        "The vector Laplacian",
        f"""The unit square is fixed all round. With one material, λ_1 = 2π². With two, the coefficient rises
        from 1 to 2 at x = a, and one network learns every a in (0, 1). The mode is then X(x) sin πy, so the
        true values come from shooting an ordinary differential equation. The mean is over {len(PLACES)} even
        values of a.""",
        [
            values("λ_1, one material", str(PAPER), *found, exact),
            one.row(),
            *(
                values(f"λ_1, two materials, a = {PLACES[i]:g}", "a plot", *columns[i], style=".8g")
                for i in (0, len(PLACES) // 2, -1)
            ),
            two.row(),
        ],
        [
            shortened(changes[0], "The recipe for one material"),
            shortened(changes[1], "The recipe for two materials"),
            f"""One material. {one.verdict()} The paper's {PAPER} is below 2π², which no exactly integrated
            quotient can be. The sine envelope is the mode itself, so the network has only to learn a
            constant.""",
            f"""Two materials. The paper shows a match with finite elements in a plot, and gives no figure.
            Our run of its recipe is off by at most {errors[0].max():.2%}. It states no epochs; we take the
            5,000 of one material.""",
            "" if two.met else miss,
            "" if convex else "The paper calls λ_1 convex in a. The true curve is not quite.",
            """The paper's formula for the modulus lacks a term, and falls below E_0 on one side. We take E_0
            + (E_1 − E_0)(1 + tanh q(x − a))/2, which is what its text describes. It gives no q; we take 50.
            With any finite q, a = 0 and a = 1 are not quite single materials, so they do not give exactly 4π²
            and 2π².""",
            """The mode that the paper calls normalised has a squared norm of 2. Its eigenvalue is double, so
            that mode is one of many.""",
        ],
        "The first eigenvalue of two materials against the place of their interface, and its error",
        [one, two],
    ), figure
