"""Wells whose modes lie far below the others. Bare numbers are from radial finite elements."""

import numpy as np
import pytest

import basisgen

OCC = 'SetFactory("OpenCASCADE");'


def check(basis, exact, uncertainty=0.0):
    errors = np.abs(basis.eigenvalues / exact - 1) - uncertainty
    assert basis.converged and (errors < np.minimum(3 * basis.errors, basis.tolerance)).all()


def test_a_narrow_gaussian_well(domains):
    basis = basisgen.build(domains / "disk.geo", modes=4, potential="-2e4*exp(-(x^2 + y^2)/0.01^2)")
    check(basis, [-2307.714, 8.579235, 14.675849, 14.675849], uncertainty=2.2e-7)


def test_a_coulomb_well(geo):
    disk = geo(OCC + "Disk(1) = {0, 0, 0, 30};")
    basis = basisgen.build(disk, modes=4, potential="-2/sqrt(x^2 + y^2)", tol=1e-4)
    check(basis, [-4, -4 / 9, -4 / 9, -4 / 9])


def test_a_small_well_in_a_cube(geo):
    potential = "-1e5*((x - 0.371)^2 + (y - 0.613)^2 + (z - 0.44)^2 < 0.01^2)"
    cube = geo(OCC + "Box(1) = {0, 0, 0, 1, 1, 1};")
    check(basisgen.build(cube, modes=1, potential=potential, tol=2e-2), -46241.94)


@pytest.mark.filterwarnings("ignore:The estimated error")
def test_a_well_too_small_to_resolve_is_named(domains):
    potential = "-1e30*((x - 0.371)^2 + (y - 0.613)^2 < 1e-28)"
    with pytest.warns(basisgen.BasisWarning, match=r"feature near the point \(0.371, 0.613\)"):
        basisgen.build(domains / "square.geo", modes=1, method="fem", potential=potential, max_time=1e-3)


def test_a_family_keeps_its_bent_cells(domains, tmp_path):
    options = {"coefficient": "1 + c*(x^2 + y^2 < 0.25)", "param": "c=50:100", "tol": 1e-4}
    basisgen.build(domains / "disk.geo", modes=2, method="fem", **options).save(tmp_path / "family.zarr")
    assert basisgen.load(tmp_path / "family.zarr").at(c=99).eigenvalues[1] == pytest.approx(
        40.09035, rel=1e-4
    )
