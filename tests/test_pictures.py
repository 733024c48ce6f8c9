import os
import sys
from math import factorial

import matplotlib
import meshio
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.tri import Triangulation

import basisgen
import galerkin
from basisgen.post.plotting.deformation import REACH, Deformation
from basisgen.post.plotting.solids import DEPTH, visible_surface
from basisgen.post.plotting.views import NO_LINES, Sheet, Shell
from basisgen.post.selection import chosen_modes

pytestmark = pytest.mark.filterwarnings("ignore:ring.geo has a closed curve")

SHAPES = {
    "rod": "Point(1) = {2, 0, 0}; Point(2) = {5, 0, 0}; Line(1) = {1, 2};",
    "ring": "Circle(1) = {0, 0, 0, 1};",
    "plate": "Rectangle(1) = {3, 1, 0, 2, 1};",
    "sphere": "Sphere(1) = {0, 0, 0, 1}; Delete{Volume{1};}",
    "cube": "Box(1) = {0, 0, 0, 1, 1, 1};",
}
SIZES = {"rod": 3, "ring": 2 * np.pi, "plate": 2, "sphere": 4 * np.pi, "cube": 1}
ELASTIC = {"operator": "elasticity", "young": 1, "poisson": 0.3}


@pytest.fixture(scope="module")
def bases(tmp_path_factory):
    folder, bases = tmp_path_factory.mktemp("shapes"), {}
    for name, text in SHAPES.items():
        (folder / f"{name}.geo").write_text(f'SetFactory("OpenCASCADE");\n{text}\n')
        bases[name] = basisgen.build(folder / f"{name}.geo", method="fem", modes=2, tol=1e-3)
    bases["elastic"] = basisgen.build(folder / "plate.geo", method="fem", modes=2, tol=1e-2, **ELASTIC)
    return bases | {"box": basisgen.build(box=4, modes=2)}


@pytest.mark.parametrize("name", ["ring", "plate", "sphere", "cube", "box"])
def test_a_second_mode_shows_both_signs(bases, name, tmp_path):
    figure = basisgen.plot(bases[name], tmp_path / "mode.png", modes=[2])
    assert f"{bases[name].eigenvalues[1]:.5g}" in figure.axes[0].get_title()
    pixels = imread(tmp_path / "mode.png")
    redness = (pixels[..., 0] - pixels[..., 2])[:, : int(0.75 * pixels.shape[1])]  # leaves out the colour bar
    assert (redness > 0.1).mean() > 0.002 and (redness < -0.1).mean() > 0.002


def test_a_line_is_drawn_as_a_graph_in_the_users_coordinates(bases):
    x, y = basisgen.plot(bases["rod"]).axes[1].lines[-1].get_data()
    assert (x[0], x[-1]) == pytest.approx((2, 5)) and (np.diff(x) > 0).all()
    np.testing.assert_allclose(np.abs(y), np.abs(np.sqrt(2 / 3) * np.sin(2 * np.pi * (x - 2) / 3)), atol=1e-3)


def test_a_fixed_solid_is_cut_open_and_shows_the_mode_on_the_cut(bases):
    model = bases["cube"]._model
    values, points, triangles, _ = visible_surface(model.mesh, model.modes, 2)
    exact = np.sqrt(8) * np.cos(np.pi * points).prod(axis=1)
    np.testing.assert_allclose(values[0, 0], exact, atol=0.03)
    sides = points[triangles[:, 1:]] - points[triangles[:, :1]]
    assert np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2 == pytest.approx(6)
    assert exact.max() >= np.sqrt(8) * np.cos(np.pi * (DEPTH - 0.5)) * 0.99


def test_elastic_modes_are_titled_in_hertz_and_no_global_state_is_touched(bases, tmp_path):
    before, had_pyplot = dict(matplotlib.rcParams.copy()), "matplotlib.pyplot" in sys.modules
    figure = basisgen.plot(bases["elastic"], tmp_path / "modes.pdf", modes=1)
    assert f"{bases['elastic'].hertz[0]:.5g}$ Hz" in figure.axes[0].get_title()
    assert dict(matplotlib.rcParams.copy()) == before and ("matplotlib.pyplot" in sys.modules) == had_pyplot


def test_a_deformation_folds_no_cell_and_a_gentle_one_is_drawn_in_full():
    x, y = np.mgrid[:2:81j, :1:41j].reshape(2, -1)
    points, triangles = np.column_stack([x, y]), Triangulation(x, y).triangles
    wavy, axes = np.array([np.sin(20 * x), 0 * y]), Figure().subplots()
    bottom = np.flatnonzero(y == 0)
    Sheet(wavy[None], points, triangles, np.column_stack([bottom[:-1], bottom[1:]]), NO_LINES).draw(
        axes, wavy
    )
    lengths = np.diff(np.array(axes.collections[-1].get_segments())[..., 0]) * 40
    assert 0.6 < lengths.min() < 0.8
    bent = Deformation(points)(np.array([-2 * x * (y - 0.5), x**2])) - points
    assert np.linalg.norm(bent, axis=1).max() == pytest.approx(REACH * np.sqrt(5))


def test_a_deformation_keeps_a_gap_open_between_parts_that_are_not_strained():
    points = np.mgrid[-1:1:81j, :1:41j].reshape(2, -1).T
    points = points[np.abs(points[:, 0]) > 0.04]
    side = np.sign(points[:, 0])
    deformed, closing = Deformation(points), np.array([-side, 0 * side])
    assert 0.025 < (side * deformed(closing)[:, 0]).min() < 0.04
    assert (side * deformed(closing, either_way=True)[:, 0]).min() == pytest.approx(0.05 + REACH * np.sqrt(5))


def test_a_nearer_face_hides_another_whatever_their_centres():
    """The small triangle is just behind the large one, and nearer than the large one's centre."""
    points = np.array([[0, 0, 0], [4, 0, 4], [0, 4, 0], [3, 0.1, 2.9], [3.5, 0.1, 3.4], [3, 0.5, 2.9]])
    values, axes = np.repeat([[1.0, -1]], 3, axis=1), Figure().subplots()
    Shell(values[None], points, np.arange(6).reshape(2, 3), np.eye(3), 7, NO_LINES).draw(axes, values)
    pixels = np.asarray(axes.images[0].get_array())
    assert (pixels[..., 0] > pixels[..., 2]).mean() > 0.4 and not (pixels[..., 2] > pixels[..., 0]).any()


def test_interfaces_are_drawn_between_groups_and_not_within_one(tmp_path):
    (tmp_path / "wall.geo").write_text(
        'SetFactory("OpenCASCADE");\nFor i In {1:3}\nRectangle(i) = {i, 0, 0, 1, 1};\nEndFor\n'
        'Coherence; Physical Surface("brick") = {1, 2}; Physical Surface("foam") = {3};\n'
    )
    basis = basisgen.build(tmp_path / "wall.geo", method="fem", modes=1, tol=1e-2)
    for figure in (basisgen.plot(basis), galerkin.solve(basis, 1, estimate=False).plot()):
        drawn = [lines for lines in figure.axes[0].collections if lines.get_gid() == "interfaces"]
        ends = basis._model.mesh.frame.to_user(np.array(drawn[-1].get_segments()))
        np.testing.assert_allclose(ends[..., 0], 3)
        assert np.abs(np.diff(ends[..., 1])).sum() == pytest.approx(1)


@pytest.mark.parametrize(("low", "high"), [(-5, 20), (0, 7), (300, 301), (-3, -1)])
def test_a_solutions_colours_span_its_range_and_are_palest_toward_zero(bases, low, high):
    u = galerkin.solve(bases["plate"], 0, boundary=f"{low} + {high - low}*(y - 1)", estimate=False)
    panel, _, bar = u.plot().axes
    assert bar.get_ylim() == pytest.approx((low, high), abs=1e-3)
    values = np.linspace(low, high, 26)
    lightness = panel.collections[0].to_rgba(values)[:, :3].mean(axis=1)
    assert lightness.argmax() == np.abs(values).argmin() and lightness.max() > 0.9


def test_a_tall_solution_leaves_no_blank_beside_it(tmp_path):
    (tmp_path / "tall.geo").write_text('SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 3, 5};\n')
    basis = basisgen.build(tmp_path / "tall.geo", method="fem", modes=1, tol=1e-2)
    galerkin.solve(basis, 1, estimate=False).plot(tmp_path / "u.png")
    inked = (imread(tmp_path / "u.png")[..., :3] < 0.9).any(axis=(0, 2))
    assert inked.argmax() < 0.05 * len(inked)


def test_the_spectrum_and_the_history_show_the_stored_numbers(bases):
    basis, box = bases["plate"], bases["box"]
    left, right = basisgen.plot(basis, kind="spectrum").axes
    np.testing.assert_array_equal(left.lines[0].get_ydata(), basis.eigenvalues)
    np.testing.assert_array_equal(right.lines[0].get_ydata(), basis.errors)
    curves = {
        axes.get_ylabel(): axes.lines[0].get_ydata() for axes in basisgen.plot(box, kind="history").axes
    }
    np.testing.assert_array_equal(curves["estimated relative error"], box.history["error"])
    with pytest.raises(basisgen.InputError, match="no training history"):
        basisgen.plot(basis, kind="history")


def test_a_failed_save_leaves_the_old_picture(bases, tmp_path, monkeypatch):
    def full_disk(figure, path, **options):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "old.png").write_bytes(b"old")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", full_disk)
    with pytest.raises(basisgen.InputError, match="No space"):
        basisgen.plot(bases["rod"], tmp_path / "old.png")
    assert os.listdir(tmp_path) == ["old.png"] and (tmp_path / "old.png").read_bytes() == b"old"


@pytest.mark.parametrize("name", [*SHAPES, "elastic"])
def test_an_export_covers_the_domain_once_and_holds_the_modes(bases, name, tmp_path):
    basisgen.export(bases[name], tmp_path / "modes.vtu", modes=[2])
    grid = meshio.read(tmp_path / "modes.vtu")
    cells = grid.cells[0].data
    sides = grid.points[cells[:, 1:]] - grid.points[cells[:, :1]]
    sizes = np.sqrt(np.linalg.det(sides @ sides.mT)) / factorial(sides.shape[1])
    assert sizes.sum() == pytest.approx(SIZES.get(name, 2), rel=2e-3)
    assert name != "cube" or (np.linalg.det(sides) > 0).all()
    assert list(grid.point_data) == ["mode_02"] and len(np.unique(grid.points.round(9), axis=0)) == len(
        grid.points
    )
    some = slice(None, None, len(grid.points) // 100)
    expected, found = bases[name](grid.points[some])[1], grid.point_data["mode_02"][some]
    np.testing.assert_allclose(found[:, :2] if name == "elastic" else found, expected, atol=1e-7)


def test_only_a_box_of_few_dimensions_is_exported(bases, tmp_path):
    with pytest.raises(basisgen.InputError, match="3 dimensions"):
        basisgen.export(bases["box"], tmp_path / "box.vtu")
    basisgen.export(basisgen.build(box=2), tmp_path / "box.vtu")
    grid = meshio.read(tmp_path / "box.vtu")
    np.testing.assert_allclose(
        grid.point_data["mode_01"], 2 * np.sin(np.pi * grid.points[:, :2]).prod(1), atol=1e-3
    )


def test_modes_are_chosen_by_count_or_by_number():
    for choice, indices in [
        (None, [0, 1, 2]),
        (2, [0, 1]),
        ("2", [0, 1]),
        ("2,", [1]),
        ("5, 1-2", [4, 0, 1]),
    ]:
        assert chosen_modes(choice, 5, default=3).tolist() == indices
    for choice in (0, 6, "0", "3-2", "1,6", "first", "", [0], [], 1.5):
        with pytest.raises(basisgen.InputError):
            chosen_modes(choice, 5)
