import numpy as np
import pytest
from scipy.optimize import brentq

import basisgen
from pipelines import spectra

TWO_PART_ROD = """
Point(1) = {0, 0, 0}; Point(2) = {0.4, 0, 0}; Point(3) = {1, 0, 0};
Line(1) = {1, 2}; Line(2) = {2, 3};
Physical Curve("soft") = {1}; Physical Curve("stiff") = {2};
"""


def rod_eigenvalues(count):
    """c = 1 on (0, 0.4) and 1000 on (0.4, 1): u and c·u' are continuous."""
    speed = np.sqrt(1000)

    def mismatch(k):
        return np.cos(0.4 * k) * np.sin(0.6 * k / speed) + speed * np.sin(0.4 * k) * np.cos(0.6 * k / speed)

    grid = np.arange(0.1, 200, 0.01)
    changes = np.flatnonzero(np.diff(np.sign(mismatch(grid))))[:count]
    return np.array([brentq(mismatch, grid[i], grid[i + 1], xtol=1e-13) for i in changes]) ** 2


def check(basis, errors):
    assert basis.converged and errors.max() < 1e-6
    assert (errors <= 10 * basis.errors + 1e-12).all()


@pytest.mark.parametrize("method", ["block", "fem"])
def test_a_thousandfold_jump_between_regions(geo, true_errors, method):
    basis = basisgen.build(geo(TWO_PART_ROD), coefficient=["soft=1", "stiff=1000"], method=method)
    check(basis, true_errors(basis, rod_eigenvalues(15)))


def test_a_jump_that_only_the_expression_knows(domains, true_errors):
    basis = basisgen.build(domains / "interval.geo", coefficient="1 + 999*(x > 0.4)")
    check(basis, true_errors(basis, rod_eigenvalues(15)))


@pytest.mark.parametrize("offset", [0, -7, -1000])
def test_the_harmonic_oscillator(geo, true_errors, offset):
    square = geo('SetFactory("OpenCASCADE"); Rectangle(1) = {-6, -6, 0, 12, 12};')
    basis = basisgen.build(square, modes=6, potential=f"x^2 + y^2 + {offset}")
    check(basis, true_errors(basis, np.array([2, 4, 4, 6, 6, 6]) + offset))


@pytest.mark.parametrize("potential", [-2 * np.pi**2, -1e6, 1e8])
def test_a_constant_potential_only_shifts(domains, true_errors, potential):
    basis = basisgen.build(domains / "square.geo", modes=4, potential=potential)
    check(basis, true_errors(basis, np.round(spectra.box([1, 1], 4) + potential, 12)))
    np.testing.assert_allclose(np.diff(basis.eigenvalues), np.diff(spectra.box([1, 1], 4)), atol=0.01)


def test_a_varying_density(geo, true_errors):
    """−u'' = λu/x² on (1, e) has λ = 1/4 + (nπ)²."""
    rod = geo("Point(1) = {1, 0, 0}; Point(2) = {Exp(1), 0, 0}; Line(1) = {1, 2};")
    basis = basisgen.build(rod, density="1/x^2")
    check(basis, true_errors(basis, 0.25 + spectra.box([1], 15)))


@pytest.mark.parametrize("option", ["coefficient", "density"])
@pytest.mark.parametrize("text", ["x - 0.5", "(x - 0.3)^2 + (y - 0.6)^2", "1/x", "sqrt(x - 0.5)", "0"])
def test_a_material_that_is_not_positive_is_refused_at_a_point(domains, option, text):
    with pytest.raises(basisgen.InputError, match=rf"--{option} is .* at the point \("):
        basisgen.build(domains / "square.geo", method="fem", **{option: text})


def test_a_region_without_a_value_is_named(geo):
    with pytest.raises(basisgen.InputError, match="no value for stiff"):
        basisgen.build(geo(TWO_PART_ROD), coefficient="soft=1", method="fem")


def test_a_deep_narrow_well(domains, true_errors):
    """The Pöschl-Teller well −ν(ν+1)a² sech²(ax) holds the levels −(ν − n)²a²."""
    basis = basisgen.build(domains / "interval.geo", modes=3, potential="-12*100^2/cosh(100*(x - 0.37))^2")
    check(basis, true_errors(basis, -(100.0**2) * np.array([9, 4, 1])))


def test_a_tail_that_underflows_is_no_jump(domains):
    spike = "-20000*exp(-((x - 0.37)^2 + (y - 0.61)^2)/0.0002)"
    basis = basisgen.build(domains / "square.geo", modes=2, potential=spike, method="fem")
    assert basis.converged and len(basis._model.mesh.cells) < 200


@pytest.mark.parametrize("material", [{"density": "1e-300"}, {"coefficient": "1e200"}, {"density": "1e200"}])
def test_eigenvalues_beyond_floating_point_are_refused(domains, material):
    with pytest.raises(basisgen.InputError, match="Choose units"):
        basisgen.build(domains / "square.geo", modes=1, method="fem", **material)


@pytest.mark.parametrize("density", [1e-115, 1e115])
def test_any_units_short_of_that_work(domains, density):
    basis = basisgen.build(domains / "square.geo", modes=1, density=density)
    assert basis.eigenvalues[0] * density == pytest.approx(2 * np.pi**2, rel=1e-6)


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_an_eigenvalue_near_zero_does_not_spoil_the_others(domains, true_errors, tol):
    basis = basisgen.build(domains / "interval.geo", modes=3, method="fem", potential="-9.8696", tol=tol)
    errors = true_errors(basis, spectra.box([1], 3) - 9.8696)[1:]
    assert (errors < np.minimum(10 * basis.errors[1:], tol)).all()
