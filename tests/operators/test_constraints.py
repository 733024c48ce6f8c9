"""Held directions and periodic walls, against closed forms."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import jv, jvp, spherical_jn, spherical_yn

import basisgen
from basisgen.fem.assembly import assemble
from basisgen.fem.resolution import space_for
from basisgen.mesh.joins import tied_points
from basisgen.mesh.refine import Refinement
from basisgen.meshing.reader import read_domain
from basisgen.numerics.lanczos import lowest
from basisgen.operators import pose
from basisgen.problem.statement import Statement

OCC = 'SetFactory("OpenCASCADE");'
SOLID = {"operator": "elasticity", "young": 1, "poisson": 0.3}
PLANE = SOLID | {"plane_strain": True}
SHEAR, PRESSURE = 1 / 2.6, 0.7 / 1.3 / 0.4  # the squares of the waves' speeds
SLOWER = np.sqrt(SHEAR / PRESSURE)
BOX = OCC + "Box(1) = {3, 1, 0, 1, 1.3, 0.8}; Rotate {{1, 2, 1}, {0, 0, 0}, 0.4} {Volume{1};}"
FACES = "".join(f'Physical Surface("s{tag}") = {{{tag}}};' for tag in range(1, 7))
OPPOSITE = (("s1", "s2"), ("s3", "s4"), ("s6", "s5"))
SECTOR = """a = 2*Pi/3; Point(1) = {2, 1, 0};
For k In {0:2}
  Point(2 + k) = {2 + Cos(0.3 + k*a/2), 1 + Sin(0.3 + k*a/2), 0};
EndFor
Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Circle(3) = {3, 1, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Curve("a") = {1}; Physical Curve("b") = {4}; Physical Curve("rim") = {2, 3};"""
both = pytest.mark.parametrize("method", ["fem", "block"])


def polygon(points, **groups):
    count = len(points)
    text = "".join(f"Point({k + 1}) = {{{x}, {y}, 0}};" for k, (x, y) in enumerate(points))
    text += "".join(f"Line({k + 1}) = {{{k + 1}, {(k + 1) % count + 1}}};" for k in range(count))
    text += f"Curve Loop(1) = {{1:{count}}}; Plane Surface(1) = {{1}};"
    return text + "".join(f'Physical Curve("{name}") = {{{tags}}};' for name, tags in groups.items())


def regular(count):
    return [(np.cos(angle), np.sin(angle)) for angle in 2 * np.pi * np.arange(count) / count]


SQUARE = polygon([(0, 0), (1, 0), (1, 0.13), (1, 1), (0, 1)], bottom=1, right="2, 3", top=4, left=5)


def roots(function, low=1.0, high=16.0):
    steps = np.linspace(low, high, 300)
    signs = np.sign(function(steps))
    return np.array([brentq(function, *steps[k : k + 2]) for k in np.flatnonzero(signs[1:] * signs[:-1] < 0)])


def on_rollers(sides):
    found = []
    for waves in product(range(4), repeat=len(sides)):
        if moving := np.count_nonzero(waves):
            found += [
                ((np.pi * np.divide(waves, sides)) ** 2).sum() * c
                for c in [PRESSURE] + [SHEAR] * (moving - 1)
            ]
    return np.sort(found)


def torus(shifts, speeds=(1,)):
    waves = np.array(list(product(range(-3, 4), repeat=len(shifts)))) @ np.linalg.inv(shifts).T
    return np.sort(np.outer(((2 * np.pi * waves) ** 2).sum(axis=1), speeds).ravel())


def sliding_disk(orders):
    """No radial motion and no shear at r = 1, from a potential of each kind of wave."""
    found = [0]
    for n in orders:

        def determinant(k, n=n):
            p = SLOWER * k
            shear = k * jvp(n, k) - k**2 * jvp(n, k, 2) - n**2 * jv(n, k)
            return p * jvp(n, p) * shear - 2 * n**2 * jv(n, k) * (jv(n, p) - p * jvp(n, p))

        found += [*SHEAR * roots(determinant) ** 2] * (1 + (n > 0))
    return np.sort(found)


def sector(angle):
    found = [roots(lambda k, m=m: jv(2 * np.pi * abs(m) / angle, k)) for m in range(-2, 3)]
    return np.sort(np.concatenate(found)) ** 2


@pytest.fixture
def check(geo, true_errors):
    def check(shape, exact, method, tol=1e-6, **options):
        basis = basisgen.build(geo(shape), modes=len(exact), method=method, tol=tol, **options)
        errors = true_errors(basis, exact)
        assert basis.method == method and errors.max() < tol and (errors < 3 * basis.errors + 1e-10).all()
        assert ((basis.eigenvalues == 0) == (np.asarray(exact) == 0)).all()
        return basis

    return check


@both
def test_a_turned_rectangle_on_rollers(check, method):
    shape = OCC + "Rectangle(1) = {3, 1, 0, 1, 1.3}; Rotate {{0, 0, 1}, {0, 0, 0}, 0.4} {Surface{1};}"
    check(shape, on_rollers([1, 1.3])[:6], method, hold="all=normal", **PLANE)


def test_many_low_order_cells_meet_the_constraints_too(geo):
    shape = OCC + "Rectangle(1) = {3, 1, 0, 1, 1.3}; Rotate {{0, 0, 1}, {0, 0, 0}, 0.4} {Surface{1};}"
    materials = {"young": (("", "1"),), "poisson": (("", "0.3"),), "plane_strain": True}
    statement = Statement("elasticity", hold=(("all", "normal"),), **materials)
    problem = pose(read_domain(geo(shape), cells=1200), statement)
    system = assemble(space_for(problem, Refinement.of(problem.domain.mesh), 2), problem)
    found = lowest(system, 3, 0.0, 1e-8, np.random.default_rng(0)).values
    np.testing.assert_allclose(found, on_rollers([1, 1.3])[:3], rtol=1e-4)


def test_a_turned_box_on_rollers(check):
    check(BOX, on_rollers([1, 1.3, 0.8])[:5], "fem", 1e-4, hold={"all": "normal"}, **SOLID)


def test_a_block_between_smooth_walls_keeps_one_rigid_mode(check):
    shape = polygon([(0, 0), (4, 0), (4, 1), (0, 1)], walls="1, 3")
    check(shape, (np.pi / 4 * np.arange(3)) ** 2, "fem", hold="walls=y", **SOLID | {"poisson": 0})


@both
def test_a_disk_that_slides_in_its_rim_keeps_its_rotation(check, method):
    basis = check(
        OCC + "Disk(1) = {3, 1, 0, 1};", sliding_disk(range(5))[:6], method, hold="all=normal", **PLANE
    )
    assert basisgen.verify(basis).faults == []


def test_a_faceted_disk_keeps_its_rotation_too(tmp_path, true_errors):
    """The polygon has the disk's area, and sides of two lengths."""
    angles = 2 * np.pi * (np.arange(48) + 0.2 * (np.arange(48) % 2)) / 48
    radius = np.sqrt(2 * np.pi / np.sin(np.roll(angles, -1) - angles).sum())
    nodes = [f"{k + 2} {radius * np.cos(a)} {radius * np.sin(a)} 0" for k, a in enumerate(angles)]
    cells = [f"{k + 1} 2 2 1 1 1 {k + 2} {(k + 1) % 48 + 2}" for k in range(48)]
    head = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "49", "1 0 0 0"]
    (path := tmp_path / "disk.msh").write_text(
        "\n".join([*head, *nodes, "$EndNodes", "$Elements", "48", *cells, "$EndElements", ""])
    )
    basis = basisgen.build(path, modes=3, method="fem", tol=1e-3, hold="all=normal", **PLANE)
    assert basis.eigenvalues[0] == 0 and true_errors(basis, sliding_disk(range(3))[:3]).max() < 5e-3


def test_a_ball_does_not_leak_through_its_wall(check):
    """Three rotations, five twisting modes, and three that slosh, which press on the wall."""

    def sloshing(k):
        p, j = SLOWER * k, lambda x, slope=False: spherical_jn(1, x, slope)
        return p * j(p, True) * ((2 - k**2) * j(k) - 2 * k * j(k, True)) - 4 * j(k) * (p * j(p, True) - j(p))

    twisting = roots(lambda k: spherical_jn(2, k) - k * spherical_jn(3, k))[0]
    exact = SHEAR * np.repeat([0, twisting, roots(sloshing)[0]], [3, 5, 3]) ** 2
    check(OCC + "Sphere(1) = {3, 1, 0, 1};", exact, "fem", 1e-4, hold="all=normal", **SOLID)


def test_a_narrow_cone_of_a_hollow_sphere_has_its_radial_mode(check):
    """A slender part, which would otherwise be meshed too roughly to slide."""
    shape = """Point(1) = {0, 0, 0}; Point(2) = {0, 0, 1.8}; Point(3) = {0, 0, 6};
    Point(4) = {6*Sin(0.2), 0, 6*Cos(0.2)}; Point(5) = {1.8*Sin(0.2), 0, 1.8*Cos(0.2)};
    Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
    Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Extrude {{0, 0, 1}, {0, 0, 0}, 2*Pi} {Surface{1};}
    Physical Volume(1) = {1}; Physical Surface("cone") = {3};"""

    def determinant(k):
        (a, b), (c, d) = [
            [
                PRESSURE * k * f(1, k * r, True) + 2 * (PRESSURE - 2 * SHEAR) * f(1, k * r) / r
                for r in (1.8, 6)
            ]
            for f in (spherical_jn, spherical_yn)
        ]
        return a * d - b * c

    check(
        OCC + shape,
        [0, PRESSURE * roots(determinant, 0.1, 1)[0] ** 2],
        "fem",
        1e-3,
        hold="cone=normal",
        **SOLID,
    )


def test_obtuse_corners_between_rollers_are_graded(check, geo):
    """In a convex polygon the waves part: pressure has Neumann's eigenvalues, and shear Dirichlet's."""
    shape = polygon(regular(6))
    free, fixed = (
        basisgen.build(geo(shape), modes=3, method="fem", tol=1e-9, neumann=names).eigenvalues
        for names in ("all", ())
    )
    check(shape, np.sort([*PRESSURE * free[1:], *SHEAR * fixed])[:3], "fem", 1e-5, hold="all=normal", **PLANE)


@both
def test_a_flat_torus_whose_sides_are_divided_differently(check, method):
    exact = torus(np.eye(2), (SHEAR, PRESSURE))[:6]
    check(SQUARE, exact, method, periodic={"left": "right", "top": "bottom"}, **PLANE)


@both
def test_a_hexagon_has_corners_that_three_pairs_share(check, method):
    shape = polygon(regular(6), **{f"s{k}": k for k in range(1, 7)})
    check(shape, torus([[1.5, 0.75**0.5], [0, 3**0.5]])[:7], method, periodic=["s1=s4", "s2=s5", "s3=s6"])


@both
def test_a_sector_of_more_than_half_a_turn(check, method):
    check(SECTOR, sector(4.5)[:5], method, periodic="a=b", set={"a": 4.5})


def test_vectors_turn_with_a_sector_and_come_back_from_the_store(check, tmp_path):
    basis = check(SECTOR, sliding_disk([0, 3])[:4], "block", periodic="b=a", hold="rim=normal", **PLANE)
    basis.save(tmp_path / "basis.zarr")
    loaded = basisgen.load(tmp_path / "basis.zarr")
    places = np.exp(1j * np.array([0.3, 0.3 + 2 * np.pi / 3])) / 2 + (2 + 1j)
    points = torch.tensor(np.column_stack([places.real, places.imag]))
    first, second = (loaded.to_torch()(points).numpy() @ [1, 1j]).T
    np.testing.assert_allclose(second, first * np.exp(2j * np.pi / 3), atol=1e-6)
    assert np.abs(first).min() > 1e-3 and basisgen.verify(loaded).faults == []


def test_a_solid_s_walls_match_through_refinement_and_mixed_orders(geo):
    problem = pose(read_domain(geo(BOX + FACES), periodic=OPPOSITE), Statement(periodic=OPPOSITE))
    refinement, rng = Refinement.of(problem.domain.mesh), np.random.default_rng(0)
    refinement = refinement.bisect(rng.random(len(refinement.mesh.cells)) < 0.2)
    refinement = refinement.grade(refinement.mesh.entities(2)[0][:1])
    mesh = refinement.mesh
    space = space_for(problem, refinement, rng.integers(4, 6, len(mesh.cells)))
    pairs = lowest(assemble(space, problem), 3, 1.0, 1e-8, rng)
    first, second = (
        space.field(pairs.vectors).at(side)[0] for side in tied_points(mesh, rng.dirichlet([1] * 3, 4))
    )
    np.testing.assert_allclose(first, second, atol=1e-10)
    np.testing.assert_allclose(pairs.values, torus(np.diag([1, 1.3, 0.8]))[:3], rtol=1e-4, atol=1e-10)


def test_where_a_cell_is_cut_from_its_lattice_does_not_matter(geo):
    """A hole beside one wall makes that wall's first mesh the finer."""
    walls = "".join(
        f'Physical Surface("{name}") = Surface In BoundingBox {{{x - 1e-4}, -1, -1, {x + 1e-4}, 2, 2}};'
        for name, x in (("left", 0), ("right", 1))
    )
    cell = OCC + "x = 0.5; Box(1) = {0, 0, 0, 1, 1, 0.4}; Cylinder(2) = {x, 0.5, -1, 0, 0, 3, 0.2};"
    path = geo(cell + "BooleanDifference {Volume{1}; Delete;} {Volume{2}; Delete;}" + walls)
    middle, aside = (
        basisgen.build(
            path, modes=3, method="fem", tol=1e-4, periodic="left=right", neumann="all", set={"x": x}
        )
        for x in (0.5, 0.25)
    )
    np.testing.assert_allclose(aside.eigenvalues, middle.eigenvalues, rtol=2e-4)


@both
def test_a_family_of_sectors(geo, tmp_path, method):
    basisgen.build(geo(SECTOR), modes=3, periodic="a=b", param={"a": (1.2, 1.5)}, method=method).save(
        tmp_path / "f.zarr"
    )
    family = basisgen.load(tmp_path / "f.zarr")
    for found in (family.eigenvalues_at(a=1.27), family.at(a=1.27).eigenvalues):
        np.testing.assert_allclose(found, sector(1.27)[:3], rtol=family.tolerance)


def test_two_centres_of_rotation_are_left_to_the_finite_elements(geo):
    path, options = geo(SQUARE), {"modes": 3, "periodic": ["left=bottom", "top=right"]}
    basis = basisgen.build(path, **options)
    assert basis.method == "fem"
    np.testing.assert_allclose(basis.eigenvalues, np.pi**2 * np.arange(3), rtol=1e-6)
    with pytest.raises(basisgen.InputError, match="no network"):
        basisgen.build(path, method="block", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periodic": "left"}, "takes GROUP=GROUP"),
        ({"periodic": "left=left"}, "to itself"),
        ({"periodic": "left=right", "dirichlet": "left"}, "same piece of boundary"),
        ({"periodic": "bottom=top"}, "do not match"),
        ({"periodic": "left=right", "method": "sequential"}, "does not go with --periodic"),
        ({"hold": "left=x"}, "needs a vector field"),
        ({"hold": "left=z", **SOLID}, "no direction 'z'"),
        ({"hold": "left=x", "robin": "left=1", **SOLID}, "same piece of boundary"),
        ({"hold": "left=x", "envelope": "x", **SOLID}, "does not go with --hold"),
    ],
)
def test_refusals(geo, options, message):
    shape = polygon([(0, 0), (1, 0), (1.2, 1), (0, 1)], bottom=1, right=2, top=3, left=4)
    if "dirichlet" in options:
        shape = SQUARE
    with pytest.raises(basisgen.InputError, match=message):
        basisgen.build(geo(shape), **options)


def test_a_mesh_file_whose_walls_differ_is_refused(tmp_path):
    nodes = ["1 0 0 0", "2 1 0 0", "3 1 0.4 0", "4 1 1 0", "5 0 1 0"]
    cells = [
        "1 1 2 1 1 1 5",
        "2 1 2 2 2 2 3",
        "3 1 2 2 2 3 4",
        "4 2 2 3 1 1 2 3",
        "5 2 2 3 1 1 3 5",
        "6 2 2 3 1 3 4 5",
    ]
    head = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "5"]
    (path := tmp_path / "cell.msh").write_text(
        "\n".join([*head, *nodes, "$EndNodes", "$Elements", "6", *cells, "$EndElements", ""])
    )
    with pytest.raises(basisgen.InputError, match=r"meshes in cell\.msh do not match"):
        basisgen.build(path, periodic="1=2")
