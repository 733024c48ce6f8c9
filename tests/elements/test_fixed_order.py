"""One order on the mesh as it is, and the default for a dense mesh."""

import json
from itertools import permutations

import meshio
import numpy as np
import pytest
import skfem
from scipy.linalg import eigh
from scipy.spatial import ConvexHull, Delaunay
from skfem.helpers import dot
from skfem.models import laplace, mass
from skfem.models.elasticity import lame_parameters, linear_elasticity

import basisgen
import galerkin
from basisgen import cli
from basisgen.fem import climbing, dense, fixed_order
from basisgen.numerics import multigrid
from basisgen.results import basis as bases

SOLID = {"operator": "elasticity", "young": 1, "poisson": 0.3}


def grid(*shape, size=1.0):
    """A box of simplices, with its inner vertices moved at random."""
    places = np.indices(np.add(shape, 1)).reshape(len(shape), -1).T
    moves = np.random.default_rng(0).uniform(-0.2, 0.2, places.shape) * (places > 0) * (places < shape)
    steps = np.ravel_multi_index(np.eye(len(shape), dtype=int), np.add(shape, 1))
    first = np.flatnonzero((places < shape).all(axis=1))[:, None]
    cells = np.vstack([first + np.cumsum([0, *path]) for path in permutations(steps)])
    return (places + moves) / shape * size, cells


def sphere(count):
    index = np.arange(count) + 0.5
    heights, turns = 1 - 2 * index / count, np.pi * (1 + 5**0.5) * index
    points = np.column_stack([*(np.sqrt(1 - heights**2) * [np.cos(turns), np.sin(turns)]), heights])
    return points, ConvexHull(points).simplices


def box_spectrum(count, *sides):
    waves = np.indices([12] * len(sides)).reshape(len(sides), -1).T + 1
    return np.sort(((np.pi * waves / sides) ** 2).sum(axis=1))[:count]


def assert_within_three(errors, true):
    assert (errors > true / 3).all() and (errors < 3 * true).all(), errors / true


@pytest.fixture
def as_if_large(monkeypatch):
    """A small problem's errors come from a finer solve, and a large one's from the next order."""
    monkeypatch.setattr(fixed_order, "SMALL", 0)


@pytest.mark.parametrize(
    ("shape", "order", "element", "options"),
    [
        ((24, 24), 1, skfem.ElementTriP1(), {}),
        ((5, 4), 3, skfem.ElementTriP3(), {}),
        ((3, 2, 2), 2, skfem.ElementVector(skfem.ElementTetP2()), SOLID),
    ],
)
def test_the_eigenvalues_are_those_of_scikit_fem(shape, order, element, options, as_if_large):
    points, cells = grid(*shape)
    space = skfem.Basis(
        (skfem.MeshTet if options else skfem.MeshTri)(points.T.copy(), cells.T.copy()), element
    )
    forms = laplace, mass
    if options:
        forms = linear_elasticity(*lame_parameters(1, 0.3)), skfem.BilinearForm(lambda u, v, _: dot(u, v))
    free = space.complement_dofs(space.get_dofs())
    expected = eigh(*(form.assemble(space)[free][:, free].toarray() for form in forms), eigvals_only=True)
    basis = basisgen.build((points, cells), modes=10, order=order, **options)
    assert basis.eigenvalues == pytest.approx(expected[:10], rel=1e-8)
    assert (basis.method, basis.settings["order"], basis.converged) == ("fem", order, True)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("shape", "order"), [((30,), 2), ((24, 24), 1), ((8, 60), 1), ((9, 9), 2), ((4, 4), 4), ((4, 4, 4), 2)]
)
def test_the_errors_are_within_a_factor_of_three(shape, order, large, request, true_errors):
    if large:
        request.getfixturevalue("as_if_large")
    sides = (1, 1.3, 0.8)[: len(shape)]
    basis = basisgen.build(grid(*shape, size=sides), modes=11, order=order)
    assert_within_three(basis.errors, true_errors(basis, box_spectrum(11, *sides)))


@pytest.mark.parametrize("order", [1, 3])
def test_the_errors_cover_an_inner_corner(order, as_if_large, true_errors):
    points, cells = grid(12, 12, size=2)
    points = np.round(points * 6) / 6
    used, cells = np.unique(cells[(points[cells].mean(axis=1) < 1).any(axis=1)], return_inverse=True)
    basis = basisgen.build((points[used], cells), modes=3, order=order)
    assert_within_three(basis.errors, true_errors(basis, [9.6397238440219, 15.197251926454, 2 * np.pi**2]))


def test_the_errors_cover_locking_and_a_varying_material(as_if_large, true_errors):
    beam, options = grid(24, 2, size=(24, 1)), SOLID | {"young": "1 + x / 24", "neumann": "all", "modes": 7}
    basis, exact = (
        basisgen.build(beam, order=1, **options),
        basisgen.build(beam, tol=1e-4, method="fem", **options),
    )
    true = true_errors(basis, exact.eigenvalues)
    assert true[3] > 0.5
    assert_within_three(basis.errors[3:], true[3:])
    assert not basis.eigenvalues[:3].any()


def test_a_solid_raised_from_linear_elements_has_the_factored_modes(monkeypatch, as_if_large, caplog):
    options = SOLID | {"neumann": "all", "modes": 9, "order": 2}
    factored = basisgen.build(mesh := grid(6, 5, 4, size=(1.5, 1.2, 1)), **options)
    load = {"source": "x - 0.75, 0, 0", "static_correction": True, "estimate": False}
    expected = galerkin.solve(factored, **load).values
    for name in ("FEWEST", "PRODUCTS", "ORTHOGONALISING"):
        monkeypatch.setattr(climbing, name, 0)
    monkeypatch.setattr(climbing.limits, "FACTORED_UNKNOWNS", 1000)
    with caplog.at_level("INFO", "basisgen"):
        raised = basisgen.build(mesh, **options)
    assert "raised from order 1" in caplog.text
    assert raised.eigenvalues == pytest.approx(factored.eigenvalues, rel=1e-6)
    assert raised.errors[6:] == pytest.approx(factored.errors[6:], rel=0.2)
    assert raised.values[6:] == pytest.approx(factored.values[6:], abs=0.01)
    assert galerkin.solve(raised, **load).values == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        ((8, 7, 6), SOLID | {"neumann": "all", "order": 1}),
        ((60, 2, 2), SOLID | {"neumann": "all", "order": 1}),
        ((7, 6, 5), SOLID | {"neumann": "all", "order": 2}),
        ((9, 8, 6), SOLID | {"hold": "all=normal", "density": "1 + 50 * (x > 4)", "order": 1}),
        ((12, 11, 10), {"potential": "-0.1 + x / 12", "order": 1}),
    ],
)
def test_a_solid_too_large_to_factor_has_the_factored_modes(monkeypatch, as_if_large, caplog, cells, options):
    def solved():
        basis = basisgen.build(grid(*cells, size=cells), modes=9, **options)
        source = f"x - {cells[0] / 2}" + ", 0, 0" * ("young" in options)
        return basis, galerkin.solve(basis, source, static_correction=True, estimate=False).values

    factored, expected = solved()
    monkeypatch.setattr(climbing, "FEWEST", 0)
    monkeypatch.setattr(multigrid, "COARSEST", 100)
    monkeypatch.setattr(climbing.limits, "FACTORED_UNKNOWNS", 500)
    with caplog.at_level("INFO", "basisgen"):
        basis, values = solved()
    assert "multigrid" in caplog.text
    assert basis.eigenvalues == pytest.approx(factored.eigenvalues, rel=1e-6)
    assert basis.errors[6:] == pytest.approx(factored.errors[6:], rel=0.4)
    assert values == pytest.approx(expected, abs=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("depth", [1000, 3000])
def test_multigrid_finds_the_mode_of_a_well_on_one_point_of_the_rule(monkeypatch, as_if_large, depth):
    mesh, options = grid(8, 7, 6, size=(8, 7, 6)), {"modes": 3, "order": 1}
    points = basisgen.build(mesh, density="1 + x / 1000", **options).points
    x, y, z = points[np.linalg.norm(points - [4, 3, 3], axis=1).argmin()]
    options["potential"] = f"-{depth} * exp(-((x - {x})^2 + (y - {y})^2 + (z - {z})^2) / 0.03^2)"
    factored = basisgen.build(mesh, **options)
    monkeypatch.setattr(climbing, "FEWEST", 0)
    monkeypatch.setattr(multigrid, "COARSEST", 100)
    monkeypatch.setattr(climbing.limits, "FACTORED_UNKNOWNS", 100)
    assert basisgen.build(mesh, **options).eigenvalues == pytest.approx(factored.eigenvalues, rel=1e-5)


def test_a_solid_past_the_limit_is_refused_with_what_would_help(monkeypatch):
    mesh = grid(6, 5, 4, size=(1, 1, 1))
    monkeypatch.setattr(climbing.limits, "FACTORED_UNKNOWNS", 100)
    monkeypatch.setattr(climbing.limits, "MODE_ENTRIES", 5000)
    with pytest.raises(
        basisgen.InputError, match=r"unknowns times modes.*Give fewer modes or a coarser mesh"
    ):
        basisgen.build(mesh, order=1, modes=10, **SOLID)
    monkeypatch.setattr(climbing.limits, "LINEAR_UNKNOWNS", 600)
    with pytest.raises(basisgen.InputError, match=r"630 unknowns at order 1, .* 600\. Give a coarser mesh"):
        basisgen.build(mesh, order=1, modes=1, **SOLID)


def test_no_mode_of_a_cluster_wider_than_the_block_is_lost(as_if_large):
    basis = basisgen.build(sphere(3000), modes=64, order=1)  # the last 15 lie together, in blocks of 8
    degrees = np.floor(np.sqrt(np.arange(64)))
    assert basis.eigenvalues == pytest.approx(degrees * (degrees + 1), rel=0.03)
    values = basis.values * np.sqrt(basis.weights)
    assert values @ values.T == pytest.approx(np.eye(64), abs=1e-10)


def test_many_equal_pieces_repeat_each_eigenvalue(as_if_large):
    points, cells = sphere(100)
    mesh = np.vstack([points + 3 * n for n in range(20)]), np.vstack([cells + 100 * n for n in range(20)])
    one = basisgen.build((points, cells), modes=2, order=1)
    assert basisgen.build(mesh, modes=40, order=1).eigenvalues == pytest.approx(one.eigenvalues.repeat(20))


def test_a_dense_mesh_has_a_looser_default_and_the_lowest_order_that_meets_it(
    monkeypatch, true_errors, capsys
):
    mesh = grid(40, 40)
    assert basisgen.build(mesh, modes=1, method="fem").tolerance == 1e-6
    monkeypatch.setitem(dense.QUICK, 2, 1e5)
    for modes, order in ((1, 1), (12, 2)):
        basis = basisgen.build(mesh, modes=modes)
        assert (basis.tolerance, basis.method, basis._model.order) == (3e-3, "fem", order)
        assert basis.converged and "in place of the network" in capsys.readouterr().err
        assert_within_three(basis.errors, true_errors(basis, box_spectrum(modes, 1, 1)))
    assert basisgen.verify(basis).ok
    basis = basisgen.build(mesh, modes=2, tol=1e-8)
    assert basis.converged and true_errors(basis, box_spectrum(2, 1, 1)).max() < 1e-8


def test_the_commands_work_on_the_result(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    points, cells = grid(12, 12)
    meshio.write_points_cells("square.vtu", np.pad(points, ((0, 0), (0, 1))), {"triangle": cells})
    assert cli.main(["build", "square.vtu", "--order", "1", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["order"], summary["tolerance"], summary["method"]) == (1, None, "fem")
    for command in ("info", "verify", "plot --kind spectrum -o errors.png", "export -o modes.vtu"):
        assert cli.main(command.split()) == 0
    solution = galerkin.solve(basisgen.load("basis.zarr"), source="2 * pi^2 * sin(pi * x) * sin(pi * y)")
    assert solution([[0.5, 0.5]]) == pytest.approx(1, abs=0.03)
    assert cli.main(["build", "square.vtu", "--order", "1", "--tol", "1e-4", "--force"]) == 3
    assert "Raise --order" in capsys.readouterr().err


def test_a_bulky_store_leaves_out_what_can_be_worked_out_again(tmp_path, monkeypatch, as_if_large):
    basis = basisgen.build(grid(6, 6), modes=4, order=2, operator="vector-laplace", density="1 + x")
    basis.save(tmp_path / "small.zarr")
    monkeypatch.setattr(bases, "BULKY", 0)
    basis.save(tmp_path / "compact.zarr")
    basis.save(tmp_path / "whole.zarr", compact=False)
    assert [(tmp_path / f"{name}.zarr/values").exists() for name in ("small", "compact", "whole")] == [
        True,
        False,
        True,
    ]
    compact, whole = (basisgen.load(tmp_path / f"{name}.zarr") for name in ("compact", "whole"))
    for name in ("points", "weights", "density", "values", "gradients"):
        assert getattr(compact, name) == pytest.approx(getattr(whole, name), abs=1e-12)
    assert compact.tolerance == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "block"}, "does not go with --method block"),
        ({"p": 3}, "does not go with --p"),
        ({"param": {"a": (1, 2)}, "coefficient": "a"}, "does not go with --param"),
        ({"envelope": "x"}, "does not go with --envelope"),
        ({"settings": {"width": 9}}, "does not go with --settings"),
        ({"order": 0}, "--order"),
        ({"order": 40}, "past the limit of 15"),
        ({"modes": 5}, "4 free unknowns, too few for 5 modes"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(basisgen.InputError, match=message):
        basisgen.build(grid(3, 3), **{"order": 1} | options)


@pytest.mark.parametrize("order", [1, 2])
def test_the_estimate_holds_between_slanted_rollers(order):
    """A block with ν = 0, between smooth walls at 30°. Its lowest modes are a free bar's."""
    grid = np.stack(np.meshgrid(np.linspace(0, 4, 17), np.linspace(0, 1, 5)), axis=-1).reshape(-1, 2)
    mesh = grid @ [[3**0.5 / 2, 0.5], [-0.5, 3**0.5 / 2]], Delaunay(grid).simplices
    walls = {"walls": "abs(abs(y * sqrt(3)/2 - x/2 - 0.5) - 0.5) < 1e-9"}
    options = {"operator": "elasticity", "young": 1, "poisson": 0, "name": walls, "hold": "walls=normal"}
    basis = basisgen.build(mesh, modes=3, order=order, **options)
    ratios = (basis.eigenvalues[1:] / (np.pi / 4 * np.arange(1, 3)) ** 2 - 1) / basis.errors[1:]
    assert ratios.min() > 0.2 and ratios.max() < 1
