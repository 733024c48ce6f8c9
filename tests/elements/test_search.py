"""The search for narrow features, and the cells that follow a curved one."""

from functools import cache

import numpy as np
import pytest

from basisgen.expressions import Expression
from basisgen.fem.materials.search import lengths, search, whole
from basisgen.fem.materials.varying import first_mesh
from basisgen.mesh.quadrature import Points, quadrature
from basisgen.mesh.refine import Refinement
from basisgen.meshing.reader import read_domain
from basisgen.operators import eigenproblem
from basisgen.problem.materials import entries
from basisgen.problem.statement import Statement

SPOTS = [  # R is the squared distance from the centre
    "1 + 1e4*(R < 1e-10)",
    "100*x + 0.01*(R < 1e-10)",
    "exp(-R/1e-10)",
    "1/cosh(1e5*sqrt(R))^2",
    "max(0, 1 - 1e5*sqrt(R))",
    "x if R > 1e-10 else 0.5",
    "(x > 0.1) + (R < 1e-10)",
    "min(abs(R - 0.04) - 0.03, R - 1e-10) < 0",
]


@pytest.fixture(scope="module")
def read(domains):
    return cache(lambda name: read_domain(domains / f"{name}.geo"))


def searched(text, mesh):
    cells = np.arange(len(mesh.cells))
    return search(Expression(text).program, mesh, cells, whole(mesh, cells))


@pytest.mark.parametrize(
    ("name", "spot"),
    [*((name, spot) for name in ("interval", "disk") for spot in SPOTS), ("thick_l", SPOTS[0])],
)
def test_a_spot_is_found_wherever_it_is(read, name, spot):
    mesh, rng = read(name).mesh, np.random.default_rng(len(spot))
    for place in rng.dirichlet(np.full(mesh.dimension + 1, 0.3)), np.eye(mesh.dimension + 1)[0]:
        centre = Points(mesh, rng.integers(len(mesh.cells), size=1), place[None, None])
        square = " + ".join(f"({axis} - {value[0]:.17g})^2" for axis, value in centre.coordinates.items())
        found = searched(spot.replace("R", f"({square})"), mesh)
        assert found.shares.sum() == pytest.approx(len(mesh.cells)) and not found.doubted.any()
        middles = Points(mesh, found.cells, found.corners.mean(axis=1, keepdims=True)).positions
        nearest = np.linalg.norm(middles - centre.positions, axis=1).argmin()
        assert lengths(mesh, found.cells, found.corners)[nearest].max() < 3e-4


@pytest.mark.parametrize(
    "text",
    [
        "x*(1 - x)",
        "sqrt(sin(3*x)^2 + cos(3*x)^2)",
        "1/(sin(20*x + y)^2 + cos(20*x + y)^2)",
        "2 + tanh(500*(x + y - 0.3))",
        "1/((x^2 + y^2 < 0.4) + 1.1*(x^2 + y^2 >= 0.4))",
        "1 + (x == 0.3)",
    ],
)
@pytest.mark.parametrize("name", ["square", "disk"])
def test_overestimated_intervals_raise_no_doubt(read, name, text):
    mesh = read(name).mesh
    assert len(searched(text, mesh).cells) == len(mesh.cells)


def test_bounds_hold_on_curved_cells(read):
    mesh, text = read("ball").mesh, "x*y - z*(1 - x) + exp(x*y)"
    found, rule = searched(text, mesh), quadrature(mesh, 12)
    points = Points(mesh, found.cells, rule.barycentric[0] @ found.corners)
    values = Expression(text)(points.coordinates).reshape(len(found.cells), -1).T
    assert (values >= found.low).all() and (values <= found.high).all()


@pytest.mark.parametrize(
    ("name", "inside", "volume", "tolerance"),
    [
        ("square", "(x - 0.4)^2 + 9*(y - 0.5)^2 < 0.09", 0.03 * np.pi, 1e-8),
        ("square", "y < 0.5 + 0.2*sin(2*pi*x)", 0.5, 1e-8),
        ("disk", "x > 0.5", np.pi / 3 - 0.75**0.5 / 2, 1e-8),
        ("ball", "x^2 + y^2 + z^2 < 0.25", np.pi / 6, 1e-4),
    ],
)
def test_cells_follow_a_curved_jump_and_keep_the_shape(read, name, inside, volume, tolerance):
    problem, root = eigenproblem(read(name), Statement(density=entries(f"1 + ({inside})"))), read(name).mesh
    refinement = first_mesh(problem, 4, 1e-6)[0]
    rule = quadrature(Refinement.from_arrays(root, refinement.to_arrays()).on(root).mesh, 14)
    assert (problem.operator.density.at(rule) - 1) @ rule.weights == pytest.approx(volume, rel=tolerance)
    assert rule.weights.sum() == pytest.approx(quadrature(root, 18).weights.sum(), rel=1e-8)


@pytest.mark.parametrize("name", ["square", "thick_l"])
def test_a_wide_bump_is_left_to_the_order(read, name):
    density = entries("1 + exp(-100*((x - 0.4)^2 + (y - 0.5)^2 + z^2))")
    refinement, tolerance = first_mesh(eigenproblem(read(name), Statement(density=density)), 4, 1e-6)
    assert len(refinement.mesh.cells) < len(read(name).mesh.cells) + 100 and tolerance == 1e-6
