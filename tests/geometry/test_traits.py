"""What people's .geo files contain."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import basisgen
from basisgen import BasisWarning, InputError
from basisgen.meshing.reader import read_domain
from pipelines import spectra

OCC = 'SetFactory("OpenCASCADE");\n'
RECTANGLE = spectra.box([2, 1], 4)
CUT = "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}\n"
HALVES = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {2, 1, 0}; Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
"""


@pytest.mark.parametrize("method", ["fem", "block"])
def test_a_shared_interface_is_not_a_boundary(geo, spectrum, method):
    spectrum(geo(HALVES), RECTANGLE, method=method)


def test_an_interface_can_be_fixed(geo, spectrum):
    path = geo(HALVES + 'Physical Curve("middle") = {7};')
    spectrum(path, np.repeat(spectra.box([1, 1], 2), 2), dirichlet=["all", "middle"])


def test_stray_points_and_curves_are_ignored(geo, spectrum, rectangle):
    strays = "Point(9) = {1e4, 3, 7}; Point(10) = {1, 0.5, 0}; Line(9) = {9, 10}; Line(10) = {1, 3};"
    assert spectrum(geo(rectangle + strays), RECTANGLE).points.shape[1] == 2


def test_the_boundary_does_not_come_from_groups(geo, spectrum, rectangle):
    spectrum(geo(rectangle + 'Physical Curve("bottom") = {1};'), RECTANGLE)


def test_groups_of_the_top_dimension_select_the_domain(geo, spectrum):
    spectrum(geo(HALVES + 'Physical Surface("left") = {1};'), spectra.box([1, 1], 4))


def test_every_group_can_be_named(geo, spectrum, rectangle):
    groups = 'Physical Curve(0) = {2}; Physical Curve(5) = {-4}; Physical Curve("ends", 8) = {2, 4};'
    path = geo(rectangle + groups + "Physical Surface(5) = {1};")
    for names in ([0, 5], "ends", "8"):
        spectrum(path, np.pi**2 * np.array([0.25, 1, 1.25]), dirichlet=names)
    with pytest.raises(InputError, match=r"no boundary group 'top'.* 0, 5, ends \(8\)"):
        basisgen.build(path, dirichlet="top", method="fem")


def test_a_curve_may_have_the_tag_zero(geo, spectrum, rectangle):
    text = (
        rectangle.replace("Line(4)", "Line(0)").replace("{1:4}", "{1:3, 0}") + 'Physical Curve("left") = {0};'
    )
    spectrum(geo(text), np.pi**2 * np.array([1, 9]) / 16, dirichlet="left")


def test_mixed_orientation(geo, spectrum):
    spectrum(geo(HALVES.replace("{2, 3, 4, -7}", "{7, -4, -3, -2}")), RECTANGLE)


@pytest.mark.parametrize(
    "commands",
    [
        "Transfinite Curve{:} = 300; Transfinite Surface{1}; Recombine Surface{1};",
        "Mesh.RecombineAll = 1; Mesh.ElementOrder = 2; Mesh.Algorithm = 8; Mesh.SubdivisionAlgorithm = 1;"
        "Mesh.ScalingFactor = 1000; Mesh.RemeshAlgorithm = 1;",
        'Field[1] = MathEval; Field[1].F = "1e-4"; Background Field = 1;',
        "MeshSize{:} = 1e-4; Mesh.MeshSizeMax = 1e-4; Mesh 2;",
        "MeshSize{:} = 100; Mesh.MeshSizeMin = 100; Point(9) = {1, 0.01, 0, 1e-5}; Point{9} In Surface{1};",
    ],
)
def test_mesh_commands_change_nothing(geo, rectangle, commands):
    plain, mesh = (read_domain(geo(rectangle + extra)).mesh for extra in ("", commands))
    np.testing.assert_array_equal(mesh.cells, plain.cells)
    np.testing.assert_allclose(mesh.nodes, plain.nodes, atol=1e-12)


def test_a_layered_extrusion(geo, spectrum, rectangle):
    path = geo(rectangle + "Recombine Surface{1}; Extrude {0, 0, 1} {Surface{1}; Layers{200}; Recombine;}")
    spectrum(path, spectra.box([2, 1, 1], 2), tol=1e-4)


def test_nothing_is_written_beside_the_file(geo, spectrum, rectangle):
    path = geo("")
    path.write_text(
        f'General.LogFileName = "{path.parent}/log";\n{rectangle}Mesh 2; Save "out.msh";\n'
        f'Save StrCat(CurrentDirectory, "b.msh"); Printf("x") > "{path.parent}/c";\n'
        f'CreateDir "{path.parent}/d";'
        "Exit;\nDilate {{0, 0, 0}, 2} {Surface{1};}"
    )
    spectrum(path, RECTANGLE)
    assert list(path.parent.iterdir()) == [path]


def test_includes_are_found_from_the_including_file(tmp_path, spectrum, rectangle):
    (tmp_path / "parts").mkdir()
    (tmp_path / "main.geo").write_text('n = 1;\nInclude "parts/first.geo";')
    (tmp_path / "parts" / "first.geo").write_text('Merge Sprintf("../parts/shape%g.geo", n);')
    (tmp_path / "parts" / "shape1.geo").write_text(rectangle)
    spectrum(tmp_path / "main.geo", RECTANGLE)
    with pytest.raises(InputError, match=r"first\.geo, line 1: there is no file .*shape2\.geo"):
        read_domain(tmp_path / "main.geo", values={"n": 2})


def test_a_missing_include_matters_only_if_it_is_reached(geo, rectangle):
    path = geo(rectangle + 'more = 0;\nIf (more) Include "absent.geo"; EndIf')
    assert read_domain(path).variables == {"more": 0}
    with pytest.raises(InputError, match=r"line 12: there is no file .*absent\.geo"):
        read_domain(path, values={"more": 1})


@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1e6])
def test_units(geo, spectrum, scale):
    path = geo(OCC + f"r = {scale}; Disk(1) = {{r, 0, 0, r}}; Disk(2) = {{r, 0, 0, r / 2}};" + CUT)
    basis = spectrum(path, spectra.annulus(0.5, 3) / scale**2, tol=1e-8)
    assert basis.weights @ basis.points[:, 0] / basis.weights.sum() == pytest.approx(scale)


def test_a_tiny_solid_built_by_motions(geo, measure):
    text = """u = 1e-6; Rectangle(1) = {0, 0, 0, u, u}; Translate {u, 0, 0} {Surface{1};}
    Extrude {{0, 1, 0}, {u / 2, 0, 0}, Pi / 2} {Surface{1};}"""
    assert measure(read_domain(geo(OCC + text)).mesh) / 1e-18 == pytest.approx(np.pi / 2, rel=1e-6)


@pytest.mark.parametrize("kernel", ["", OCC])
@pytest.mark.parametrize(
    ("motion", "axes"),
    [
        ("Translate {5e5, 4e6, 0} {Surface{1};}", 2),
        ("Translate {0, 0, 3} {Surface{1};}", 3),
        ("Rotate {{1, 2, 3}, {4, 0, 1}, 1} {Surface{1};}", 3),
    ],
    ids=["far", "raised", "tilted"],
)
def test_placement(geo, domains, spectrum, kernel, motion, axes):
    basis = spectrum(geo(kernel + (domains / "semicircle.geo").read_text() + motion), spectra.semicircle(3))
    assert basis.points.shape[1] == axes
    assert np.isfinite(basis(basis.points[:5])).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_random_polygon_may_be_moved_mirrored_and_scaled(geo, polygon, seed):
    rng = np.random.default_rng(seed)
    angles = (np.arange(6) + rng.uniform(0, 0.7, 6)) * np.pi / 3
    points = rng.uniform(0.5, 1.2, (6, 1)) * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    moved = Rotation.random(rng=rng).apply(points * [-1, 1, 1]) + rng.normal(size=3) * 10
    first = basisgen.build(geo(polygon(points)), modes=3, method="fem").eigenvalues
    for scale in (1e-6, 1e6):
        second = basisgen.build(geo(polygon(moved * scale)), modes=3, method="fem").eigenvalues
        np.testing.assert_allclose(second * scale**2, first, rtol=2e-6)


def test_an_embedded_curve_is_a_boundary_only_if_fixed(geo, spectrum):
    path = geo(
        OCC + "Disk(1) = {0, 0, 0, 1}; Circle(5) = {0, 0, 0, 0.25}; Curve{5} In Surface{1};"
        'Physical Curve("ring") = {5};'
    )
    spectrum(path, spectra.disk(3))
    spectrum(path, spectra.annulus(0.25, 3), dirichlet=["all", "ring"])


def test_a_thin_slit_parts_its_sides(geo, spectrum):
    wedge = "Point(5) = {0, 0, 0}; Point(6) = {2, -1e-5, 0}; Point(7) = {2, 1e-5, 0};"
    wedge += (
        "Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 5}; Curve Loop(5) = {5:7}; Plane Surface(2) = {5};"
    )
    path = geo(OCC + "Disk(1) = {0, 0, 0, 1};" + wedge + CUT)
    opening = 2 * np.pi - 1e-5
    spectrum(path, spectra.bessel_zeros_squared(np.arange(1, 5) * np.pi / opening, 3), tol=1e-5)


def test_separate_pieces_lose_no_mode(geo, spectrum):
    path = geo(OCC + "Disk(1) = {0, 0, 0, 1}; Disk(2) = {30, 0, 0, 1};")
    spectrum(path, np.repeat(spectra.disk(3), 2))


@pytest.mark.parametrize(
    "text",
    [
        "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 1, 0, 1, 1};",
        "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 1, 0, 1, 1, 1};",
    ],
)
def test_a_pinch_joins_nothing(geo, spectrum, text):
    spectrum(geo(OCC + text + "Coherence;"), [0, 0, np.pi**2], tol=1e-4, neumann="all")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1", "utf-16", "utf-16-be"])
def test_encodings_and_paths(tmp_path, spectrum, rectangle, encoding):
    path = tmp_path / "mes données" / "pièce (1).GEO"
    path.parent.mkdir()
    text = f'// côté\n{rectangle}Physical Curve("extrémités") = {{2, 4}};'
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    spectrum(path, np.pi**2 * np.array([0.25, 1]), dirichlet="extrémités")


def test_over_a_thousand_curves(geo, spectrum, polygon):
    corners = np.array([(0, 0), (2, 0), (2, 1), (0, 1), (0, 0)])
    points = np.concatenate([np.linspace(corners[i], corners[i + 1], 260, endpoint=False) for i in range(4)])
    spectrum(geo(polygon(points)), RECTANGLE[:1], tol=1e-4)


def test_periodic_is_not_a_boundary_condition(geo, spectrum, rectangle):
    with pytest.warns(BasisWarning, match="line 11: Periodic.*not periodic"):
        spectrum(geo(rectangle + "Periodic Curve{2} = {-4};"), RECTANGLE)


def test_the_surface_of_a_sphere(geo, spectrum):
    path = geo(OCC + "Sphere(1) = {0, 0, 0, 1}; Delete {Volume{1};}")
    spectrum(path, [0, 2, 2, 2, 6, 6, 6, 6, 6], tol=1e-7)


def test_a_curved_surface_with_an_edge(geo, spectrum):
    octant = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0}; Point(4) = {0, 0, 1};
    Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {4, 1, 2}; Curve Loop(1) = {1:3};
    Surface(1) = {1} In Sphere {1};"""
    spectrum(geo(octant), [12, 30, 30])


def test_a_curved_line(geo, spectrum):
    arc = OCC + "Circle(1) = {0, 0, 0, 1, 0, Pi}; Rotate {{1, 1, 0}, {0, 0, 0}, 1} {Curve{1};}"
    spectrum(geo(arc), [1, 4, 9], tol=1e-9)
    with pytest.warns(BasisWarning, match="closed curve but no surface"):
        spectrum(geo(OCC + "Circle(1) = {0, 0, 0, 1};"), [0, 1, 1, 4])


def test_a_warped_plane_is_not_projected(geo, polygon):
    with pytest.raises(InputError, match=r"Plane Surface 1 .* not in one plane"):
        read_domain(geo(polygon([(0, 0, 0), (1, 0, 0), (1, 1, 0.2), (0, 1, 0)])))


@pytest.mark.parametrize(
    "text",
    [
        "Disk(1) = {0, 0, 0, 1}; Disk(2) = {1.9, 0, 0, 1};",
        "Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.3, 0.4, 0, 0.01};",
        "Rectangle(1) = {-1, 0, 0, 2, 0.02}; Rectangle(2) = {0.13, -1, 0, 0.02, 2};",
        "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {0, 0, 0, 1, 1};",
        "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0.8, 0.8, 0.8, 1, 1, 1};",
    ],
)
def test_overlap_is_refused(geo, text):
    with pytest.raises(InputError, match=r"overlap near .* BooleanFragments"):
        read_domain(geo(OCC + text))


def test_parts_that_only_touch_are_separate(geo, spectrum):
    text = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};"
    with pytest.warns(BasisWarning, match="touch near .* separate pieces"):
        spectrum(geo(text), [2 * np.pi**2] * 2)
    spectrum(geo(text + "Mesh 2; Coherence Mesh;"), RECTANGLE)


def test_a_surface_may_have_the_tag_zero(geo):
    groups = 'Physical Surface("left") = {0}; Physical Surface("both", 7) = Surface{:};'
    domain = read_domain(geo(HALVES.replace("Plane Surface(1)", "Plane Surface(0)") + groups))
    assert set(domain.mesh.regions) == {0, 2}
    assert {str(group): set(group.labels) for group in domain.groups} == {"left (1)": {0}, "both (7)": {0, 2}}


def test_a_pinched_edge_inside_one_body_is_parted(geo):
    pillars = "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 1, 0, 1, 1, 1};"
    slabs = "Box(3) = {0, 0, 1, 2, 2, 1}; Box(4) = {0, 0, -1, 2, 2, 1};"
    mesh = read_domain(geo(OCC + pillars + slabs + "Coherence;")).mesh
    edges = mesh.entities(2)[1]
    assert not np.intersect1d(edges[mesh.regions == 1], edges[mesh.regions == 2]).size


PIERCED = (
    OCC
    + """
Circle(1) = {0, 0, 0, 2}; Circle(2) = {PLACE, 0, 0, 0.5}; Curve Loop(1) = {1}; Curve Loop(2) = {2};
Point(8) = {7, 0, 0}; Point(9) = {8, 0, 0}; Line(9) = {8, 9};
Plane Surface(1) = {1, 2};
"""
)


@pytest.mark.filterwarnings("error")
def test_a_hole_outside_its_outline_does_not_pass_in_silence(geo):
    assert read_domain(geo(PIERCED.replace("PLACE", "1"))).mesh.diameter > 3.9
    with pytest.warns(BasisWarning, match="closed loop through curve [12] .* bounds nothing"):
        read_domain(geo(PIERCED.replace("PLACE", "5")))


@pytest.mark.parametrize(
    ("group", "cause"),
    [
        ('Physical Curve("root") = Curve In BoundingBox{0, 0, 0, 0, 1, 0};', "defined but empty"),
        ('Physical Surface("root") = {1};', "another dimension; a Physical Curve"),
        ('// Physical Curve("root") = {1};', "Add a Physical Curve"),
    ],
)
def test_a_missing_group_is_explained(geo, group, cause):
    with pytest.raises(InputError, match=cause):
        basisgen.build(geo(OCC + "Rectangle(1) = {0, 0, 0, 2, 1};\n" + group), dirichlet="root")


def test_a_primitive_without_its_kernel_names_the_line_to_add(geo):
    with pytest.raises(InputError, match=r"line 1.*SetFactory"):
        read_domain(geo("Box(1) = {0, 0, 0, 1, 1, 1};"))


def test_a_group_that_names_a_missing_surface_warns(geo):
    with pytest.warns(BasisWarning, match="no surface 3, so physical surface 7 is without it"):
        read_domain(geo(HALVES + "Physical Surface(7) = {1, 2, 3};"))
