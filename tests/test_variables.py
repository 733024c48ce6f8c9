"""A variable of the geometry file that has a coordinate's name."""

import pytest

import basisgen

ROD = "x = {}; Point(1) = {{0, 0, 0}}; Point(2) = {{x, 0, 0}}; Line(1) = {{1, 2}};"


def test_setting_x_moves_the_geometry_and_leaves_the_coordinate(geo):
    options = {"modes": 1, "method": "fem", "coefficient": "1 + x"}
    exact = basisgen.build(geo(ROD.format(2)), potential="x", **options).eigenvalues
    path, options = geo(ROD.format(5)), options | {"set": "x=2"}
    assert basisgen.build(path, potential="x", **options).eigenvalues == pytest.approx(exact, rel=1e-6)
    family = basisgen.build(path, potential="a*x", param="a=1,2", **options)
    assert family.eigenvalues_at(a=1) == pytest.approx(exact, rel=1e-6)
    assert family.at(a=1).eigenvalues == pytest.approx(exact, rel=1e-6)
