"""Bands of the spectrum, against closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest

import basisgen
from basisgen import BasisWarning, InputError
from basisgen.cli import main
from basisgen.fem import slices
from pipelines import spectra


def rectangle(width, free=False):
    waves = np.arange(0 if free else 1, 160) ** 2
    return np.pi**2 * np.sort(np.add.outer(waves / width**2, waves).ravel())


def assert_band(basis, spectrum, low, high):
    inside = np.flatnonzero((spectrum >= low) & (spectrum <= high))
    assert (basis.first, len(basis), basis.method, basis.converged) == (
        inside[0] + 1,
        len(inside),
        "fem",
        True,
    )
    errors = np.abs(basis.eigenvalues - spectrum[inside]) / np.abs(spectrum[inside]).clip(min=1)
    assert (errors <= np.minimum(3 * basis.errors + 1e-11, basis.tolerance)).all()


def test_a_band_near_the_three_thousandth_mode(domains, monkeypatch):
    solved, whole = [], slices.nearest
    monkeypatch.setattr(slices, "nearest", lambda *given: solved.append(given[2]) or whole(*given))
    exact = rectangle(1.37)
    band = (exact[2989] + exact[2990]) / 2, (exact[3009] + exact[3010]) / 2
    assert_band(basisgen.build(domains / "rectangle.geo", band=band, set="w=1.37"), exact, *band)
    assert 0 < sum(solved) < 150


def test_a_wide_band_is_sliced_and_keeps_its_zero_and_its_repeated_modes(domains, monkeypatch):
    monkeypatch.setattr(slices, "SLICE", 70)
    basis = basisgen.build(domains / "square.geo", band="0:2600", neumann="all", tol=1e-5)
    assert_band(basis, rectangle(1, free=True), 0, 2600)
    gram = (basis.values * basis.weights) @ basis.values.T
    assert len(basis) > 3 * slices.SLICE and np.allclose(gram, np.eye(len(basis)), atol=1e-10)


def test_a_cluster_wider_than_the_block(geo):
    cube = geo('SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1};')
    band = 53.5 * np.pi**2, 54.5 * np.pi**2
    assert_band(basisgen.build(cube, band=band, tol=1e-3), np.array(spectra.box([1, 1, 1], 200)), *band)


def test_singular_corners_and_a_free_body_in_hertz(domains):
    options = {"operator": "elasticity", "young": 1, "poisson": 0.3, "neumann": "all", "tol": 1e-5}
    whole = basisgen.build(domains / "l_shape.geo", modes=14, method="fem", **options | {"tol": 1e-7})
    ends = (whole.hertz[[7, 12]] + whole.hertz[[8, 13]]) / 2
    basis = basisgen.build(domains / "l_shape.geo", band_hertz=tuple(ends), **options)
    assert_band(basis, whole.eigenvalues, *(2 * np.pi * ends) ** 2)


def test_negative_eigenvalues_and_a_fixed_order(domains):
    exact = np.array(spectra.box([1], 9)) - 200
    assert_band(
        basisgen.build(domains / "interval.geo", band=(-170, 10), potential=-200, tol=1e-9), exact, -170, 10
    )
    mesh = np.linspace(0, 1, 201)[:, None], np.column_stack([np.arange(200), np.arange(1, 201)])
    basis, whole = (basisgen.build(mesh, order=1, **own) for own in ({"band": "900:2000"}, {"modes": 14}))
    assert basis.first == 10 and basis.eigenvalues == pytest.approx(whole.eigenvalues[9:], rel=1e-9)


def test_the_commands_number_it_and_verify_counts_it(domains, tmp_path, capsys):
    store = str(tmp_path / "band.zarr")
    assert main(["build", str(domains / "square.geo"), "--band", "480:530", "-o", store, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["first"] == 31
    assert main(["info", store]) == 0 and "in the spectrum" in capsys.readouterr().out
    assert basisgen.verify(basis := basisgen.load(store)).ok
    assert not basisgen.verify(replace(basis, first=30)).ok


def test_an_end_on_an_eigenvalue_is_doubted(domains):
    with pytest.warns(BasisWarning, match="within its error of an end"):
        basisgen.build(domains / "square.geo", band=(10, 5 * np.pi**2), tol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"band": "25:45"}, "band to mode 1 at 19.7392.* and mode 2"),
        ({"band": "0:1"}, "No eigenvalue"),
        ({"band": "45:25"}, "lower first"),
        ({"band": "45"}, "LO:HI"),
        ({"band_hertz": "-1:2"}, "from 0"),
        ({"band": "0:50", "modes": 3}, "Give one"),
        ({"band": "0:50", "method": "block"}, "--method block"),
        ({"band": "0:1e6"}, "past the limit of 2000"),
        ({"band_hertz": "1e9:1.1e9"}, "Check its unit"),
    ],
)
def test_refusals(domains, options, cause):
    with pytest.raises(InputError, match=cause):
        basisgen.build(domains / "square.geo", **options)
