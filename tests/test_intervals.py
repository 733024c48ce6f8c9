"""Interval bounds enclose every value that a formula takes."""

import numpy as np
import pytest

from basisgen.expressions import Expression
from basisgen.expressions.intervals import enclose
from basisgen.expressions.syntax import ARITIES, COMPARISONS

OPERATIONS = [
    *(f"{name}({', '.join('xyz'[:arity])})" for name, arity in ARITIES.items()),
    *(f"x {symbol} y" for symbol in (*"+-*/", *COMPARISONS)),
    *(f"x^{power}" for power in (0, 2, 3, -1, -2, 0.5, -1.5)),
    "-x",
    "2^x",
    "x^floor(y)",
    "mod(x, -0.7)",
    "where(x > 0 and not y > 1, 1/z, z)",
    "exp(-(x^2 + y^2)/0.01) * sin(9*z) / (1 + abs(x*y))",
]


@pytest.mark.parametrize("text", OPERATIONS)
def test_bounds_enclose_sampled_values(text):
    rng, formula = np.random.default_rng(0), Expression(text)
    ends = rng.standard_normal((3, 1, 600)) * 3 + rng.standard_normal((3, 2, 600)) * 10 ** rng.uniform(
        -3, 1, 600
    )
    ends = np.sort(np.where(rng.random(ends.shape) < 0.3, ends.round(), ends), axis=1) + 0.0
    shares = rng.uniform(-0.1, 1.1, (3, 100, 600)).clip(0, 1)
    points = ((1 - shares) * ends[:, :1] + shares * ends[:, 1:]).clip(ends[:, :1], ends[:, 1:])
    values = formula(dict(zip("xyz", points, strict=True)))
    low, high = enclose(formula.program, {name: tuple(each) for name, each in zip("xyz", ends, strict=True)})
    slack = 1e-12 * (1 + np.abs(values))
    with np.errstate(invalid="ignore"):
        assert (~np.isfinite(values) | (values >= low - slack) & (values <= high + slack)).all()


@pytest.mark.parametrize(
    ("text", "bounds"),
    [
        ("x^2", (0, 4)),
        ("cos(x)", (np.cos(2), 1)),
        ("sqrt(x)", (0, 2**0.5)),
        ("x < 3", (1, 1)),
        ("1/x^2", (0.25, np.inf)),
    ],
)
def test_a_variable_that_occurs_once_has_sharp_bounds(text, bounds):
    assert enclose(Expression(text).program, {"x": (-1.0, 2.0)}) == pytest.approx(bounds)
