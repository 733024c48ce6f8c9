"""Meshes and CAD files."""

import numpy as np
import pytest

from basisgen import InputError
from basisgen.mesh.quadrature import quadrature
from basisgen.meshing.reader import read_domain
from basisgen.support import limits
from pipelines import spectra

OCC = 'SetFactory("OpenCASCADE");\n'
GROUPS = 'Physical Curve("ends") = {2, 4}; Physical Curve("left") = {4}; Physical Surface("plate") = {1};'


def version_2(points, elements):
    """Each element is its type, its group, its entity and its nodes."""
    nodes = [f"{i} {x!r} {y!r} {z!r}" for i, (x, y, z) in enumerate(np.array(points, float).tolist(), 1)]
    rows = [f"{i} {kind} 2 {' '.join(map(str, rest))}" for i, (kind, *rest) in enumerate(elements, 1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    return "\n".join(map(str, [*lines, "$Elements", len(rows), *rows, "$EndElements"]))


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
def test_versions_with_quads_and_groups(saved, spectrum, rectangle, version, binary):
    settings = f"Mesh.MshFileVersion = {version}; Mesh.Binary = {binary}; MeshSize{{:}} = 0.5;"
    text = rectangle + GROUPS + "Physical Surface(9) = {1}; Recombine Surface{1};" + settings + "Mesh 2;"
    path = saved(text, "plate.msh")
    spectrum(path, np.pi**2 * np.array([0.25, 1]), dirichlet="ends", coefficient=["plate=1"])
    spectrum(path, [np.pi**2 / 16], dirichlet="left")


def test_no_boundary_entities(saved, spectrum, rectangle):
    path = saved(rectangle + "Physical Surface(1) = {1}; MeshSize{:} = 0.6; Mesh 2;", "plate.msh")
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    spectrum(path, spectra.box([2, 1], 3), method="block")


def test_groups_that_share_one_entity(tmp_path, spectrum):
    points = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)]
    path = tmp_path / "plate.msh"
    path.write_text(version_2(points, [(1, 7, 0, 4, 1), (1, 8, 0, 1, 2), (3, 1, 0, 1, 2, 3, 4)]))
    spectrum(path, [np.pi**2 / 16], dirichlet=7)


@pytest.mark.parametrize("extra", ["", "Recombine Surface{1}; Mesh.SecondOrderIncomplete = 1;"])
def test_a_mesh_keeps_its_own_shape(saved, measure, extra):
    disk = OCC + "Disk(1) = {0, 0, 0, 1}; Transfinite Curve{1} = 13;" + extra + "Mesh 2;"
    half = np.pi / 12
    chords, parabolas = 6 * np.sin(2 * half), 12 * 4 / 3 * np.sin(half) * (1 - np.cos(half))
    assert measure(read_domain(saved(disk, "first.msh")).mesh) == pytest.approx(chords, rel=1e-9)
    second = read_domain(saved(disk + "SetOrder 2;", "second.msh")).mesh
    assert measure(second) == pytest.approx(chords + parabolas, rel=1e-9)
    assert not second.distortion.any()


def test_ten_thousand_quads_stay_straight(saved, measure, rectangle):
    text = rectangle + "Transfinite Curve{:} = 101; Transfinite Surface{1}; Recombine Surface{1}; Mesh 2;"
    mesh = read_domain(saved(text, "fine.msh")).mesh
    assert (len(mesh.cells), mesh.order, mesh.boundary.sum()) == (20_000, 1, 400)
    assert measure(mesh) == pytest.approx(2)


@pytest.mark.parametrize(
    "commands",
    [
        "Recombine Surface{1}; Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;} Mesh 3;",
        "Extrude {0, 0, 1} {Surface{1}; Layers{2}; Recombine;} Mesh 3; SetOrder 2;",
        "Extrude {0, 0, 1} {Surface{1};} Recombine Surface{:}; Mesh 3;",
    ],
    ids=["hexahedra", "prisms", "pyramids"],
)
def test_solid_elements_are_split_conformingly(saved, spectrum, rectangle, commands):
    path = saved(rectangle + "MeshSize{:} = 1;" + commands, "brick.msh")
    assert read_domain(path).mesh.order == 1
    spectrum(path, spectra.box([2, 1, 1], 2), tol=1e-4)


def test_a_warped_face_is_kept(tmp_path, measure):
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1.4), (0, 1, 1)]
    path = tmp_path / "warped.msh"
    path.write_text(version_2(points, [(5, 1, 1, *range(1, 9))]))
    assert measure(read_domain(path).mesh) == pytest.approx(1.1)


def test_a_quad_that_is_not_convex(tmp_path, measure):
    path = tmp_path / "dart.msh"
    path.write_text(version_2([(0, 0, 0), (2, 1, 0), (0, 2, 0), (1, 1, 0)], [(3, 1, 1, 1, 2, 3, 4)]))
    assert measure(read_domain(path).mesh) == pytest.approx(1)


def test_a_script_may_merge_a_mesh(saved, spectrum, rectangle):
    mesh = saved(rectangle + GROUPS + "MeshSize{:} = 0.7; Mesh 2;", "plate.msh")
    (mesh.parent / "main.geo").write_text('Merge "plate.msh";')
    spectrum(mesh.parent / "main.geo", [np.pi**2 / 16], dirichlet="left")


def test_faulty_meshes(saved, rectangle, monkeypatch):
    path = saved(rectangle + "Mesh 2;", "plate.msh")
    whole = path.read_text()
    line = [(0, 0, 0), (1, 0, 0), (2, 0, 0)]
    for text, message in [
        (whole[: len(whole) * 3 // 4], "damaged or cut short"),
        (rectangle, "not a gmsh mesh"),
        (version_2(line, []), "holds no elements"),
        (version_2(line, [(2, 1, 1, 1, 2, 3)]), "flat or folded"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_domain(path)
    path.write_text(whole)
    monkeypatch.setattr(limits, "MESH_CELLS", 10)
    with pytest.raises(InputError, match="past the limit of 10"):
        read_domain(path)


@pytest.mark.parametrize("name", ["disk.step", "disk.STP", "disk.brep"])
def test_cad_files(saved, spectrum, name):
    path = saved(OCC + "Disk(1) = {0, 0, 0, 1};", name.lower())
    spectrum(path.rename(path.with_name(name)), spectra.disk(3))


def test_step_solids_that_touch_are_one_body_in_the_unit_of_the_file(saved):
    path = saved(OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1};", "pair.step")
    path.write_text(path.read_text().replace(".MILLI.,.METRE.", "$,.METRE."))
    mesh = read_domain(path).mesh
    assert not mesh.pieces.any()
    assert quadrature(mesh, 1).weights.sum() == pytest.approx(2)


def test_a_script_may_load_a_cad_file(saved, measure):
    path = saved(OCC + "Rectangle(1) = {0, 0, 0, 2, 1};", "plate.brep").with_name("main.geo")
    for command in ('Merge "plate.brep";', 's() = ShapeFromFile("plate.brep");'):
        path.write_text(OCC + command + "Dilate {{0, 0, 0}, 2} {Surface{1};}")
        assert measure(read_domain(path).mesh) == pytest.approx(8)


@pytest.mark.parametrize("name", ["broken.step", "broken.brep"])
def test_a_damaged_cad_file(tmp_path, name):
    (tmp_path / name).write_text("ISO-10303-21;\nHEADER;\n")
    with pytest.raises(InputError, match=name):
        read_domain(tmp_path / name)
