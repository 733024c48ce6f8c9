"""Materials in, and modes out, at the user's own vertices and cells."""

import meshio
import nibabel
import numpy as np
import pytest

import basisgen
import galerkin
from basisgen import BasisWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::basisgen.BasisWarning")


@pytest.mark.parametrize("method", ["fem", "block"])
@pytest.mark.parametrize("formula", ["1 + x + 2*y", "1 + 3*(x > 1)"])
def test_an_array_is_the_material_that_it_samples(grid, tmp_path, method, formula):
    points, cells = mesh = grid([2, 1], 2)
    array = 1 + 3 * (points[cells, 0].mean(axis=1) > 1) if ">" in formula else 1 + points @ [1, 2]
    exact = basisgen.build(mesh, modes=6, method="fem", tol=1e-7, coefficient=formula, density=formula)
    basisgen.build(mesh, modes=6, method=method, tol=1e-5, coefficient=array, density=list(array)).save(
        tmp_path / "b"
    )
    basis = basisgen.load(tmp_path / "b")
    assert basis.eigenvalues == pytest.approx(exact.eigenvalues, rel=2e-5)
    assert np.array_equal(basis.vertices, points)
    assert basis.vertex_values == pytest.approx(basis(points), abs=1e-9)
    assert basisgen.verify(basis).ok
    ours, theirs = (galerkin.solve(each, source="1 + y") for each in (basis, exact))
    assert ours([[0.7, 0.4]]) == pytest.approx(theirs([[0.7, 0.4]]), rel=1e-3)


def test_arrays_that_are_refused(grid, domains):
    mesh = grid([2, 1], 2)
    for given, density, message in [
        (mesh, np.ones(5), "5 values, and the mesh has 9 vertices and 8 cells"),
        (mesh, np.arange(9), r"--density is 0 at the point \(0, 0\)"),
        (mesh, np.full(8, np.nan), "--density is nan"),
        (mesh, np.ones((9, 2)), "shape"),
        (domains / "square.geo", np.ones(9), "needs a mesh"),
    ]:
        with pytest.raises(InputError, match=message):
            basisgen.build(given, density=density)


def test_as_many_vertices_as_cells(grid):
    mesh = np.vstack([np.eye(3), [0, 0, 0]]), [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]
    with pytest.raises(InputError, match="'vertices': values"):
        basisgen.build(mesh, density=[1, 1, 1, 3])
    basis = basisgen.build(mesh, density={"cells": [1, 1, 1, 3]}, modes=2, method="fem", tol=1e-2)
    assert basis.weights @ basis.density == pytest.approx(3**0.5 / 2 + 2.5)


def test_the_middle_nodes_of_curved_cells(saved):
    text = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; MeshSize{:} = 0.7; Mesh 2; SetOrder 2;'
    basis = basisgen.build(path := saved(text, "disk.msh"), modes=1, method="fem", tol=1e-4)
    assert np.array_equal(basis.vertices, meshio.read(path, "gmsh").points)
    assert basis.vertex_values == pytest.approx(basis(basis.vertices), abs=1e-9)


def test_export_on_the_users_vertices(grid, tmp_path):
    points, cells = grid([2, 1], 3)
    points = np.pad(points, ((1, 0), (0, 1)))
    with pytest.warns(BasisWarning, match="vertex 0"):
        basis = basisgen.build(
            (points, cells + 1), modes=2, method="fem", operator="elasticity", young=1, poisson=0.3, tol=1e-3
        )
    basisgen.export(basis, tmp_path / "modes.vtu")
    found = meshio.read(tmp_path / "modes.vtu")
    assert np.array_equal(found.points, points) and np.array_equal(found.cells[0].data, cells + 1)
    assert found.point_data["mode_02"][:, :2] == pytest.approx(basis.vertex_values[1], nan_ok=True)
    basisgen.export(basis, tmp_path / "fine.vtu", fine=True)
    assert len(meshio.read(tmp_path / "fine.vtu").points) > 1000


def test_gifti(skin, tmp_path):
    basis = basisgen.build(skin([2, 1, 1]), modes=3, method="fem", tol=1e-2)
    basisgen.export(basis, tmp_path / "modes.func.gii")
    assert np.array(nibabel.load(tmp_path / "modes.func.gii").agg_data()) == pytest.approx(
        basis.vertex_values, abs=1e-6
    )
    basisgen.export(basis, tmp_path / "modes.surf.gii")
    assert basisgen.inspect(tmp_path / "modes.surf.gii")["size"] == pytest.approx(10)


def test_export_says_when_the_vertices_show_nothing(grid, tmp_path):
    with pytest.warns(BasisWarning, match="Add --fine"):
        basisgen.export(basisgen.build(grid([2, 1], 1), modes=1, method="fem"), tmp_path / "modes.vtu")


def test_a_family_keeps_its_mesh_and_its_arrays(grid, tmp_path):
    points, _ = mesh = grid([2, 1], 2)
    options = {"modes": 1, "method": "fem", "name": "root=x<1e-9", "dirichlet": "root"}
    basisgen.build(mesh, param="a=1:2", coefficient="a", density=np.full(9, 4), **options).save(
        tmp_path / "f"
    )
    member = basisgen.load(tmp_path / "f").at(a=1.5)
    assert member.eigenvalues == pytest.approx(1.5 / 4 * np.pi**2 / 16, rel=1e-4)
    assert np.abs(member.vertex_values[0]) == pytest.approx(np.sin(np.pi * points[:, 0] / 4) / 2, abs=1e-2)
