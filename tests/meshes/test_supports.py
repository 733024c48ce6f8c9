"""Users' meshes and named walls, with every kind of boundary and material."""

from itertools import product

import meshio
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import jn_zeros

import basisgen

SIDES = (1, 1.3)
WALLS = {"left": "x<1e-9", "right": "x>1-1e-9", "bottom": "y<1e-9", "top": "y>1.3-1e-9"}
WAVES = np.array(list(product(range(5), repeat=2)))
SQUARES = (np.pi * WAVES / SIDES) ** 2
INNER, ANY = WAVES.all(axis=1), WAVES.any(axis=1)


def convective(side):
    return brentq(lambda k: k * np.tan(k * side / 2) - 2, 0.01, np.pi / side - 1e-9) ** 2


CASES = {
    "robin": ({"robin": {"all": 2}}, [convective(1) + convective(1.3)]),
    "periodic": (
        {"periodic": {"left": "right"}},
        (np.pi / 1.3) ** 2 * np.array([1, 4]),
    ),
    "tensor": ({"coefficient": np.diag([2.0, 0.5])}, np.sort(SQUARES[INNER] @ [2, 0.5])[:3]),
    "rollers": (
        {"operator": "elasticity", "young": 1, "poisson": 0, "hold": dict.fromkeys(WALLS, "normal")},
        np.sort([*SQUARES[ANY].sum(axis=1), *SQUARES[INNER].sum(axis=1) / 2])[:3],
    ),
}


@pytest.mark.parametrize(("steps", "order"), [(4, None), (50, 1), (40, 2)])
@pytest.mark.parametrize("case", CASES)
def test_a_mesh_meets_the_closed_form(grid, case, steps, order):
    options, exact = CASES[case]
    basis = basisgen.build(grid(SIDES, steps), modes=len(exact), order=order, name=WALLS, **options)
    errors = np.abs(basis.eigenvalues / exact - 1)
    assert (errors < 3 * basis.errors + 1e-10).all() and basis.errors.max() < {None: 1e-6, 1: 1e-2, 2: 2e-5}[
        order
    ]


@pytest.mark.parametrize("order", [None, 3])
def test_a_plate_on_a_mesh_takes_a_thickness_by_cell_and_exports_at_its_vertices(grid, order, tmp_path):
    points, cells = grid(SIDES, 12)
    thickness, wave = 0.05, SQUARES[INNER][0].sum()
    plate = {"operator": "plate", "young": 1, "poisson": 0.3, "thickness": np.full(len(cells), thickness)}
    basis = basisgen.build((points, cells), modes=1, order=order, method="fem", hold="all=z,tangent", **plate)
    bending, shear = thickness**3 / 12 / 0.91 * wave, 5 / 6 / 2.6 * thickness
    stiffness = [[shear * wave, -shear * wave**0.5], [-shear * wave**0.5, bending + shear]]
    exact = np.linalg.eigvals(np.diag([1 / thickness, 12 / thickness**3]) @ stiffness).min()
    assert abs(basis.eigenvalues[0] / exact - 1) < 3 * basis.errors[0] < 1e-3
    basisgen.export(basis, tmp_path / "plate.vtu", stress=True)
    data = meshio.read(tmp_path / "plate.vtu").point_data
    np.testing.assert_allclose(data["mode_01"][:, 2], basis.vertex_values[0, :, 0], atol=1e-12)
    found = data["stress_01"].reshape(-1, 3, 3)[:, :2, :2]
    np.testing.assert_allclose(found, basis.stress(points)[0], atol=0.03 * np.abs(found).max())


def test_named_walls_of_a_shape_are_meshed_alike(geo):
    shape = geo("""Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 0.17, 0};
        Point(4) = {1, 1.3, 0}; Point(5) = {0, 1.3, 0};
        For k In {1:5}
          Line(k) = {k, k % 5 + 1};
        EndFor
        Curve Loop(1) = {1:5}; Plane Surface(1) = {1};""")
    options, exact = CASES["periodic"]
    basis = basisgen.build(shape, modes=2, method="fem", name=WALLS, **options)
    np.testing.assert_allclose(basis.eigenvalues, exact, rtol=1e-6)


def test_a_named_curved_wall_slides(geo):
    shape = geo('SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};')
    solid = {"operator": "elasticity", "young": 1, "poisson": 0.3, "method": "fem", "tol": 1e-2}
    basis = basisgen.build(shape, modes=3, name={"wall": "x^2+y^2>0.999"}, hold="wall=normal", **solid)
    assert not basis.eigenvalues[:2].any() and basis.eigenvalues[2] > 0.1


def test_a_skin_of_long_thin_triangles_is_filled_well():
    """A prism on a polygon, as CAD programs write it: strips along the side, and fans at the ends."""
    count, height = 48, 6
    ring, step = np.exp(2j * np.pi * np.arange(count) / count), np.arange(count)
    points = np.vstack([np.column_stack([ring.real, ring.imag, np.full(count, z)]) for z in (0, height)])
    after, fan = (step + 1) % count, np.column_stack([0 * step, step, step + 1])[1:-1]
    sides = [(step, after, after + count), (step, after + count, step + count)]
    cells = np.vstack([*map(np.column_stack, sides), fan, fan + count])
    basis = basisgen.build((points, cells), solid=True, modes=1, method="fem", tol=1e-3)
    area = count / 2 * np.sin(2 * np.pi / count)
    exact = jn_zeros(0, 1)[0] ** 2 * np.pi / area + (np.pi / height) ** 2  # to 1e-4, by the polygon's area
    assert basis.converged and basis.eigenvalues[0] == pytest.approx(exact, rel=1e-3)
    assert len(basis.vertices) == len(points)
