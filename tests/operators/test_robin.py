"""Robin boundaries, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import jn_zeros, jv, jvp, spherical_jn

import basisgen

DISK = 'SetFactory("OpenCASCADE"); Disk(1) = {3, -2, 0, 1};'
SQUARE = (
    'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};'
    'Physical Curve("top") = {3}; Physical Curve("left") = {4};'
)


def disk(beta):
    def root(n):
        return brentq(lambda k: k * jvp(n, k) / beta + jv(n, k), n + 1e-9, jn_zeros(n, 1)[0] + 1e-9)

    return np.array([root(0), root(1), root(1)]) ** 2


def honest(basis, exact, true_errors):
    return basis.converged and (true_errors(basis, exact) < 3 * basis.errors + 1e-11).all()


@pytest.mark.parametrize("beta", [1e-3, 30, 1e8, 1e20])
def test_a_disk_from_nearly_free_to_nearly_fixed(beta, geo, true_errors):
    assert honest(
        basisgen.build(geo(DISK), modes=3, method="fem", robin={"all": beta}), disk(beta), true_errors
    )


def test_a_ball(geo, true_errors):
    root = brentq(lambda k: k * spherical_jn(1, k, True) + spherical_jn(1, k), 1, 4)
    ball = geo('SetFactory("OpenCASCADE"); Sphere(1) = {3, -2, 1, 1};')
    basis = basisgen.build(ball, modes=2, method="fem", robin="all=1")
    assert honest(basis, [np.pi**2 / 4, root**2], true_errors)


def test_other_boundaries_stay_fixed_and_a_named_group_overrides_all(geo, true_errors):
    square, sprung = geo(SQUARE), brentq(lambda k: k / np.tan(k) + 2, 2, 3) ** 2
    basis = basisgen.build(square, modes=1, method="fem", robin="top=1 + y")
    assert honest(basis, [np.pi**2 + sprung], true_errors)
    basis = basisgen.build(square, modes=1, method="fem", robin={"all": 0}, dirichlet="left")
    assert honest(basis, [np.pi**2 / 4], true_errors)


def test_a_narrow_spot_is_found(geo):
    """To first order, a free square's zero mode rises by ∫ β."""
    spot = "top=100 * exp(-((x - 0.37) / 1e-6)^2)"
    basis = basisgen.build(geo(SQUARE), modes=2, method="fem", neumann="all", robin=spot, tol=1e-4)
    assert basis.eigenvalues[0] == pytest.approx(1e-4 * np.sqrt(np.pi), rel=2e-3)


def test_a_jump_is_as_a_group_that_ends_there(geo, true_errors):
    drawn = geo(
        "Point(1) = {0, 0, 0}; Point(2) = {0.37, 0, 0}; Point(3) = {1, 0, 0}; Point(4) = {1, 1, 0};"
        "Point(5) = {0, 1, 0}; For i In {1:5}\nLine(i) = {i, i % 5 + 1};\nEndFor\n"
        'Curve Loop(1) = {1:5}; Plane Surface(1) = {1}; Physical Curve("bed") = {2};'
    )
    options = {"modes": 2, "method": "fem"}
    exact = basisgen.build(drawn, robin="bed=50", neumann="all", tol=1e-8, **options).eigenvalues
    basis = basisgen.build(geo(SQUARE), robin="all=50 * (x > 0.37) * (y < 1e-9)", **options)
    assert honest(basis, exact, true_errors)


def test_a_family(geo):
    family = basisgen.build(geo(DISK), modes=3, method="fem", robin="all=b", param={"b": (1, 5)})
    np.testing.assert_allclose(family.eigenvalues_at(b=2.3), disk(2.3), rtol=family.tolerance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"robin": "top=x - 0.5"}, "zero or more"),
        ({"robin": "3"}, "GROUP=EXPRESSION"),
        ({"robin": ["top=1", "top=2"]}, "two values"),
        ({"robin": "top=1", "dirichlet": "top"}, "same piece"),
        ({"robin": "top=1", "p": 3}, "does not go with --robin"),
        ({"robin": "top=1", "method": "sequential"}, "does not go with --robin"),
    ],
)
def test_refusals(options, message, geo):
    with pytest.raises(basisgen.InputError, match=message):
        basisgen.build(geo(SQUARE), **{"method": "fem", **options})
