"""Total and effective masses, against a rod's and a free block's closed forms."""

import json

import numpy as np
import pytest

import basisgen
from basisgen.cli import main

STEEL = {"operator": "elasticity", "young": 210e3, "density": 7.8e-9, "method": "fem"}


def test_a_rod_meets_the_closed_form(geo, tmp_path, capsys):
    rod = geo('Point(1) = {0,0,0}; Point(2) = {500,0,0}; Line(1) = {1,2};\nPhysical Point("end") = {1};')
    basisgen.build(rod, modes=12, dirichlet="end", **STEEL).save(store := str(tmp_path / "rod.zarr"))
    assert main(["info", store, "--json"]) == 0
    found, mass = json.loads(capsys.readouterr().out), 500 * 7.8e-9
    exact = 8 * mass / (np.pi * np.arange(1, 24, 2)[:, None]) ** 2
    assert found["total_mass"] == pytest.approx(mass, rel=1e-12, abs=0)
    np.testing.assert_allclose(found["effective_mass"], exact, rtol=1e-3, strict=True)
    np.testing.assert_allclose(np.square(found["participation"]), exact, rtol=1e-3)
    assert main(["info", store]) == 0 and f"{exact.sum() / mass:.1%}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("shape", "modes", "motions", "totals"),
    [
        ("Rectangle(1) = {5,7,0, 3,2};", 3, "x y rz", [6, 6, 6.5]),
        ("Rectangle(1) = {0,0,0, 3,2}; Rotate{{1,0,0},{0,0,0},Pi/2}{Surface{1};}", 3, "x z ry", [6, 6, 6.5]),
        ("Rectangle(1) = {0,0,0, 3,2}; Rotate{{1,1,0},{0,0,0},1}{Surface{1};}", 3, "1 2 r3", [6, 6, 6.5]),
        ("Box(1) = {5,7,1, 3,2,1};", 6, "x y z rx ry rz", [6, 6, 6, 2.5, 5, 6.5]),
    ],
)
def test_a_free_body_has_all_its_mass_in_the_rigid_modes(geo, shape, modes, motions, totals):
    path = geo(f'SetFactory("OpenCASCADE");\n{shape}')
    basis = basisgen.build(path, modes=modes + 1, neumann="all", poisson=0.3, tol=0.05, **STEEL)
    assert basis.summary()["motions"] == motions.split()
    np.testing.assert_allclose(basis.effective_mass[:modes].sum(axis=0) / 7.8e-9, totals, rtol=1e-8)
    np.testing.assert_allclose(basis.effective_mass[modes] / 7.8e-9, 0, atol=1e-8)


def test_a_supported_plate_counts_its_thickness_and_turns_with_its_slopes(geo):
    """Mode 1 of a thin one is sin πx/a sin πy/b, and mode 2 has a full wave along x."""
    path = geo('SetFactory("OpenCASCADE");\nRectangle(1) = {5,7,0, 3,2};')
    options = STEEL | {"operator": "plate", "thickness": 0.01, "poisson": 0.3, "hold": "all=z,tangent"}
    basis, mass = basisgen.build(path, modes=2, tol=1e-4, **options), 7.8e-9 * 0.06
    assert basis.summary()["motions"] == ["z", "rx", "ry"]
    exact = np.array([[64, 0, 0], [0, 0, 4 * 3**2]]) / np.pi**4
    np.testing.assert_allclose(basis.effective_mass / mass, exact, atol=1e-3)
    np.testing.assert_allclose(basis.project(basis.values), np.eye(2), atol=1e-9)
    rigid = np.array(basis.summary()["rigid_mass"]) / mass
    np.testing.assert_allclose(rigid, [1, (4 + 0.01**2) / 12, (9 + 0.01**2) / 12], rtol=1e-9)
