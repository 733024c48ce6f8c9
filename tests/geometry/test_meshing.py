"""The curved mesh: valid, conforming, coarse, and as accurate as it claims."""

from contextlib import closing
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline

from basisgen.cad.source import Source
from basisgen.mesh import simplex
from basisgen.mesh.quadrature import in_every_cell
from basisgen.meshing.blending import filling, nodes_of
from basisgen.meshing.coarse import mesh_shape
from basisgen.meshing.curving import Curved, straightened
from basisgen.meshing.reader import read_domain
from pipelines import spectra

OCC = 'SetFactory("OpenCASCADE");\n'
CUT = "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
CUT_SOLID = CUT.replace("Surface", "Volume")
DISK = "Disk(1) = {0, 0, 0, 1};"
SHAPES = {
    "thin ring": (DISK + "Disk(2) = {0.004, 0.003, 0, 0.99};" + CUT, np.pi * (1 - 0.99**2)),
    "pinhole": (DISK + "Disk(2) = {0.3, 0, 0, 1e-4};" + CUT, np.pi * (1 - 1e-8)),
    "crescent": (DISK + "Disk(2) = {0, 0.3, 0, 0.7};" + CUT, np.pi * 0.51),
    "cusps": ("Rectangle(1) = {-1, -1, 0, 2, 2}; Disk(2) = {0, 0, 0, 1};" + CUT, 4 - np.pi),
    "slender ellipse": ("Disk(1) = {0, 0, 0, 20, 1};", 20 * np.pi),
    "shell": ("Sphere(1) = {0, 0, 0, 1}; Sphere(2) = {0, 0, 0, 0.8};" + CUT_SOLID, 4 / 3 * np.pi * 0.488),
    "cone": ("Cone(1) = {0, 0, 0, 0, 0, 2, 1, 0};", 2 * np.pi / 3),
    "drilled block": (
        "Box(1) = {0, 0, 0, 2, 1, 0.3}; Cylinder(2) = {0.6, 0.5, -1, 0, 0, 2, 0.2};" + CUT_SOLID,
        0.3 * (2 - 0.04 * np.pi),
    ),
}


def assert_sound(mesh):
    d = mesh.dimension
    assert (np.diff(mesh.cells, axis=1) > 0).all()
    inside = np.random.default_rng(0).dirichlet(np.full(d + 1, 0.5), 300)
    determinants = np.linalg.det(in_every_cell(mesh, 0.99 * inside + 0.01 / (d + 1)).tangents)
    assert (determinants * determinants[:, :1] > 0).all()
    facets = np.stack([mesh.nodes[:, nodes_of(d, mesh.order, f)] for f in combinations(range(d + 1), d)], 1)
    numbers, shared = mesh.entities(d)[1], np.empty((mesh.facet_numbers.max() + 1, *facets.shape[2:]))
    shared[numbers] = facets
    np.testing.assert_allclose(shared[numbers], facets, atol=1e-11 * mesh.diameter)
    assert mesh.facets[mesh.boundary].all()


@pytest.mark.parametrize("name", SHAPES)
def test_awkward_shapes(geo, measure, name):
    text, size = SHAPES[name]
    mesh = read_domain(geo(OCC + text)).mesh
    assert_sound(mesh)
    assert len(mesh.cells) < 600
    assert abs(measure(mesh) / size - 1) < min(
        3 * mesh.distortion.max(), 1e-5 if mesh.dimension == 3 else 1e-8
    )


def test_a_spline_is_cut_at_its_knots(geo, measure):
    angles = np.linspace(0, 2 * np.pi, 12)[:-1]
    knots = (1 + 0.25 * np.cos(3 * angles + 1))[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    text = "".join(f"Point({i}) = {{{x!r}, {y!r}, 0}};" for i, (x, y) in enumerate(knots.tolist(), 1))
    mesh = read_domain(geo(text + "Spline(1) = {1:11, 1}; Curve Loop(1) = {1}; Plane Surface(1) = {1};")).mesh
    slopes = (np.roll(knots, -1, axis=0) - np.roll(knots, 1, axis=0)) / 2  # Catmull-Rom
    curve = CubicHermiteSpline(np.arange(12), knots[np.arange(12) % 11], slopes[np.arange(12) % 11])
    roots, weights = np.polynomial.legendre.leggauss(4)
    places = np.arange(11)[:, None] + (roots + 1) / 2
    assert_sound(mesh)
    assert measure(mesh) == pytest.approx(
        (curve(places)[..., 0] * curve(places, 1)[..., 1] @ weights).sum() / 2, rel=1e-8
    )
    assert mesh.boundary.sum() < 50


def test_a_line_through_several_points_keeps_its_corners(geo, spectrum):
    text = """Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {2, 1, 0}; Point(4) = {0, 1, 0};
    Line(1) = {1, 2, 3, 4}; Line(2) = {4, 1}; Curve Loop(1) = {1, 2}; Plane Surface(1) = {1};"""
    spectrum(geo(text), spectra.box([2, 1], 3))


@pytest.mark.parametrize("accuracy", [1e-5, 1e-8, 1e-11])
def test_distortion_is_honest(domains, accuracy):
    mesh = read_domain(domains / "disk.geo", accuracy=accuracy).mesh
    steps = np.linspace(0, 1, 101)
    gaps = []
    for facet in range(3):
        points = in_every_cell(
            mesh, np.insert(np.column_stack([steps, 1 - steps]), facet, 0, axis=1)
        ).positions
        radii = np.linalg.norm(mesh.frame.to_user(points), axis=1).reshape(len(mesh.cells), -1)
        gaps.append(np.abs(radii - 1)[mesh.boundary[:, facet]])
    assert 0.3 < np.concatenate(gaps).max() / mesh.distortion.max() < 2
    assert mesh.distortion.max() < accuracy
    assert len(mesh.cells) == 8


def test_the_disk_to_ten_digits(domains, spectrum):
    spectrum(domains / "disk.geo", spectra.disk(3), tol=1e-10)


def test_the_ball_on_few_cells(domains, spectrum):
    assert len(read_domain(domains / "ball.geo").mesh.cells) < 70
    spectrum(domains / "ball.geo", spectra.ball(1))


@pytest.mark.parametrize("name", ["serpentine", "perforated_plate"])
def test_small_features_make_no_slivers(domains, name):
    corners = read_domain(domains / f"{name}.geo").mesh.corners
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    assert (longest**2 / np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))).max() < 12
    assert len(corners) < 500


def test_a_size_and_a_least_number_of_cells(domains, measure):
    mesh = read_domain(domains / "semicircle.geo", size=0.3).mesh
    assert np.linalg.norm(mesh.corners - np.roll(mesh.corners, 1, axis=1), axis=2).max() <= 0.3
    assert measure(mesh) == pytest.approx(np.pi / 2, rel=1e-8)
    assert 50 <= len(read_domain(domains / "interval.geo", cells=50).mesh.cells) <= 100


@pytest.mark.parametrize("dimension", [2, 3])
def test_blending_keeps_the_boundary_and_the_degree(dimension):
    order, degree, rng = 6, 3, np.random.default_rng(0)
    places, low = simplex.nodes(dimension, order), simplex.nodes(dimension, degree)
    values = simplex.shapes(degree, places) @ rng.normal(size=len(low))
    filled, outer = filling(dimension, order) @ values, places.min(axis=1) == 0
    np.testing.assert_allclose(filled[outer], values[outer], atol=1e-11)
    np.testing.assert_allclose(
        simplex.shapes(degree, places) @ simplex.shapes(order, low) @ filled, filled, atol=1e-11
    )


def test_a_cell_that_cannot_be_mended_is_straightened_and_says_so(geo):
    shell = "Sphere(1) = {0, 0, 0, 1}; Sphere(2) = {0, 0, 0, 0.7};" + CUT_SOLID
    with closing(Source(geo(OCC + shell), trust=False)) as source:
        source.start({})
        source.finish()
        sound = mesh_shape(source.shape(), 1e-5)
        skeleton = sound.skeleton
        inner = np.setdiff1d(np.arange(len(skeleton.edges)), skeleton.edges_of(skeleton.triangles))
        bends = np.zeros((len(skeleton.edges), 3))
        bends[inner[0]] = 2
        folded = Curved(sound.shape, replace(skeleton, bends=bends), sound.order)
        mended = straightened(folded)
        assert folded.evenness.min() < 0 < mended.evenness.min()
        loss = abs(mended.measures.sum() / sound.measures.sum() - 1)
        assert 1e-5 < loss < 10 * mended.error
