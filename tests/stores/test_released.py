"""Stores as each released format wrote them. Never write one again: add an archive for a new format."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import basisgen

POINTS = np.array([[0.2], [0.5], [0.9]])
SINE = np.sqrt(2) * np.sin(np.pi * POINTS[:, 0])
# Every store is of the unit interval. Its first eigenvalue, its first mode, and how close that mode is.
STORES = {
    "block": (np.pi**2, SINE, 1e-3),
    "written-envelope": (np.pi**2, SINE, 1e-3),
    "fem": (np.pi**2, SINE, 1e-3),
    "mlp": (np.pi**2, SINE, 5e-2),
    "sine-series": (np.pi**2, SINE, 5e-2),
    "p-harmonic": (2 * (2 * np.pi / (3 * np.sin(np.pi / 3))) ** 3, SINE, 0.2),
    "separable": (np.pi**2, SINE, 1e-3),
    "monte-carlo": (np.pi**2, SINE, 5e-2),
    "family": (1.5 * np.pi**2, SINE, 1e-3),
    "family-sequential": (1.5 * np.pi**2, SINE, 5e-2),
}


@pytest.fixture(
    scope="module", params=sorted(Path(__file__).parent.glob("format-*.tar.gz")), ids=lambda p: p.name
)
def folder(request, tmp_path_factory):
    target = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(request.param, target)
    return target


@pytest.mark.filterwarnings("ignore:An eigenvalue is")  # the sequential ones are rough
@pytest.mark.parametrize("name", STORES)
def test_it_opens_whole(folder, name):
    eigenvalue, mode, closeness = STORES[name]
    basis = basisgen.load(folder / f"{name}.zarr")
    assert basisgen.verify(basis).ok
    if isinstance(basis, basisgen.Family):
        assert basis.eigenvalues_at(a=1.5)[0] == pytest.approx(eigenvalue, rel=10 * basis.errors[0] + 1e-10)
        basis = basis.at(a=1.5)
    assert basis.eigenvalues[0] == pytest.approx(eigenvalue, rel=10 * basis.errors[0] + 1e-10)
    np.testing.assert_allclose(np.abs(basis(POINTS)[0]), mode, atol=closeness)
