"""Spots, poles and wells that fall between the points of a rule, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, jv, jvp, k0, k1, y0, y1, yv, yvp

import basisgen
from basisgen.problem.materials import entries

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error")
SQUARE = "((x - 0.371)^2 + (y - 0.613)^2)"


def roots(function, low, high):
    grid = np.linspace(low, high, 4000)
    changes = np.flatnonzero(np.diff(np.sign(function(grid))))
    return np.array([brentq(function, grid[i], grid[i + 1], xtol=1e-14) for i in changes])


def check(basis, exact, uncertainty=1e-9):
    errors = np.abs(basis.eigenvalues / exact - 1) - uncertainty
    assert basis.converged and (errors < np.minimum(3 * basis.errors, basis.tolerance)).all()


def cored(order, radius, coefficient, density):
    """The unit disk's eigenvalues of this angular order, with other materials within the radius."""

    def mismatch(k):
        inner = k * (density / coefficient) ** 0.5
        value, slope = (
            first(order, k * radius) * yv(order, k) - second(order, k * radius) * jv(order, k)
            for first, second in ((jv, yv), (jvp, yvp))
        )
        return (
            coefficient * inner * jvp(order, inner * radius) * value - k * jv(order, inner * radius) * slope
        )

    return roots(mismatch, 0.01, 8) ** 2


def test_a_curved_jump_is_as_good_as_drawn(domains):
    basis = basisgen.build(
        domains / "disk.geo", modes=3, method="fem", coefficient="1 + 99*(x^2 + y^2 < 0.25)"
    )
    check(basis, [cored(order, 0.5, 100, 1)[0] for order in (0, 1, 1)])


@pytest.mark.parametrize(("name", "value"), [("density", 1e7), ("coefficient", 1e-7), ("coefficient", 1e3)])
def test_a_spot_of_another_material(domains, name, value):
    spot = {name: f"{value} if hypot(x, y) < 0.001 else 1"}
    basis = basisgen.build(domains / "disk.geo", modes=1, method="fem", tol=1e-5, **spot)
    check(basis, cored(0, 0.001, **{"coefficient": 1, "density": 1, name: value})[0])


def test_a_soft_spot_in_a_plate_holds_a_mode(domains):
    """It twists, as if it were clamped: λ = μ (j₁,₁ / radius)². With no Poisson's ratio μ is E / 2."""
    young = f"1e-7 if {SQUARE} < 0.002^2 else 1"
    options = {"operator": "elasticity", "poisson": 0, "young": young, "tol": 1e-3}
    basis = basisgen.build(domains / "square.geo", modes=3, method="fem", **options)
    twist = 0.5e-7 * (roots(j1, 3, 4)[0] / 0.002) ** 2
    assert basis.converged and abs(basis.eigenvalues[2] / twist - 1) < 3 * basis.errors[2]


def test_a_round_well_on_a_slope(domains):
    radius = 1e-5

    def mismatch(k):
        decay = np.sqrt(30 - k * k)
        return k * j1(k) * k0(decay) - decay * k1(decay) * j0(k)

    potential = f"100*(x - 0.371) - {30 / radius**2}*({SQUARE} < {radius}^2)"
    basis = basisgen.build(domains / "square.geo", modes=1, method="fem", potential=potential, tol=1e-4)
    check(basis, (roots(mismatch, 0.1, 2.4) ** 2 - 30) / radius**2)


def test_a_well_of_almost_no_width(domains):
    """It binds as a delta function of strength 200 does, but for a share of 1.3e-6."""
    basis = basisgen.build(
        domains / "interval.geo", modes=1, method="fem", potential="-1e10*(abs(x - 0.371) < 1e-8)"
    )
    check(basis, -1e4, uncertainty=1.4e-6)


def test_a_heavy_spot_in_a_cube(geo):
    """The bounds are those of the largest ball round the spot inside the cube, and the least outside it."""
    cube = geo('SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1};')
    density = f"1 + 1e4*({SQUARE} + (z - 0.44)^2 < 0.01^2)"
    basis = basisgen.build(cube, modes=2, density=density, method="fem", tol=1e-2)
    assert basis.converged and 2.465 < basis.eigenvalues[0] < 2.516


@pytest.mark.filterwarnings("ignore:.*too narrow")
@pytest.mark.parametrize("potential", [f"-1e30*({SQUARE} < 1e-28)", "-1e8*exp(-((x + y - 0.9)/1e-6)^2)"])
def test_what_cannot_be_resolved_is_not_converged(domains, potential):
    basis = basisgen.build(domains / "square.geo", modes=1, method="fem", potential=potential, max_time=1e-3)
    assert basis.errors[0] > 1


def test_verify_refuses_a_basis_that_missed_a_spot(domains):
    plain = basisgen.build(domains / "square.geo", modes=1, method="fem")
    problem = plain._model.problem
    statement = replace(problem.statement, density=entries(f"1 + 1e7*({SQUARE} < 1e-8)"))
    missed = replace(plain, _model=replace(plain._model, statement=statement))
    assert "differs from finer finite elements" in " ".join(basisgen.verify(missed).faults)


@pytest.mark.parametrize("method", ["block", "fem"])
@pytest.mark.parametrize("strength", [0.1, 0.1875])
def test_an_inverse_square_pole(domains, method, strength):
    basis = basisgen.build(domains / "interval.geo", modes=3, method=method, potential=f"-{strength}/x^2")
    check(basis, roots(lambda k: jv((0.25 - strength) ** 0.5, k), 1, 10) ** 2)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_oscillator_on_a_vast_line(geo):
    line = geo("Point(1) = {-1e5, 0, 0}; Point(2) = {1.3e5, 0, 0}; Line(1) = {1, 2};")
    check(basisgen.build(line, modes=4, potential="x^2", method="fem"), [1, 3, 5, 7])


@pytest.mark.parametrize(("coefficient", "length"), [("x + 1e-9", 1), ("abs(x - 0.3) + 1e-9", 0.3)])
def test_a_coefficient_that_all_but_vanishes(domains, coefficient, length):
    """On each side u is a sum of J₀ and Y₀ of 2k√c."""

    def side(k, reach):
        near, far = 2 * k * 1e-9**0.5, 2 * k * (reach + 1e-9) ** 0.5
        return j0(near) * y0(far) - y0(near) * j0(far), j1(near) * y0(far) - y1(near) * j0(far)

    def mismatch(k):
        left, right = side(k, length), side(k, 1 - length)
        return left[0] if length == 1 else left[0] * right[1] + left[1] * right[0]

    basis = basisgen.build(domains / "interval.geo", modes=3, method="fem", coefficient=coefficient)
    check(basis, roots(mismatch, 0.5, 6)[:3] ** 2)


def test_a_family_sees_a_spot(domains):
    """On a rod a mass m at x = a takes nearly all: λ tends to (1/a + 1/(1 − a)) / m."""
    options = {"density": "1 + 5e6*m*(abs(x - 0.371) < 1e-7)", "param": "m=1e4:2e4", "tol": 1e-4}
    family = basisgen.build(domains / "interval.geo", modes=1, method="fem", **options)
    check(family.at(m=1.3e4), (1 / 0.371 + 1 / 0.629) / 1.3e4, uncertainty=3e-5)


def test_a_p_harmonic_mode_sees_a_spot(domains):
    """With p = 3, λ tends to (1/a² + 1/(1 − a)²) / m."""
    basis = basisgen.build(
        domains / "interval.geo", modes=1, p=3, density="1 + 5e10*(abs(x - 0.371) < 1e-7)", tol=1e-3
    )
    check(basis, (0.371**-2 + 0.629**-2) / 1e4, uncertainty=3e-5)


def test_a_region_with_an_equals_sign_in_its_name(geo):
    rod = geo('Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2}; Physical Curve("t=2") = {1};')
    check(basisgen.build(rod, modes=1, method="fem", density="t=2=4*(x >= -1)"), np.pi**2 / 4)
