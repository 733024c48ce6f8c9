"""More stores as format 1 first wrote them: solutions, studies, a plate and a family of shapes.

Never write them again.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import basisgen
import galerkin

STUDY = {"samples": 600, "family": "bumps", "seed": 3}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    target = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(Path(__file__).with_name("results-1.tar.gz"), target)
    return target


def test_a_solution_opens_and_can_be_made_again(folder):
    """−u″ = 1 on the unit interval."""
    stored = xarray.open_zarr(folder / "solution.zarr").load()
    x = stored["points"].values[:, 0]
    np.testing.assert_allclose(stored["values"], x * (1 - x) / 2, atol=1e-6)
    np.testing.assert_allclose(stored["gradients"][:, 0], 0.5 - x, atol=1e-5)
    again = galerkin.solve(folder / "line.zarr", "1", static_correction=True)
    np.testing.assert_allclose(again.coefficients, stored["coefficients"], atol=1e-9)
    again.save(folder / "solution.zarr", force=True)
    written = xarray.open_zarr(folder / "solution.zarr")
    assert {*stored.variables} <= {*written.variables} and {*stored.attrs} <= {*written.attrs}


def test_a_finished_study_is_read_back(folder):
    stored = xarray.open_zarr(folder / "study.zarr").load()
    assert xarray.open_zarr(folder / "study.zarr", group="histogram")["counts"].sum() == 600
    assert xarray.open_zarr(folder / "study.zarr", group="by_modes")["modes"].values.tolist() == [1, 2, 3]
    with pytest.warns(basisgen.BasisWarning, match="already"):
        result = galerkin.sample(folder / "line.zarr", **STUDY, output=folder / "study.zarr")
    np.testing.assert_array_equal(result.errors, stored["errors"])
    assert result.mean == pytest.approx(stored.attrs["mean"], rel=1e-12)


def test_an_interrupted_study_resumes(folder):
    with pytest.warns(basisgen.BasisWarning, match="512 samples"):
        result = galerkin.sample(folder / "line.zarr", **STUDY, output=folder / "interrupted.zarr")
    np.testing.assert_allclose(result.errors, xarray.open_zarr(folder / "study.zarr")["errors"], rtol=1e-6)
    assert not (folder / "interrupted.zarr.partial").exists()


def test_a_free_plate_opens_whole(folder):
    """The unit square, with E = 2.6 and ν = 0.3, so that μ = 1. Lamé's mode has λ = 2π²μ."""
    basis = basisgen.load(folder / "plate.zarr")
    assert basisgen.verify(basis).ok
    assert basis.eigenvalues[:3].tolist() == [0, 0, 0]
    assert basis.eigenvalues[6] == pytest.approx(2 * np.pi**2, rel=1e-2)
    np.testing.assert_allclose(basis(basis.points), basis.values, atol=1e-9)
    np.testing.assert_allclose(basis.gradient(basis.points), basis.gradients, atol=1e-8)


def test_a_family_of_shapes_opens_whole(folder):
    """Intervals of length a, from 1 to 2."""
    family = basisgen.load(folder / "shapes.zarr")
    assert basisgen.verify(family).ok
    assert family.eigenvalues_at(a=1.7)[0] == pytest.approx((np.pi / 1.7) ** 2, rel=1e-3)
    assert abs(family.at(a=1.7)([[0.85]])[0, 0]) == pytest.approx(np.sqrt(2 / 1.7), rel=1e-2)
