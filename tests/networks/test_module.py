import numpy as np
import pytest
import torch

import basisgen

BRIEF = {"method": "sequential", "tol": 0.9, "settings": {"max_epochs": 100}}
SERIES = BRIEF | {"settings": {"network": "sine-series", "terms": 3, "max_epochs": 100}}
CASES = {
    "fem": ("semicircle", {"method": "fem"}),
    "block": ("semicircle", {}),
    "written envelope": ("semicircle", BRIEF | {"envelope": "y*(1-x^2-y^2)"}),
    "sine series": ("square", SERIES),
    "vector": ("square", BRIEF | {"operator": "vector-laplace"}),
}
POINTS = np.array([[0.31, 0.22], [0.83, 0.54], [0.07, 0.985], [2.0, 0.5], [np.nan, 0.5]])


@pytest.fixture(scope="module", params=CASES)
def basis(request, domains):
    name, options = CASES[request.param]
    return basisgen.build(domains / f"{name}.geo", modes=2, **options)


def slope(values, points):
    return torch.autograd.grad(values.nansum(), points, create_graph=True)[0]


def test_values_and_two_derivatives_are_those_of_the_basis(basis):
    points = torch.tensor(POINTS, requires_grad=True)
    values = basis.to_torch()(points)
    np.testing.assert_allclose(values.detach(), basis(POINTS), atol=1e-8)
    assert values[:, 3:].isnan().all() and values[:, :3].isfinite().all()

    def expected(at):
        return basis.gradient(at)[1].reshape(len(at), -1, 2).sum(axis=1)

    gradient, inside, step = slope(values[1], points), POINTS[:3], np.array([1e-5, 0])
    np.testing.assert_allclose(gradient.detach()[:3], expected(inside), atol=1e-7)
    differences = (expected(inside + step) - expected(inside - step)) / 2e-5
    np.testing.assert_allclose(slope(gradient[:, 0], points).detach()[:3], differences, atol=1e-3)


def test_it_stays_exact_inside_a_float32_model(basis):
    module = torch.nn.Sequential(basis.to_torch()).float()
    values = module(torch.tensor(POINTS, dtype=torch.float32))
    assert values.dtype == torch.float32 and not values.requires_grad
    np.testing.assert_allclose(values, basis(POINTS), atol=1e-5)


def test_it_takes_what_the_basis_takes(basis):
    module = basis.to_torch()
    for points in (POINTS[0], POINTS[3:], POINTS[:0], np.array([[0.3, 0.2, 0.0], [0.3, 0.2, 1.0]])):
        np.testing.assert_allclose(module(torch.tensor(points)), basis(points), atol=1e-8, strict=True)
    with pytest.raises(basisgen.InputError, match="shape"):
        module(torch.zeros(3, 4))


def test_second_derivatives_on_a_sphere_give_the_laplace_beltrami_operator(tmp_path):
    (tmp_path / "sphere.geo").write_text(
        'SetFactory("OpenCASCADE");\nSphere(1) = {0,0,0,1};\nDelete{Volume{1};}\n'
    )
    basis = basisgen.build(tmp_path / "sphere.geo", method="fem", modes=2)
    points = torch.tensor(basis.points[::97], requires_grad=True)
    mode = basis.to_torch()(points)[1]
    gradient = slope(mode, points)
    np.testing.assert_allclose(gradient.detach(), basis.gradient(basis.points[::97])[1], atol=1e-8)
    laplacian = sum(slope(gradient[:, axis], points)[:, axis] for axis in range(3))
    np.testing.assert_allclose(-laplacian.detach(), 2 * mode.detach(), atol=0.02)


@pytest.mark.parametrize(("domain", "method"), [("annulus", "block"), ("ball", "fem"), ("l_shape", "fem")])
def test_many_points_at_once_get_what_a_few_at_a_time_do(domains, domain, method):
    basis = basisgen.build(domains / f"{domain}.geo", modes=3, method=method, tol=1e-3)
    points = np.random.default_rng(0).uniform(-1, 1, (40_000, basis.points.shape[1]))
    points[:100] /= np.linalg.norm(points[:100], axis=1, keepdims=True)  # on a curved wall
    np.testing.assert_allclose(basis(points)[:, :300], basis(points[:300]), atol=1e-9)
    np.testing.assert_allclose(basis.gradient(points)[:, 100:300], basis.gradient(points[100:300]), atol=1e-8)
