from functools import reduce

import numpy as np
import pytest

from basisgen.expressions import Expression
from basisgen.solvers.box.envelope import Envelope
from basisgen.solvers.box.job import BoxProblem
from basisgen.solvers.box.products import separate
from basisgen.solvers.box.region import Box
from basisgen.solvers.box.separable.operator import Inseparable, Operator

BOX = Box(3, (0.1, 1.0))


def operator(text, box=BOX):
    return Operator.of(BoxProblem(box, Expression(text), Envelope(box)))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("3", 1),
        ("x*(1-x^4)*y*(1-y^4)*x3*(1-z^4)", 1),
        ("(x - y)^2 + z", 4),
        ("exp(-2*((x-0.5)^2 + y^2 + sin(z)) + 1)", 1),
        ("2^(x + y)", 1),
        ("cos(x + 2*y - z)", 4),
        ("sinh(x - y)", 2),
        ("(x + y) / (1 + z^2) / 4", 2),
        ("1 / (x*y)^2 + abs(-x*z)", 2),
        ("5*(x > 0.3 and y < 0.6 and z > 0.2)", 1),
        ("y if x > 0.5 else -z", 3),
        ("x*y - y*x + z", 1),
    ],
)
def test_products_add_up_to_the_formula(text, count):
    terms = separate(Expression(text), BOX.axes)
    points = np.random.default_rng(0).uniform(-1, 1, (50, 3))
    user = BOX.to_user(points)
    total = sum(
        scale * np.prod([Expression(f)({"x": user[:, axis]}) for axis, f in factors.items()], axis=0)
        for scale, factors in terms
    )
    assert len(terms) == count
    np.testing.assert_allclose(total, BOX.evaluate(Expression(text), points), atol=1e-13)


@pytest.mark.parametrize("text", ["sqrt(x^2+y^2)", "exp(x*y)", "1/(x+y)", "x > y", "x^y", "(x+y+z)^1000"])
def test_entangled_formulas_are_recognised(text):
    assert separate(Expression(text), BOX.axes) is None


def test_an_expansion_that_cancels_is_not_trusted():
    with pytest.raises(Inseparable, match="loses its accuracy"):
        operator("(x - y)^8", Box(2, (1000, 1001)))


def test_links_multiply_out_to_the_potential_with_few_states():
    box = Box(12, (-1.0, 1.0))
    text = f"({'+'.join(box.axes)})^2 + 1e-9*x1*sin(x12)"
    found, point = operator(text, box), np.random.default_rng(0).uniform(-1, 1, (1, 12))
    matrices = [
        np.einsum("sot,o->st", links, [1, 0, *(Expression(f)({"x": x}) for f in factors)])
        for links, factors, x in zip(found.links, found.factors, point[0], strict=True)
    ]
    assert reduce(np.matmul, matrices).item() == pytest.approx(
        box.evaluate(Expression(text), point)[0], 1e-12
    )
    assert max(len(links) for links in found.links) == 4
