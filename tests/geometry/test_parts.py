"""Outlines that cross, and solids with many details."""

import numpy as np
import pytest

import basisgen
from basisgen.mesh.quadrature import quadrature
from basisgen.meshing.reader import read_domain, start_reading

SURVEY = """For i In {0:12}
  Point(i + 1) = {300 * Cos(i * Pi / 6), 200 * Sin(i * Pi / 6), 0};
EndFor
Spline(1) = {%s}; Curve Loop(1) = {1}; Plane Surface(1) = {1};"""


def catmull_rom_area(order):
    """Of the closed spline through these points, less its spans from a point to the same one."""
    points = np.array([300 * np.cos(i * np.pi / 6) + 200j * np.sin(i * np.pi / 6) for i in order])
    a, b, c, d = (np.roll(points, shift)[:, None] for shift in (1, 0, -1, -2))
    t = np.linspace(0, 1, 4001)
    curve = b + t * (c - a) / 2 + t**2 * (2 * a - 5 * b + 4 * c - d) / 2 + t**3 * (3 * (b - c) + d - a) / 2
    return (curve[:, :-1].conj() * curve[:, 1:]).imag[np.abs(b - c)[:, 0] > 1e-9].sum() / 2


@pytest.mark.parametrize(
    ("written", "order", "place"),
    [
        ("1:13, 1", range(13), r"300, 0"),
        ("1, 1:12, 1", [0, *range(12)], r"300, 0"),
        ("1:4, 4:12, 1", [*range(4), *range(3, 12)], r"0, 200"),
    ],
)
def test_a_point_written_twice_in_a_spline(geo, written, order, place):
    with pytest.warns(basisgen.BasisWarning, match=rf"crosses itself near \({place}, 0\) in a small loop"):
        found = basisgen.inspect(geo(SURVEY % written))
    assert found["size"] == pytest.approx(catmull_rom_area(order), rel=1e-6)


def test_a_crossing_is_located(geo):
    corners = "".join(
        f"Point({i + 1}) = {{{x}, {y}, 0}};" for i, (x, y) in enumerate([(0, 0), (3, 3), (3, 0), (0, 1.5)])
    )
    lines = "".join(f"Line({i + 1}) = {{{i + 1}, {(i + 1) % 4 + 1}}};" for i in range(4))
    with pytest.raises(basisgen.InputError, match=r"Curve 1 of domain.geo crosses curve 3 near \(1, 1, 0\)"):
        basisgen.inspect(geo(corners + lines + "Curve Loop(1) = {1:4}; Plane Surface(1) = {1};"))


def test_a_part_gets_fewer_cells_and_its_distortion_covers_its_volume(geo):
    holes = "For i In {0:5}\n Cylinder(2 + i) = {10 + 16*i, 15, -1, 0, 0, 9, 2 + i/2};\nEndFor\n"
    path = geo(
        f'SetFactory("OpenCASCADE");\nBox(1) = {{0, 0, 0, 100, 30, 6}};\n{holes}'
        "BooleanDifference(9) = {Volume{1}; Delete;}{Volume{2:7}; Delete;};"
    )
    with start_reading(path, for_parts=5e-5) as reading:
        mesh = reading.result().mesh
    volumes = quadrature(mesh, 9).weights.reshape(len(mesh.cells), -1).sum(axis=1)
    exact = 6 * (3000 - np.pi * ((2 + np.arange(6) / 2) ** 2).sum())
    assert abs(volumes.sum() - exact) < volumes @ mesh.distortion < 1e-4 * exact
    assert len(mesh.cells) < len(read_domain(path).mesh.cells)
