"""One mesh in every format, and the formats as other programs write them."""

import json
from contextlib import nullcontext

import meshio
import nibabel
import numpy as np
import pytest

import basisgen
from basisgen import BasisWarning, InputError, cli
from basisgen.cad.session import Session
from pipelines import spectra

pytestmark = pytest.mark.filterwarnings("error::basisgen.BasisWarning")
OCC = 'SetFactory("OpenCASCADE");\n'
TAGS = {"msh": "gmsh:physical", "mesh": "medit:ref", "bdf": "nastran:ref"}
PLATE = "0 0 0\n1 0 0\n2 0 0\n2 1 0\n1 1 0\n0 1 0\n"  # 2 by 1


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def without_gmsh(monkeypatch):
    monkeypatch.delattr(Session, "__init__")


def written(name, content):
    with open(name, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return name


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        *((suffix, {}) for suffix in ("obj", "off", "inp", "mesh", "bdf", "xdmf", "surf.gii", "pial")),
        *(
            (suffix, {"binary": binary})
            for suffix in ("stl", "ply", "vtk", "vtu", "msh")
            for binary in (0, 1)
        ),
    ],
)
def test_a_surface_in_each_format(grid, without_gmsh, suffix, options):
    points, cells = grid([2, 1], 4)
    points, cells, name = np.pad(points, ((0, 0), (0, 1))), cells.astype(np.int32), f"plate.{suffix}"
    if suffix == "pial":
        nibabel.freesurfer.write_geometry(name, points, cells, "a plate")
    elif suffix == "surf.gii":
        array = nibabel.gifti.GiftiDataArray
        nibabel.GiftiImage(
            darrays=[array(np.float32(points), "pointset"), array(cells, "triangle")]
        ).to_filename(name)
    else:
        meshio.write(name, meshio.Mesh(points, {"triangle": cells}), {"msh": "gmsh"}.get(suffix), **options)
    basis = basisgen.build(name, modes=2, method="fem")
    assert basis.eigenvalues == pytest.approx(spectra.box([2, 1], 2), rel=2e-6)
    listed = list(dict.fromkeys(cells.ravel())) if suffix == "stl" else slice(None)
    assert np.array_equal(basis.vertices, points[listed])
    x, y, _ = basis.vertices.T
    assert np.abs(basis.vertex_values[0]) == pytest.approx(
        2**0.5 * np.sin(np.pi * x / 2) * np.sin(np.pi * y), abs=1e-3
    )


@pytest.mark.parametrize("suffix", ["msh", "vtk", "vtu", "xdmf", "mesh", "bdf", "inp", "sets.vtu", None])
def test_a_solid_and_its_groups_in_each_format(grid, boundary, sizes, without_gmsh, suffix):
    points, cells = grid([2, 1, 1], 2)
    faces = boundary(cells)
    faces = faces[np.isin(points[faces, 0].sum(axis=1), [0, 6])]
    tags = [np.where(points[faces, 0].any(axis=1), 2, 1), np.where(points[cells, 0].mean(axis=1) < 1, 3, 4)]
    given = meshio.Mesh(points, [("triangle", faces), ("tetra", cells)])
    names = ["left", "right", "soft", "hard"] if suffix in ("inp", "sets.vtu", None) else [1, 2, 3, 4]
    if names[0] == 1:
        given.cell_data[TAGS.get(suffix, "CellEntityIds")] = tags
    else:
        given.cell_sets = {name: [np.flatnonzero(t == k) for t in tags] for k, name in enumerate(names, 1)}
    if suffix:
        given.write(f"bar.{suffix}", {"msh": "gmsh22"}.get(suffix))
        given = f"bar.{suffix}"
    assert sizes(basisgen.inspect(given)) == pytest.approx(dict.fromkeys(names, 1))
    material = {names[2]: 1, names[3]: 4}  # the same speed in both halves, so tan² √λ = 1/4
    basis = basisgen.build(
        given, modes=1, method="fem", dirichlet=names[0], coefficient=material, density=material
    )
    assert basis.eigenvalues == pytest.approx(np.arctan(0.5) ** 2, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "commands"),
    [
        *((f"tetrahedra.{suffix}", "Sphere(1) = {0, 0, 0, 1};") for suffix in ("inp", "bdf", "vtk")),
        *(
            (f"{name}.{suffix}", f"Disk(1) = {{0, 0, 0, 1}}; {commands}")
            for name, suffix, commands in [
                (
                    "hexahedra",
                    "inp",
                    "Recombine Surface{1}; Extrude {0, 0, 1} {Surface{1}; Layers{1}; Recombine;}"
                    "Mesh.SecondOrderIncomplete = 1;",
                ),
                (
                    "prisms",
                    "inp",
                    "Extrude {0, 0, 1} {Surface{1}; Layers{1}; Recombine;} Mesh.SecondOrderIncomplete = 1;",
                ),
                (
                    "hexahedra",
                    "msh",
                    "Recombine Surface{1}; Extrude {0, 0, 1} {Surface{1}; Layers{1}; Recombine;}",
                ),
                ("prisms", "msh", "Extrude {0, 0, 1} {Surface{1}; Layers{1}; Recombine;}"),
                ("pyramids", "msh", "Extrude {0, 0, 1} {Surface{1};} Recombine Surface{2};"),
            ]
        ),
    ],
)
def test_second_order_cells_have_the_shape_that_gmsh_gives_them(saved, name, commands):
    text = OCC + commands + "Mesh.MeshSizeMin = 0.5; Mesh.MeshSizeMax = 0.5; Mesh 3; SetOrder 2;"
    merged = saved(text, "own.msh").with_name("main.geo")
    merged.write_text('Merge "own.msh";')
    assert basisgen.inspect(saved(text, name))["size"] == pytest.approx(
        basisgen.inspect(merged)["size"], rel=3e-5 if name.endswith("bdf") else 1e-9
    )


@pytest.mark.parametrize(
    ("name", "text", "groups"),
    [
        (
            "plate.obj",
            "mtllib a.mtl\n" + "".join(f"v {line} 1 0 0\n" for line in PLATE.splitlines())
            + "vt 0 0\nvn 0 0 1\no plate\ng left\nusemtl steel\nf 1/1/1 2/1/1 \\\n5/1/1 6/1/1\n"
            "g right # half\ns off\nf -5//1 -4//1 -3//1\nf 2 4 5\ng edge\nl 1 2 3\n",
            {"plate": 2, "steel": 2, "left": 1, "right": 1, "edge": 2},
        ),
        ("plate.off", "COFF 6 1 0\n# red\n" + PLATE.replace("\n", " 9 0 0\n") + "6 0 1 2 3 4 5 9 0 0", {}),
        (
            "plate.ply",
            "ply\nformat ascii 1.0\nelement vertex 6\nproperty float x\nproperty float y\nproperty float z\n"
            "element face 3\nproperty list uchar int vertex_index\nproperty int label\nend_header\n"
            + PLATE + "3 1 2 3 8\n4 0 1 4 5 7\n3 1 3 4 8\n",
            {7: 1, 8: 1},
        ),
        (
            "plate.vtk",
            "# vtk DataFile Version 1.0\nplate\nASCII\nDATASET POLYDATA\nPOINTS 6 float\n" + PLATE
            + "LINES 1 4\n3 0 1 2\nPOLYGONS 1 5\n4 0 1 4 5\nTRIANGLE_STRIPS 1 5\n4 1 2 4 3\n"
            "CELL_DATA 3\nNORMALS up float\n" + "0 0 1\n" * 3 + "FIELD more 1\npart 1 3 int\n5 1 0",
            {0: 1, 1: 1, 5: 2},
        ),
        (
            "plate.mesh",
            "MeshVersionFormatted 1\nDimension 2\nVertices 6\n" + PLATE
            + "Quadrilaterals 2\n1 2 5 6 1\n2 3 4 5 2\nEdges 1\n1 6 9\nEnd",
            {1: 1, 2: 1, 9: 1},
        ),
        (
            "plate.bdf",
            "".join(f"GRID,{k}0,,{p.replace(' ', '.,')}.\n" for k, p in enumerate(PLATE.splitlines(), 1))
            + "CQUAD4         1       5      10      20      50      60     45.\n"
            "$ a comment\ncquad4,2,6,20,30,40,50,0,0.1",
            {5: 1, 6: 1},
        ),
        (
            "plate.inp",
            "*Part, name=Square\n*Node\n1, 0., 0.\n2, 1., 0.\n3, 1., 1.\n4, 0., 1.\n** comment\n"
            "*Element, type=CPE4R\n7, 1, 2,\n3, 4\n*Elset, elset=Body, generate\n7, 7, 1\n*End Part\n"
            "*Assembly\n"
            "*Instance, name=A, part=Square\n*End Instance\n*Instance, name=B, part=Square\n2., 0., 0.\n"
            "2., 0., 0., 2., 0., 1., 90.\n*End Instance\n*Nset, nset=root, instance=A\n1, 4\n"
            "*Elset, elset=_tip, internal, instance=B\n7,\n*Surface, type=ELEMENT, name=tip\n_tip, S1\n"
            "*Elset, elset=right\nB.body\n*End Assembly\n*Step\n*Node Output\nU\n",
            {"Body": 2, "right": 1, "root": 1, "tip": 1},
        ),
    ],
    ids=lambda value: value if str(value).startswith("plate") else "",
)  # fmt: skip
def test_as_other_programs_write_them(sizes, without_gmsh, name, text, groups):
    for content in (text.encode(), text.replace("\n", " \r\n").replace("\\ ", "\\").encode("utf-16")):
        with pytest.warns(BasisWarning, match="2 repeated") if name == "plate.inp" else nullcontext():
            found = basisgen.inspect(written(name, content))
        assert (found["size"], found["boundary_size"]) == pytest.approx((2, 6))
        assert sizes(found) == pytest.approx(groups)


def test_binary_ply_with_more_than_vertices_in_a_face(skin):
    points, cells = skin([2, 1, 1])
    faces = np.zeros(12, "u1, (3,)>u4, u1, (6,)>f4, u1")
    faces["f0"], faces["f1"], faces["f2"] = 3, cells, 6
    header = (
        "ply\nformat binary_big_endian 1.0\nelement vertex 8\nproperty double x\nproperty double y\n"
        "property double z\nelement face 12\nproperty list uchar uint vertex_indices\n"
        "property list uchar float texcoord\nproperty uchar red\nend_header\n"
    )
    content = header.encode() + points.astype(">f8").tobytes() + faces.tobytes()
    assert basisgen.inspect(written("box.ply", content))["size"] == pytest.approx(10)


@pytest.mark.parametrize("suffix", ["stl", "off", "ply", "vtk", "vtu", "xdmf", "mesh", "bdf", "inp"])
def test_a_file_that_is_empty_or_cut_short(grid, suffix):
    points, cells = grid([2, 1], 4)
    meshio.write(
        name := f"plate.{suffix}", meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), {"triangle": cells})
    )
    with open(name, "rb") as file:
        content = file.read()
    for part in (b"", content[:30], content[: len(content) // 2]):
        with pytest.raises(InputError, match=name):
            basisgen.inspect(written(name, part))


def test_a_word_among_the_numbers_is_named():
    with pytest.raises(InputError, match="'0,5' where a number should be"):
        basisgen.inspect(written("a.off", "OFF\n3 1 0\n0 0 0\n0,5 0 0\n0 1 0\n3 0 1 2\n"))


def test_the_skin_of_a_box_as_a_solid(skin, capsys):
    meshio.write_points_cells("box.stl", skin([2, 1, 1.5])[0], {"triangle": skin([2, 1, 1.5])[1]})
    options = ["--solid", "--name", "base=z<1e-6", "--dirichlet", "base", "--modes", "3", "--json"]
    assert cli.main(["build", "box.stl", *options]) == 0
    exact = np.pi**2 * (1 / 9 + np.array([0, 1 / 4, 8 / 9]))
    assert json.loads(capsys.readouterr().out)["eigenvalues"] == pytest.approx(exact, rel=1e-4)
    basis = basisgen.load()
    assert np.abs(basis.vertex_values[0]) == pytest.approx(
        (2 / 3) ** 0.5 * (basis.vertices[:, 2] > 0), abs=1e-2
    )


def test_shells_bound_cavities_and_keep_their_groups(skin, sizes):
    points, cells = skin([1, 1, 1])
    shells = np.vstack([5 * points, 1 + 3 * points, 2 + points, 9 + points])
    given = meshio.Mesh(
        shells, [("triangle", cells + 8 * k) for k in range(4)], cell_sets={"cave": [[], range(12)]}
    )
    found = basisgen.inspect(given, solid=True)
    assert (found["size"], found["pieces"], sizes(found)) == (
        pytest.approx(100),
        3,
        pytest.approx({"cave": 54}),
    )


def test_skins_that_enclose_nothing(skin):
    points, cells = skin([1, 1, 1])
    with pytest.raises(InputError, match=r"has a hole: 3 edges .* cell \d+ near"):
        basisgen.inspect((points, cells[1:]), solid=True)
    with pytest.raises(InputError, match=r"overlap|cross or touch itself"):
        basisgen.inspect(
            (np.vstack([points, points + np.array([0.3, 0.4, 0.45])]), np.vstack([cells, cells + 8])),
            solid=True,
        )


def test_the_faces_of_an_iges_file_as_a_solid(saved, sizes):
    path = saved(OCC + "Box(1) = {0, 0, 0, 2, 1, 1}; Delete {Volume{1};}", "box.iges")
    with pytest.warns(BasisWarning, match="add --solid"):
        assert basisgen.inspect(path)["size"] == pytest.approx(10)
    found = basisgen.inspect(path, solid=True, name="base=z==0")
    assert (found["dimension"], found["size"], sizes(found)) == (
        3,
        pytest.approx(2),
        pytest.approx({"base": 2}),
    )


def test_conditions_name_whole_facets(grid, sizes):
    names = {"ends": "abs(x - 1) > 0.999", "rest": "x > 1e-6", "left": "x < 1e-6"}
    found = basisgen.inspect(grid([2, 1], 1), name=names)
    assert sizes(found) == pytest.approx({"ends": 2, "rest": 5, "left": 1})
    angles = np.arange(12) * np.pi / 6
    disk = np.column_stack([np.cos(angles), np.sin(angles)]), [list(range(12))]
    assert sizes(basisgen.inspect(disk, name="rim=x^2+y^2>0.999"))["rim"] == pytest.approx(
        24 * np.sin(np.pi / 12)
    )
    with pytest.warns(BasisWarning, match="changes within 2 facets"):
        basisgen.inspect(grid([2, 1], 1), name="part=x<0.7")
    for name, message in [
        ("far=x>5", "holds on no boundary facet"),
        ("a=x/3", "not one"),
        ("all=x>0", "already"),
    ]:
        with pytest.raises(InputError, match=message):
            basisgen.inspect(grid([2, 1], 1), name=name)
