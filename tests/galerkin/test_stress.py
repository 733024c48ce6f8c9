"""Stresses, against closed forms."""

import json

import meshio
import numpy as np
import pytest

import basisgen
import galerkin
from basisgen import BasisWarning, InputError
from galerkin import cli, spaces
from pipelines import nafems

STEEL = {"operator": "elasticity", "young": 200.0, "poisson": 0.3}
RADII, ANGLES = np.array([1, 1.4, 2]), np.array([0.3, 2, 4])
ON_PIPE = RADII[:, None] * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
RADIAL, HOOP = (1 - 4 / RADII**2) / 3, (1 + 4 / RADII**2) / 3  # Lamé's, under unit pressure


def mises(a, b, c):
    return np.sqrt(((a - b) ** 2 + (b - c) ** 2 + (c - a) ** 2) / 2)


@pytest.mark.parametrize("plane_strain", [False, True])
def test_lames_pipe(built, plane_strain):
    basis = built("pipe", 6, neumann="all", plane_strain=plane_strain, **STEEL)
    u = galerkin.solve(basis, pressure={"inner": 1}, static_correction=True)
    around = np.column_stack([-np.sin(ANGLES), np.cos(ANGLES)])
    assert np.einsum("pa,pab,pb->p", around, u.stress(ON_PIPE), around) == pytest.approx(HOOP, rel=1e-3)
    axial = 0.3 * (RADIAL + HOOP) * plane_strain
    assert u.von_mises(ON_PIPE) == pytest.approx(mises(RADIAL, HOOP, axial), rel=1e-3)
    assert np.isnan(u.stress([[0, 0]])).all()


@pytest.mark.filterwarnings("ignore:The estimated truncation")
def test_the_modes_alone_give_a_stress_with_a_warning(built):
    basis = built("pipe", 6, neumann="all", plane_strain=False, **STEEL)
    with pytest.warns(BasisWarning, match="estimated error.*--static-correction"):
        galerkin.solve(basis, pressure={"inner": 1}).stress(ON_PIPE)
    with pytest.warns(BasisWarning, match="unchecked"):
        galerkin.solve(basis, pressure={"inner": 1}, estimate=False).von_mises(ON_PIPE)


@pytest.mark.parametrize("affordable", [True, False])
def test_a_singular_corner_is_not_trusted(built, affordable, monkeypatch):
    if not affordable:
        monkeypatch.setitem(spaces.elements.RAISABLE, 2, 0)
    basis = built("plate", 3, dirichlet="left", **STEEL)
    u = galerkin.solve(basis, traction={"right": "0, -1"}, static_correction=True)
    with pytest.warns(BasisWarning, match=r"stress at \(0, 1\).*infinite"):
        u.stress([[0.5, 0.5], [0, 1]])
    assert u.stress_error([[0.5, 0.5]]) < 0.01


def test_an_anisotropic_stress_is_the_stiffness_times_the_strain(built):
    stiffness = np.array([[5, 1, 0.5], [1, 3, 0.2], [0.5, 0.2, 1]])
    basis = built("plate", 2, operator="elasticity", stiffness=str(stiffness.tolist()), tol=1e-3)
    (xx, xy), (yx, yy) = basis.gradient([[0.3, 0.6]])[1, 0]
    a, b, c = stiffness @ [xx, yy, xy + yx]
    np.testing.assert_allclose(basis.stress([[0.3, 0.6]])[1, 0], [[a, c], [c, b]], atol=1e-12)


def test_a_tilted_sheet_has_its_stress_along_the_users_axes(built):
    along = np.array([0, 0.5, np.sqrt(0.75)])
    stretch = ", ".join(f"{each:.17g} * 2 * y" for each in along)
    u = galerkin.solve(built("tilted", 2, tol=1e-3, **STEEL), boundary=stretch)
    exact = 200 / 0.91 * (np.outer(along, along) + np.diag([0.3, 0, 0]))
    np.testing.assert_allclose(u.stress([[0.5, 0, 0] + along / 2])[0], exact, atol=1e-5)


def test_a_plate_has_the_bending_stress_of_its_upper_face(built):
    basis = built("round", 2, operator="plate", young=1e4, poisson=0.3, thickness=0.1)
    stress = galerkin.solve(basis, source=-1, static_correction=True).stress([[0, 0], [1, 0]])
    moments = np.array([np.diag([-1.3, -1.3]), np.diag([2, 0.6])]) / 16
    np.testing.assert_allclose(stress, 6 * moments / 0.1**2, atol=0.05)


def test_other_bases_have_no_stress(semicircle):
    with pytest.raises(InputError, match="Only an elastic basis"):
        semicircle.stress([[0, 0.5]])


def test_probes_exports_and_the_picture_hold_the_stress(built, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (basis := built("pipe", 6, neumann="all", plane_strain=True, **STEEL)).save("basis.zarr")
    line = "solve --pressure inner=1 --static-correction --probe 1,0"
    assert cli.main(f"{line} --export u.vtu --plot u.png --json".split()) == 0
    probe = json.loads(capsys.readouterr().out)["probes"][0]
    np.testing.assert_allclose(probe["stress"], np.diag([-1, 5 / 3]), atol=2e-3)
    assert (
        probe["von_mises"] == pytest.approx(mises(-1, 5 / 3, 0.2), rel=1e-3) and probe["stress_error"] < 0.01
    )
    grid = meshio.read("u.vtu")
    part = 4 / (grid.points**2).sum(axis=1)
    exact = mises((1 - part) / 3, (1 + part) / 3, 0.2)
    assert grid.point_data["von_mises"] == pytest.approx(exact, rel=3e-3)
    assert grid.point_data["stress"][:, 8] == pytest.approx(0.2, abs=2e-3)
    basisgen.export(basis, "modes.vtu", modes=[4], stress=True)
    grid = meshio.read("modes.vtu")
    found = grid.point_data["stress_04"][::99].reshape(-1, 3, 3)[:, :2, :2]
    np.testing.assert_allclose(found, basis.stress(grid.points[::99])[3], atol=0.01 * np.abs(found).max())


def test_the_nafems_elliptic_membrane():
    case = nafems.STATICS["LE1"]
    assert nafems.stress(case, "fem")[0] == pytest.approx(case.published, rel=case.allowed)


def test_a_probe_gets_smaller_cells_and_a_better_stress(built):
    def stress(basis, **options):
        u = galerkin.solve(basis, "0, -1", static_correction=True, estimate=False, **options)
        return u.von_mises([[0.4, 0.9]])[0]

    exact = stress(built("plate", 3, dirichlet="left", **STEEL))
    coarse = built("plate", 3, dirichlet="left", order=2, **STEEL)
    assert abs(stress(coarse, probe=[[0.4, 0.9]]) - exact) < abs(stress(coarse) - exact) / 2
