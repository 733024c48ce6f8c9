"""Fields at a user's own vertices, and bases on different meshes of one shape."""

import numpy as np
import pytest
import torch
from scipy.spatial import ConvexHull, Delaunay

import basisgen
from basisgen import BasisWarning

SIDE = np.linspace(0, 1, 17)
GRID = np.stack(np.meshgrid(SIDE, SIDE), axis=-1).reshape(-1, 2)


@pytest.fixture(scope="module")
def basis():
    """The last vertex is in no cell."""
    mesh = (np.vstack([GRID, [7, 7]]), Delaunay(GRID).simplices)
    return basisgen.build(mesh, modes=4, method="fem", density=4, tol=1e-4)


def test_values_at_vertices_give_the_coefficients_of_their_field(basis):
    np.testing.assert_allclose(basis.project(basis.vertex_values), np.eye(4), atol=1e-9)
    x, y = basis.vertices.T
    f = x * (1 - x) * y * (1 - y)
    assert abs(basis.project(f)[0]) == pytest.approx(2 * 32 / np.pi**6, rel=1e-3)
    np.testing.assert_allclose(basis.filter(basis.vertex_values, "2"), 2 * basis.vertex_values, atol=1e-9)
    np.testing.assert_allclose(basis.reconstruct(np.eye(4), basis.vertices), basis.vertex_values)


def test_an_unused_vertex_spoils_no_gradient(basis):
    module, c = basis.to_torch().float(), torch.arange(4.0, requires_grad=True)
    fields = module.reconstruct(c, torch.tensor(basis.vertices).float())
    assert fields.isnan().tolist() == [False] * len(GRID) + [True]
    np.testing.assert_allclose(torch.autograd.grad(module.project(fields).sum(), c)[0], 1, atol=1e-5)


def test_too_few_vertices_still_give_a_linear_field_exactly(domains):
    basis = basisgen.build(domains / "square.geo", modes=20, method="fem", tol=1e-2)
    with pytest.warns(BasisWarning, match="too few"):
        np.testing.assert_allclose(basis.project(basis.vertices[:, 0]), basis.project("x"), atol=1e-9)


def test_two_faceted_spheres_pair_though_neither_lies_on_the_other():
    def sphere(count):
        height, angle = np.linspace(-1, 1, 2 * count + 1)[1::2], np.arange(count) * np.pi * (3 - 5**0.5)
        ring = np.sqrt(1 - height**2)
        points = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
        return basisgen.build((points, ConvexHull(points).simplices), modes=9, method="fem", tol=0.02)

    result = basisgen.compare(sphere(150), sphere(260))
    assert result.overlap > 0.99
    np.testing.assert_allclose(result.mac, np.eye(9), atol=1e-2)


def test_vertex_weights_integrate_a_linear_field(basis):
    assert basis.vertex_weights @ (1 + basis.vertices[:, 0]) == pytest.approx(1.5)
    assert basis.vertex_weights[-1] == 0
