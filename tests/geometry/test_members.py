"""One mesh moved over a family of shapes."""

import numpy as np
import pytest
from scipy.interpolate import barycentric_interpolate

from basisgen import InputError
from basisgen.meshing.members import read_members

OCC = 'SetFactory("OpenCASCADE");\n'
CUT = "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"
PLATE = "Rectangle(1) = {0, 0, 0, 2, 1};"
FAMILIES = {
    "annulus": (
        "Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, a};" + CUT,
        0.1,
        0.8,
        lambda a: np.pi * (1 - a**2),
    ),
    "rectangle": ("Rectangle(1) = {0, 0, 0, a, 1};", 1, 2.5, lambda a: a),
    "moving hole": (PLATE + "Disk(2) = {a, 0.5, 0, 0.2};" + CUT, 0.5, 1.5, lambda a: 2 - 0.04 * np.pi),
    "growing hole": (PLATE + "Disk(2) = {0.7, 0.5, 0, a};" + CUT, 0.05, 0.4, lambda a: 2 - np.pi * a**2),
    "interval": ("Point(1) = {0, 0, 0}; Point(2) = {a, 0, 0}; Line(1) = {1, 2};", 0.5, 3, lambda a: a),
    "cylinder": ("Cylinder(1) = {0, 0, 0, 0, 0, 2, a};", 0.6, 1.5, lambda a: 2 * np.pi * a**2),
    "brick": ("Box(1) = {0, 0, 0, 1, a, 1};", 0.5, 2, lambda a: a),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_members_share_a_mesh_that_moves_smoothly(geo, measure, name):
    text, low, high, size = FAMILIES[name]
    values = low + (high - low) * np.array([0, 0.3, 0.7, 1, 0.55])
    path = geo(OCC + "a = 0.25;" + text)
    members = read_members(path, [{"a": a, "other": 1} for a in values], reference={"a": (low + high) / 2})
    first = members[0].mesh
    for a, member in zip(values, members, strict=True):
        mesh = member.mesh
        assert member.variables == {"a": a}
        assert measure(mesh) == pytest.approx(size(a), rel=1e-6)
        assert (mesh.order, mesh.frame) == (first.order, first.frame)
        for labels in ("cells", "facets", "regions"):
            np.testing.assert_array_equal(getattr(mesh, labels), getattr(first, labels))
    nodes = np.array([member.mesh.nodes for member in members])
    np.testing.assert_allclose(
        barycentric_interpolate(values[:-1], nodes[:-1], values[-1]), nodes[-1], atol=1e-8
    )


def test_the_mesh_depends_on_the_reference_alone(domains):
    first, second = (
        read_members(domains / "annulus.geo", values, reference={"a": 0.375})[-1].mesh
        for values in ([{"a": 0.5}], [{"a": 0.25}, {"a": 0.375}, {"a": 0.5}])
    )
    np.testing.assert_array_equal(first.nodes, second.nodes)


def test_a_derived_constant_follows(geo, measure):
    path = geo(
        OCC + 'DefineConstant[a = {1, Name "a"}, b = {2 * a, Name "b"}]; Rectangle(1) = {0, 0, 0, a, b};'
    )
    assert measure(read_members(path, [{"a": 2}], reference={"a": 1})[0].mesh) == pytest.approx(8)


@pytest.mark.parametrize(
    ("text", "value", "message"),
    [
        (PLATE + "Disk(2) = {a, 0.5, 0, 0.2};" + CUT, 1.9, "topology"),
        (PLATE + "Disk(2) = {a, 0.5, 0, 0.2};" + CUT, 1.799, "too far"),
        ("Disk(1) = {0, 0, 0, a};", -1, "line 2"),
        (PLATE + "Rotate {{1, 0, 0}, {0, 0, 0}, a - 1} {Surface{1};}", 1.5, "leaves the line or plane"),
    ],
)
def test_a_member_that_cannot_follow_is_named(geo, text, value, message):
    with pytest.raises(InputError, match=f"At a = {value}: .*{message}"):
        read_members(geo(OCC + "a = 1;" + text), [{"a": value}], reference={"a": 1})
