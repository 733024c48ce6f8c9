"""Meshes as they really come."""

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

import basisgen
from basisgen import BasisWarning, InputError
from basisgen.meshing import pinches
from pipelines import spectra

pytestmark = pytest.mark.filterwarnings("error::basisgen.BasisWarning")


def faulty(kind, points, cells):
    """The same rectangle. Vertex 6 lies inside it, and cell 0 has a side on the boundary."""
    a, b, c = cells[10]
    if kind == "repeated vertices were joined":
        soup = points[cells].reshape(-1, 2)
        return soup + 1e-14 * np.random.default_rng(0).normal(size=soup.shape), np.arange(len(soup)).reshape(
            -1, 3
        )
    if kind == "are in no cell":
        return np.vstack([points, [np.nan, 9]]), cells
    if kind == "count the vertices from 1":
        return points, (cells + 1).astype(np.uint16)
    if kind == "repeated cells":
        return points, np.vstack([cells, cells[:3, ::-1]]).astype(float)
    if kind == "1 cells of no area":
        return points, np.vstack([cells, [a, a, b]])
    middle, halves = len(points), [[a, len(points), c], [len(points), b, c]]
    points = np.vstack(
        [points, points[a] if kind == "2 cells of no area" else (2 * points[a] + points[b]) / 3]
    )
    return points, np.vstack([np.delete(cells, 10, axis=0), halves, *[[a, middle, b]] * ("no area" in kind)])


@pytest.mark.parametrize(
    "kind",
    [
        *("repeated vertices were joined", "are in no cell", "count the vertices from 1", "repeated cells"),
        *("1 cells of no area", "2 cells of no area", "of no area", "split at vertices that lay on them"),
    ],
)
def test_what_has_one_meaning_is_repaired(grid, kind):
    points, cells = faulty(kind, *grid([2, 1], 4))
    with pytest.warns(BasisWarning, match=kind):
        basis = basisgen.build((points, cells), modes=3, method="fem")
    assert basis.eigenvalues == pytest.approx(spectra.box([2, 1], 3), rel=2e-6)
    exact = 2**0.5 * np.sin(np.pi * points[:, 0] / 2) * np.sin(np.pi * points[:, 1])
    assert np.abs(basis.vertex_values[0]) == pytest.approx(exact, abs=1e-3, nan_ok=True)


def test_the_flat_tetrahedra_of_a_lattice(grid):
    points = grid([2, 1, 1], 3)[0]
    with pytest.warns(BasisWarning, match="cells of no volume"):
        basis = basisgen.build((points, Delaunay(points).simplices), modes=2, method="fem")
    assert basis.eigenvalues == pytest.approx(spectra.box([2, 1, 1], 2), rel=1e-4)


def test_the_rest_is_refused_by_its_cell(grid):
    points, cells = grid([2, 1], 4)

    def changed(array, row, value):
        array = array.astype(float)
        array[row, 0] = value
        return array

    cube, tetrahedra = grid([1, 1, 1], 1)
    fine, small = grid([1, 1, 1], 2)
    for given, message in [
        *(((points, changed(cells, 7, value)), "Cell 7 .* has the vertex") for value in (99, -1, 1.5)),
        ((changed(points, 0, np.inf), cells), "Cell 0 .* not finite"),
        ((changed(points, 12, 1.8), cells), r"cell \d+ near .* overlaps a neighbour"),
        ((points * [1, 0], cells), r"cell \d+ near .* is flat"),
        ((np.vstack([cube, fine + np.eye(3)[0]]), np.vstack([tetrahedra, small + 8])), "touches a neighbour"),
        ((points.T, cells.T), r"shape \(2, 25\)"),
        ((points, cells[:0]), "holds no elements"),
        (points, "not a ndarray"),
    ]:
        with pytest.raises(InputError, match=message):
            basisgen.build(given, modes=1)


def test_three_faces_at_an_edge():
    """Three unit squares: one mode is the same on all, and two vanish where they meet."""
    tips = [(np.cos(t), np.sin(t), z) for t in (0, 2, 4) for z in (0, 1)]
    with pytest.warns(BasisWarning, match="three or more at an edge"):
        basis = basisgen.build(
            ([(0, 0, 0), (0, 0, 1), *tips], {"quad": [[0, k, k + 1, 1] for k in (2, 4, 6)]}),
            modes=3,
            method="fem",
        )
    assert basis.eigenvalues == pytest.approx(np.pi**2 * np.array([1.25, 2, 2]), rel=1e-5)


def test_pieces_and_mixed_cells(grid):
    outline = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (2, 2), (5, 0), (6, 0), (6, 1), (5, 1)]
    found = basisgen.inspect((outline, [[2, 3, 4, 5, 0, 1], [2, 6, 3], [3, 6, 4], [7, 8, 9, 10]]))
    assert (found["size"], found["boundary_size"], found["pieces"]) == pytest.approx((5, 12, 2))
    corners = grid([1, 1, 1], 1)[0]
    sides = np.array([[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]])
    assert basisgen.inspect((corners, sides))["size"] == pytest.approx(6)
    assert basisgen.inspect((corners, sides[:2].reshape(1, 8)))["size"] == pytest.approx(1)


def test_a_tilted_plane_in_single_precision_is_flat(grid):
    points, cells = grid([2, 1], 4)
    tilted = Rotation.from_rotvec([0.3, 0.5, 0.7]).apply(np.pad(points, ((0, 0), (0, 1)))) + 20
    assert not basisgen.inspect((np.float32(tilted), cells))["curved"]


@pytest.mark.parametrize("seed", range(6))
def test_the_modes_follow_the_vertices(grid, seed):
    """Renumbered, flipped, moved and scaled: a plate, a curved sheet and a solid, of uneven density."""
    rng, dimension = np.random.default_rng(seed), 2 + (seed % 3 == 2)
    points, cells = grid([1.7, 1, 0.8][:dimension], 6 - dimension)
    points = np.pad(
        points + 0.03 * rng.normal(size=points.shape) * (seed % 3 == 1), ((0, 0), (0, 3 - dimension))
    )
    points[:, 2] += (seed % 3 == 1) * 0.2 * points[:, 0] ** 2
    density = 1 + points[:, 0] if seed < 3 else 1 + points[cells, 1].mean(axis=1)
    options = {"modes": 2, "method": "fem", "tol": 1e-4}
    plain = basisgen.build((points, cells), density=density, **options)

    scale, order, shuffle = (
        10 ** rng.uniform(-4, 4),
        rng.permutation(len(points) + 1),
        rng.permutation(len(cells)),
    )
    moved = Rotation.random(rng=rng).apply(np.vstack([points, [9, 9, 9]]) * [1, 1, (-1) ** seed])
    moved = scale * (moved + 100 * rng.normal(size=3))[order]
    renumbered = rng.permuted(np.argsort(order)[cells], axis=1)[shuffle]
    density = np.append(density, np.nan)[order] if seed < 3 else density[shuffle]
    given = meshio.Mesh(moved, {"triangle" if dimension == 2 else "tetra": renumbered})
    with pytest.warns(BasisWarning, match="in no cell"):
        basis = basisgen.build(given, density=density, **options)

    assert np.array_equal(basis.vertices, moved)
    assert basis.eigenvalues * scale**2 == pytest.approx(plain.eigenvalues, rel=2e-4)
    values = basis.vertex_values[:, np.argsort(order)] * scale ** (dimension / 2)
    assert np.isnan(values[:, -1]).all()
    signs = np.sign((values[:, :-1] * plain.vertex_values).sum(axis=1, keepdims=True))
    assert signs * values[:, :-1] == pytest.approx(plain.vertex_values, abs=1e-2)


@pytest.mark.parametrize("large", [0, 20_000])
def test_solids_that_meet_along_an_edge_are_parted(grid, monkeypatch, large):
    monkeypatch.setattr(pinches, "LARGE", large)
    points, cells = grid([1, 1, 1], 1)
    mesh = np.vstack([points, points + np.array([1, 1, 0])]), np.vstack([cells, cells + 8])
    with pytest.warns(BasisWarning, match="were parted"):
        basis = basisgen.build(mesh, modes=3, method="fem", neumann="all", density=[1] * 6 + [4] * 6)
    assert basis.eigenvalues == pytest.approx([0, 0, np.pi**2 / 4], rel=1e-4, abs=1e-8)
