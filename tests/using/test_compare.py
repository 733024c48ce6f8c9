"""compare, on shapes whose modes are known."""

import json

import numpy as np
import pytest

import basisgen
from basisgen import BasisWarning, InputError
from basisgen.cli import main

OCC = 'SetFactory("OpenCASCADE");\n'


def fem(path, modes, **options):
    return basisgen.build(path, modes=modes, method="fem", **{"tol": 1e-4} | options)


@pytest.fixture(scope="module")
def disk(domains):
    return fem(domains / "disk.geo", 6)


def test_repeated_modes_on_another_mesh_pair_as_subspaces(disk, geo, tmp_path, capsys):
    turned = geo(OCC + "Disk(1) = {0,0,0,1}; Rotate{{0,0,1},{0,0,0},0.5}{Surface{1};}")
    disk.save(a := str(tmp_path / "a.zarr"))
    fem(turned, 7, coefficient=2, tol=1e-3).save(b := str(tmp_path / "b.zarr"))
    assert main(["compare", a, b, "--json", "--plot", str(tmp_path / "mac.png")]) == 0
    found = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(found["mac"], np.eye(6, 7), atol=1e-3)
    assert np.diagonal(found["unturned_mac"]).min() < 0.9
    assert [pair["subspace_a"] for pair in found["pairs"]] == [[1], [2, 3], [2, 3], [4, 5], [4, 5], [6]]
    np.testing.assert_allclose([pair["difference"] for pair in found["pairs"]], disk.eigenvalues, rtol=2e-3)
    assert found["unpaired_b"] == [7] and (tmp_path / "mac.png").exists()
    assert main(["compare", a, b]) == 0 and "4-5" in capsys.readouterr().out


def test_modes_that_change_places_pair_by_shape(geo):
    """The potential is highest where sin 2πx sin πy is, and lifts it past sin πx sin 2πy."""
    path = geo(OCC + "Rectangle(1) = {0,0,0, 1.05,1};")
    pairs = basisgen.compare(fem(path, 3), fem(path, 3, potential="30 * sin(2*pi*x/1.05)^2")).pairs
    assert [(pair["a"], pair["b"]) for pair in pairs] == [(1, 1), (2, 3), (3, 2)]


def test_a_set_that_is_cut_short_is_found_in_the_whole_one(disk, domains):
    short = fem(domains / "disk.geo", 2, tol=1e-2)
    for bases in ((short, disk), (disk, short)):
        assert [pair["mac"] for pair in basisgen.compare(*bases).pairs] == pytest.approx([1, 1], abs=1e-2)


def test_unlike_bases_are_refused_or_doubted(disk, geo, domains):
    with pytest.raises(InputError, match="unit of length"):
        basisgen.compare(disk, fem(geo(OCC + "Disk(1) = {0,0,0,1000};"), 1))
    with pytest.raises(InputError, match="component"):
        basisgen.compare(disk, fem(domains / "square.geo", 1, operator="vector-laplace"))
    with pytest.warns(BasisWarning, match="share"):
        assert basisgen.compare(disk, fem(domains / "semicircle.geo", 1)).overlap == pytest.approx(
            0.5, abs=0.05
        )
