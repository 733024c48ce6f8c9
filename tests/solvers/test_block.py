"""The default solver against true spectra, with no settings."""

import numpy as np
import pytest
from scipy.special import jn_zeros, jv

import basisgen
from pipelines import spectra

CASES = {
    "semicircle": ({}, spectra.semicircle(15), 1e-6),
    "annulus": ({}, spectra.annulus(0.25, 15), 1e-6),
    "square": ({}, spectra.box([1, 1], 15), 1e-6),
    "disk": ({}, spectra.disk(15), 1e-6),
    "l_shape": ({}, spectra.L_SHAPE, 1e-6),
    "l_shape free": ({"neumann": "all", "modes": 6}, spectra.FREE_L_SHAPE, 1e-6),
    "drum": ({}, spectra.DRUM, 1e-6),
    "interval": ({"modes": 200, "tol": 1e-8}, spectra.box([1], 200), 1e-8),
    "semicircle 100": ({"modes": 100}, spectra.semicircle(100), 1e-6),
    "semicircle 1e-9": ({"tol": 1e-9}, spectra.semicircle(15), 1e-9),
    "serpentine": ({}, spectra.SERPENTINE, 1e-6),
    "perforated_plate": ({}, spectra.PERFORATED_PLATE, 1e-6),
    "ball": ({"modes": 10}, spectra.ball(10), 1e-5),
    "thick_l": ({"modes": 10}, spectra.thick_l(10), 1e-4),
}
UNCERTAINTY = {"serpentine": 5e-9, "perforated_plate": 1e-7, "drum": 1e-10, "l_shape free": 1e-10}


@pytest.mark.parametrize("name", CASES)
def test_meets_the_tolerance_and_says_how_well(domains, true_errors, name):
    options, exact, tolerance = CASES[name]
    basis = basisgen.build(domains / f"{name.split()[0]}.geo", **options)
    errors = true_errors(basis, exact)
    assert basis.method == "block" and basis.converged
    assert errors.max() <= tolerance
    assert (errors <= 10 * basis.errors + UNCERTAINTY.get(name, 1e-13)).all()


@pytest.fixture(scope="module")
def semicircle(domains):
    return basisgen.build(domains / "semicircle.geo")


def test_modes_are_the_bessel_modes(semicircle):
    x, y = semicircle.points.T
    pairs = sorted((zero, m) for m in range(1, 12) for zero in jn_zeros(m, 4))[:15]
    for mode, (zero, m) in zip(semicircle.values, pairs, strict=True):
        exact = jv(m, zero * np.hypot(x, y)) * np.sin(m * np.arctan2(y, x))
        exact *= np.sign(exact * mode @ semicircle.weights) / np.sqrt(exact**2 @ semicircle.weights)
        assert np.sqrt((mode - exact) ** 2 @ semicircle.weights) < 1e-3


def test_a_seed_gives_the_same_modes(domains):
    first, again, other = (basisgen.build(domains / "disk.geo", modes=6, seed=seed) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first.values, again.values)
    assert not np.array_equal(first.eigenvalues, other.eigenvalues)


def test_the_default_network_is_trained(semicircle):
    history = semicircle.history
    losses = history["loss"][history["width"] == history["width"][-1]]
    assert len(losses) > 1 and (np.diff(losses) < 0).all()


@pytest.mark.filterwarnings("ignore::basisgen.BasisWarning")
def test_training_cuts_a_narrow_networks_error_tenfold(domains, true_errors):
    def error(epochs):
        basis = basisgen.build(domains / "semicircle.geo", settings={"width": 50, "epochs": epochs})
        return true_errors(basis, spectra.semicircle(15)).max()

    assert error(40) < error(0) / 10


def test_the_network_answers_and_not_the_finite_elements(domains, true_errors):
    with pytest.warns(basisgen.BasisWarning, match="misses the tolerance"):
        basis = basisgen.build(domains / "semicircle.geo", settings={"width": 30, "epochs": 0})
    errors = true_errors(basis, spectra.semicircle(15))
    assert not basis.converged and errors.max() > 1e-3
    assert (errors <= 1.01 * basis.errors + 1e-6).all()


@pytest.mark.filterwarnings("ignore::basisgen.BasisWarning")
def test_a_network_that_exploits_a_coarse_rule_is_found_out(domains):
    basis = basisgen.build(domains / "l_shape.geo", settings={"width": 400, "degree": 3, "epochs": 1})
    assert (basis.eigenvalues > np.array(spectra.L_SHAPE) * (1 - 1e-9)).all()
    assert (basis.eigenvalues / spectra.L_SHAPE - 1 <= 2 * basis.errors).all()


def test_a_written_envelope(domains, true_errors):
    basis = basisgen.build(domains / "semicircle.geo", envelope="y*(1-x^2-y^2)")
    assert basis.converged and true_errors(basis, spectra.semicircle(15)).max() < 1e-6
    with pytest.raises(basisgen.InputError, match="must vanish"):
        basisgen.build(domains / "semicircle.geo", envelope="1-x^2-y^2")


def test_out_of_time_keeps_an_honest_basis(domains, true_errors):
    with pytest.warns(basisgen.BasisWarning, match="max-time"):
        basis = basisgen.build(domains / "l_shape.geo", max_time=1e-3)
    assert not basis.converged
    assert (true_errors(basis, spectra.L_SHAPE) <= 10 * basis.errors + 1e-13).all()


@pytest.mark.parametrize("tol", [3e-3, 1e-3])
def test_the_elements_meet_a_loose_tolerance_at_corners(domains, true_errors, tol):
    for name, exact in ("l_shape", spectra.L_SHAPE), ("drum", spectra.DRUM):
        basis = basisgen.build(domains / f"{name}.geo", method="fem", tol=tol)
        assert true_errors(basis, exact).max() < tol
