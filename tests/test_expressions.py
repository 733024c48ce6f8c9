import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch

from basisgen.expressions import Expression, parse_vector
from basisgen.expressions.syntax import ARITIES
from basisgen.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*x^2", 19),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("2**-1 + 1/2", 1),
        ("cos(pi) + Abs(-x) + ln(1)", 2),
        ("max(1, x, 2) - min(x, 5)", 0),
        ("(x > 2) + (x >= 3) - (x != 3)", 2),
        ("(1 < x < 2) + 2*(1 < x < 4)", 2),
        ("(x > 1 and x < 2) + 2*(x > 1 or x < 2) + 4*(not x)", 2),
        ("where(x < 0, sqrt(-x), 7) + (1 if x else 2)", 8),
        ("step(x) + heaviside(-x) + step(0)", 1.5),
        ("atan2(x, 0)", np.pi / 2),
        ("9^9^9", np.inf),
        ("1/(x - 3)", np.inf),
        ("(-x)^0.5", np.nan),
        (" 1 +\n x ", 4),
        ("+".join(["x"] * 1500), 4500),
        (2.5, 2.5),
    ],
    ids=lambda value: str(value)[:30],
)
def test_values(text, value):
    np.testing.assert_allclose(Expression(text)({"x": np.array([3])}), [value])
    np.testing.assert_allclose(Expression(text)({"x": torch.tensor([3.0], dtype=torch.float64)}), [value])


@pytest.mark.parametrize(
    "text",
    [
        *["", "2x", "x +", "x.real", "x[0]", "'a'", "open(x)", "lambda: 1", "1j", "1e999", "x & 1", "1,5"],
        *["sin(x, 1)", "sin(x=1)", "sin(*x)", "x # y", "x\0", "True", "9" * 5000, None, float("nan")],
        *[
            "(" * 500 + "x" + ")" * 500,
            "-" * 50_000 + "x",
            "x" + "^x" * 20_000,
            "0<(" * 50 + "x" + ")<1" * 50,
        ],
    ],
    ids=lambda text: repr(text)[:20],
)
def test_refusals_are_short(text):
    with pytest.raises(InputError) as refusal:
        Expression(text)
    assert len(str(refusal.value)) < 400


def test_the_result_is_a_new_array_of_the_common_shape():
    x = np.zeros((2, 1))
    assert Expression(1)({"x": x, "y": np.zeros(3)}).shape == (2, 3)
    assert not np.shares_memory(Expression("x")({"x": x}), x)


def test_names_and_substitution():
    expression = Expression("a^2 + 1e3*e3 + aa*sin(pi*x)")
    assert expression.names == {"a", "aa", "e3", "x"}
    with pytest.raises(InputError, match=r"'aa', 'e3' in --source.*x, a, pi"):
        expression.require(["x", "a"], "--source")
    assert expression.substitute({"a": -2, "e3": 1, "aa": "x + 1", "sin": 0})({"x": 0.5}) == 1005.5
    assert pickle.loads(pickle.dumps(expression)) == expression


CALLS = [
    f"{name}({', '.join(['x*y', 'y - x', 'x^2'][:arity])})"
    for name, arity in ARITIES.items()
    if name != "acosh"
]
BRACKETS = ["y/(-x*y) - (x - (y - x^2))", "1/(x/(x*-2)*x)", "-(x + y)*-(1 - x)^3", "(-2)^2*x - (0 - x - y)^2"]


@pytest.mark.parametrize(
    "text", [*CALLS, *BRACKETS, "acosh(2 + x)", "2^x/(1/3 + x)^2", "-x^-2*(x > 0.3)", "x^x - 1/x/y"]
)
def test_derivatives_match_autograd(text):
    x = torch.tensor([0.2, 0.45, 0.7], dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad((Expression(text)({"x": x, "y": 0.8}) + 0 * x).sum(), x)
    found = Expression(text).derivative("x")({"x": x.detach().numpy(), "y": 0.8})
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_derivatives_are_finite_where_they_exist():
    assert Expression("(-2*x*y)^2").derivative("x").derivative("x")({"x": 0, "y": 1}) == 8
    assert Expression("where(x > 0, sqrt(x), 3*x)").derivative("x")({"x": -1}) == 3
    assert Expression("((((x + x)^99)^99)^99)^99").derivative("x")({"x": 0.1}) == 0
    assert not np.isfinite(Expression("x*9^9^9").derivative("x")({"x": 1}))


@pytest.mark.parametrize("text", ["0, max(-1, -2)", "(0, -1)", "[0,-1]", "(0), (-1)", (0, "-1")])
def test_vectors(text):
    assert [component({}) for component in parse_vector(text)] == [0, -1]


def test_a_scalar_is_a_vector_of_one():
    assert [component({}) for component in parse_vector("(1 + 1)*min(2, 3)")] == [4]


def test_evaluation_loads_neither_torch_nor_sympy():
    script = (
        "import sys; from basisgen.expressions import Expression; "
        "Expression('sin(x)')({'x': 1});"
        "assert not {'torch', 'sympy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
