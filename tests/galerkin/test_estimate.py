"""The error estimate where the basis's mesh is too coarse to judge by."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import basisgen
import galerkin
from basisgen import BasisWarning
from galerkin import check_mesh

pytestmark = pytest.mark.filterwarnings("ignore:The estimated truncation error", "ignore:--boundary jumps")

ENDS = {"dirichlet": ("left", "right")}


def layer(start, stop, value):
    """A layer across the flux, between u = 0 at x = 0 and u = 1 at x = 1."""

    def resistance(x):
        return x + (1 / value - 1) * (np.clip(x, start, stop) - start)

    options = {"coefficient": f"where({start} < x < {stop}, {value}, 1)", "boundary": "right=1"}
    return options, lambda x, *_: resistance(x) / resistance(1.0)


CASES = {
    "a strong jump": ("plate", ENDS, *layer(0.37, 2, 1000)),
    "a faint jump": ("rod", {}, *layer(0.37, 2, 1.02)),
    "a thin layer": ("rod", {}, *layer(0.41, 0.412, 0.01)),
    "a curved jump": (
        "disk",
        {},
        {"coefficient": "where(x^2 + y^2 < 0.16, 10, 1)", "source": 1},
        lambda x, y: (1 - np.maximum(x**2 + y**2, 0.16)) / 4 + np.maximum(0.16 - x**2 - y**2, 0) / 40,
    ),
    "a wavy coefficient": (
        "rod",
        {},
        {"coefficient": "1/(2 + sin(200*x))", "boundary": "right=1"},
        lambda x: (400 * x + 1 - cos(200 * x)) / (401 - cos(200)),
    ),
    "wavy boundary values": (
        "plate",
        {},
        {"boundary": "1 + sin(200*x)*exp(-200*y)"},
        lambda x, y: 1 + sin(200 * x) * exp(-200 * y),
    ),
    "a ripple on a wave": (
        "rod",
        {},
        {"initial": "sin(pi*x) + 0.02*sin(100*pi*x)", "time": 0.2, "pde": "wave"},
        lambda x: sin(pi * x) * cos(0.2 * pi) + 0.02 * sin(100 * pi * x),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_sees_what_the_mesh_does_not(name, built, true_error):
    shape, build, options, exact = CASES[name]
    solution = galerkin.solve(built(shape, 15, **build), static_correction=True, **options)
    assert 0.8 < solution.error / true_error(solution, exact) < 1.3


def test_arrays_and_time_are_carried_to_the_refined_mesh(built):
    basis, coefficient = built("rod", 15), "where(x < 0.3, 1, 4)"
    options = {"source": "sin(5*t)*(x > 0.5)", "time": 0.1, "static_correction": True}
    truth = galerkin.solve(built("rod", 40, coefficient=coefficient), initial="sin(pi*x)", **options)
    found = galerkin.solve(basis, initial=sin(pi * basis.points[:, 0]), coefficient=coefficient, **options)
    exact = truth(basis.points)
    error = np.sqrt(basis.weights @ (found.values - exact) ** 2 / (basis.weights @ exact**2))
    assert found.error == pytest.approx(error, rel=0.1)


def test_a_coefficient_that_cannot_be_followed_is_bracketed(built, true_error, monkeypatch):
    monkeypatch.setitem(check_mesh.ADDED, 1, 0)
    options, exact = layer(0.41, 0.412, 0.01)
    with pytest.warns(BasisWarning, match="estimate is rough"):
        solution = galerkin.solve(built("rod", 15), **options)
    assert solution.error > 0.8 * true_error(solution, exact)


def test_samples_too_near_p_1_fail_rather_than_mislead(built):
    with pytest.warns(BasisWarning, match="failed to converge"):
        errors = galerkin.sample(built("plate", 6), 10, p=1.0001).errors
    assert not (errors > 10).any()


def test_a_curved_jump_in_the_basis_is_counted_though_the_check_shares_it(domains):
    coefficient = "0.01 if x^2 + y^2 < 0.25 else 1"
    basis = basisgen.build(domains / "disk.geo", modes=6, method="fem", coefficient=coefficient, tol=1e-2)
    found, squares = galerkin.solve(basis, source="1", static_correction=True), (basis.points**2).sum(axis=1)
    exact = (1 - squares) / 4 + 99 * np.maximum(0.25 - squares, 0) / 4
    error = np.sqrt((found.values - exact) ** 2 @ found.weights / (exact**2 @ found.weights))
    assert found.error / 10 < error < 2 * found.error
