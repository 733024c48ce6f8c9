from dataclasses import replace

import numpy as np
import pytest

import basisgen


@pytest.fixture(scope="module")
def basis(domains):
    return basisgen.build(domains / "square.geo", method="fem", modes=5, density="1 + x", potential="-40*y")


def failed(result):
    return {check.name for check in basisgen.verify(result).checks if not check.passed}


def keeping(basis, kept, coefficients=None):
    """A basis of these modes alone, consistent in every other way."""
    modes = basis._model.modes
    modes = replace(modes, coefficients=modes.coefficients[:, kept] if coefficients is None else coefficients)
    arrays = {name: getattr(basis, name)[kept] for name in ("eigenvalues", "errors", "values", "gradients")}
    return replace(basis, **arrays, _model=replace(basis._model, modes=modes))


def test_a_store_passes_without_its_geometry_file(domains, tmp_path):
    copy = tmp_path / "square.geo"
    copy.write_text((domains / "square.geo").read_text())
    basisgen.build(copy, modes=4, neumann="all").save(tmp_path / "free.zarr")
    copy.unlink()
    report = basisgen.verify(tmp_path / "free.zarr")
    assert report.ok and report.faults == []
    np.testing.assert_allclose(report.summary()["references"], np.pi**2 * np.array([0, 1, 1, 2]), atol=1e-6)


def test_materials_and_vector_fields_pass(basis, domains):
    assert failed(basis) == set()
    options = {"operator": "elasticity", "young": 2e11, "poisson": 0.3, "density": 8000, "neumann": "all"}
    assert failed(basisgen.build(domains / "square.geo", method="fem", modes=4, tol=1e-3, **options)) == set()


def test_a_missed_mode_is_a_fault(basis):
    assert failed(keeping(basis, [0, 1, 3])) == {"eigenvalues against finer finite elements"}


def test_a_wrong_eigenvalue_is_a_fault_that_names_it(basis):
    report = basisgen.verify(replace(basis, eigenvalues=basis.eigenvalues * [1, 1, 1.0001, 1, 1]))
    assert not report and len(report.faults) == 2
    assert all(fault.startswith("Eigenvalue 3 ") for fault in report.faults)


def test_stored_arrays_must_be_those_of_the_model(basis):
    against_model = "stored values against the finite elements"
    assert failed(replace(basis, values=-basis.values)) == {against_model}
    assert failed(replace(basis, gradients=basis.gradients * np.nan)) == {against_model}
    assert failed(replace(basis, points=basis.points + 1e-3)) == {"stored rule against the mesh"}
    assert "orthonormal on the stored rule" in failed(replace(basis, values=basis.values * (1 + 1e-9)))
    scaled = keeping(basis, slice(None), 1.001 * basis._model.modes.coefficients)
    assert failed(scaled) == {against_model, "orthonormal on a finer rule"}


@pytest.mark.parametrize("dimension", [2, 6])
def test_a_box_is_checked_against_the_closed_form_and_its_own_integrals(dimension):
    box = basisgen.build(box=dimension, extent=(-1, 2), modes=2)
    report = basisgen.verify(box)
    exact = (np.pi / 3) ** 2 * np.array([dimension, dimension + 3])
    assert report.ok and report.summary()["references"] == pytest.approx(exact)
    assert failed(replace(box, potential="1")) == {"eigenvalues against the modes' quotients"}
    assert "eigenvalues against the closed form" in failed(replace(box, eigenvalues=1.001 * box.eigenvalues))
