import numpy as np
import pytest

import basisgen
from basisgen import BasisWarning


def check(basis, true, tolerance=1e-6):
    """Converged, right, and not more hopeful than it may be. The references are good to about 1e-8."""
    errors = np.abs(basis.eigenvalues / true - 1)
    assert basis.method == "separable"
    assert basis.converged
    assert errors.max() <= tolerance
    assert (errors <= 2 * basis.errors + 1e-8).all()


@pytest.mark.parametrize(("dimension", "count"), [(1, 20), (2, 30), (5, 17), (10, 11), (100, 1)])
def test_cube_has_every_copy_of_each_eigenvalue(exact, dimension, count):
    check(basisgen.build(box=dimension, modes=count), exact.cube(dimension, count))


@pytest.mark.parametrize(("dimension", "count", "side"), [(6, 1, 6), (3, 6, 8)])
def test_coupled_oscillator(exact, dimension, count, side):
    potential, true = exact.chain(dimension, count)
    check(basisgen.build(box=dimension, modes=count, extent=(-side, side), potential=potential), true)


def test_axes_that_are_far_apart_feel_each_other():
    basis = basisgen.build(box=5, extent="-6:6", potential="x1^2+x2^2+x3^2+x4^2+x5^2 + k*x1*x5", set="k=1")
    check(basis, 3 + np.sqrt(0.5) + np.sqrt(1.5))


@pytest.mark.parametrize(
    ("text", "function", "extent"),
    [
        ("300*(X > 0.3)", lambda x: 300.0 * (x > 0.3), (0, 1)),
        ("20*(X^2 - 1)^2", lambda x: 20 * (x**2 - 1) ** 2, (-3, 3)),
        ("X^2", lambda x: x**2, (-40, 40)),
        (
            "30*X^2 - 3000*exp(-((X-4)/0.05)^2)",
            lambda x: 30 * x**2 - 3e3 * np.exp(-400 * (x - 4) ** 2),
            (-6, 6),
        ),
    ],
)
def test_steps_double_wells_and_narrow_wells(exact, text, function, extent):
    potential = f"{text.replace('X', 'x')} + {text.replace('X', 'y')}"
    true = exact.sums([exact.differences(function, extent, 4, 40_000)] * 2, 4)
    check(basisgen.build(box=2, modes=4, extent=extent, potential=potential), true)


def test_a_product_potential_matches_a_spectral_solver(exact):
    basis = basisgen.build(box=2, modes=8, potential="200*cos(5*x - 3*y) - 100*exp(x + y)*x")
    check(basis, exact.sines(lambda x, y: 200 * np.cos(5 * x - 3 * y) - 100 * np.exp(x + y) * x, 8, 36))


def test_a_deeper_well_off_every_axis_of_the_first_is_found():
    wide, narrow = "-3000*exp(-50*((x-0.25)^2+(y-0.25)^2))", "-6000*exp(-600*((x-0.75)^2+(y-0.7)^2))"
    true = basisgen.build(box=2, potential=narrow, tol=1e-8).eigenvalues
    assert true[0] < basisgen.build(box=2, potential=wide).eigenvalues[0]
    check(basisgen.build(box=2, potential=wide + narrow), true)


@pytest.mark.parametrize("limit", [{"rank": 1}, {"rank": 3}, {"width": 6}, {"rounds": 2}])
def test_a_starved_solver_says_how_wrong_it_is(exact, limit):
    potential, true = exact.chain(4, 1)
    with pytest.warns(BasisWarning, match="misses the tolerance"):
        basis = basisgen.build(box=4, extent="-6:6", potential=potential, settings=limit)
    assert 1e-6 < basis.eigenvalues[0] / true[0] - 1 <= 2 * basis.errors[0]


def test_a_time_limit_keeps_what_there_is(exact):
    with pytest.warns(BasisWarning, match="misses the tolerance"):
        basis = basisgen.build(box=6, modes=3, max_time=1e-6)
    assert (np.abs(basis.eigenvalues / exact.cube(6, 3) - 1) <= basis.errors).all()


@pytest.mark.filterwarnings("ignore::basisgen.BasisWarning")
def test_training_the_hidden_layer_earns_digits():
    def error(epochs):
        settings = {"width": 8, "epochs": epochs}
        return basisgen.build(box=1, extent="-6:6", potential="x^2", settings=settings).eigenvalues[0] - 1

    assert 0 < error(25) < error(0) / 100


@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "sin"])
def test_the_papers_envelope(exact, activation):
    envelope = "x*(1-x^4)*y*(1-y^4)*z*(1-z^4)"
    check(
        basisgen.build(box=3, modes=4, envelope=envelope, settings={"activation": activation}),
        exact.cube(3, 4),
    )


@pytest.mark.parametrize("extent", [(0, 1e-9), (1e6, 3e6)])
def test_units_do_not_matter(exact, extent):
    check(basisgen.build(box=3, modes=2, extent=extent), exact.cube(3, 2) / (extent[1] - extent[0]) ** 2)


def test_a_zero_eigenvalue_has_a_finite_error():
    basis = basisgen.build(box=2, potential="-2*pi^2")
    assert basis.converged
    assert abs(basis.eigenvalues[0]) < 1e-5
