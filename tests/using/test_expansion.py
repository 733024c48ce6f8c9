"""project, reconstruct, filter and random_field, against the square's sines."""

import copy
import math

import numpy as np
import pytest
import torch

import basisgen
from basisgen import BasisWarning, InputError

STEEL = {"operator": "elasticity", "young": 210e3, "poisson": 0.3, "density": "7.8e-9 * (1 + x)"}
CASES = {
    "block": ("semicircle", {"method": "block", "tol": 1e-3}),
    "density": ("inclusion", {"method": "fem", "density": "2 + x", "tol": 1e-3}),
    "vector": ("square", {"method": "fem", "tol": 1e-2, **STEEL}),
}


@pytest.fixture(scope="module")
def square(domains):
    return basisgen.build(domains / "square.geo", modes=6, method="fem")


@pytest.fixture(scope="module", params=CASES)
def basis(request, domains):
    name, options = CASES[request.param]
    return basisgen.build(domains / f"{name}.geo", modes=4, **options)


def test_project_undoes_reconstruct(basis):
    c = np.random.default_rng(0).normal(size=(2, 3, 4))
    for each in (c, c[0, 0], c[:0], c + 1j * c[::-1]):
        fields = basis.reconstruct(each)
        assert fields.shape == each.shape[:-1] + basis.values.shape[1:]
        np.testing.assert_allclose(basis.project(fields), each, rtol=0, atol=1e-9, strict=True)
    np.testing.assert_allclose(basis.reconstruct(c, basis.points[:5]), basis.reconstruct(c)[:, :, :5], 1e-6)


def test_every_form_of_a_field_gives_its_sine_coefficient(square):
    x, y = square.points.T
    forms = ["x*(1-x) * y", lambda x, y: x * (1 - x) * y, lambda p: p[:, 0] * (1 - p[:, 0]) * p[:, 1]]
    for f in [*forms, x * (1 - x) * y, list(x * (1 - x) * y)]:
        assert abs(square.project(f)[0]) == pytest.approx(8 / np.pi**4, rel=1e-5)
    assert abs(square.project(1)[0]) == pytest.approx(8 / np.pi**2, rel=1e-5)
    with pytest.warns(BasisWarning, match="jumps"):
        square.project("x + y/3 < 0.37")


def test_a_filter_is_the_heat_kernel(square):
    x, y = np.pi * square.points.T
    exact = np.exp(-0.02 * np.pi**2) * np.sin(x) * np.sin(y)
    exact += np.exp(-0.05 * np.pi**2) * np.sin(2 * x) * np.sin(y)
    kernels = ["exp(-lambda/100)", lambda v: np.exp(-v / 100), lambda v: math.exp(-v / 100)]
    for g in [*kernels, np.exp(-square.eigenvalues / 100)]:
        np.testing.assert_allclose(
            square.filter("(sin(pi*x) + sin(2*pi*x)) * sin(pi*y)", g), exact, atol=1e-3
        )


def test_matern_variances_meet_the_closed_form(square):
    exact = (2 * 2.5 / 0.3**2 + np.pi**2 * np.array([2, 5, 5, 8, 10, 10])) ** -3.5
    exact *= 4 / exact.sum()
    np.testing.assert_allclose(square.matern_variances(0.3, 2.5, 2), exact, rtol=1e-5)
    c = square.random_field(20_000, length=0.3, smoothness=2.5, std=2, seed=1)
    assert np.abs(c.var(axis=0) / exact - 1).max() < 3 * np.sqrt(2 / len(c))
    np.testing.assert_array_equal(c[:5], square.random_field(5, length=0.3, smoothness=2.5, std=2, seed=1))


def test_a_length_that_the_material_stretches_is_doubted(domains):
    with pytest.warns(BasisWarning, match="about 20 times"):
        basisgen.build(domains / "interval.geo", modes=2, method="fem", coefficient=400).random_field(1, 0.1)


def test_the_variance_averages_std_squared_whatever_the_density(basis):
    squares = basis.reconstruct(np.diag(np.sqrt(basis.matern_variances(0.5, 400, std=3)))) ** 2
    variance = np.atleast_3d(squares).sum(axis=(0, 2))
    assert np.average(variance, weights=basis.weights) == pytest.approx(9)


def test_the_torch_pair_is_differentiable_and_follows_the_module(basis):
    module = basis.to_torch()
    c = torch.tensor(np.random.default_rng(0).normal(size=(2, 4)), requires_grad=True)
    with torch.inference_mode():
        np.testing.assert_allclose(module.reconstruct(c), basis.reconstruct(c.detach()), atol=1e-9)
    (slope,) = torch.autograd.grad((module.project(module.reconstruct(c)) ** 2).sum() / 2, c)
    np.testing.assert_allclose(slope, c.detach(), atol=1e-9)
    fields = module.reconstruct(c, [basis.points[0], [9, 9]])
    assert fields[:, 1].isnan().all() and torch.autograd.grad(fields[:, 0].sum(), c)[0].isfinite().all()
    single = copy.deepcopy(torch.nn.Sequential(module)).float()[0]
    assert single.project(single.reconstruct(c)).dtype == torch.float32
    np.testing.assert_allclose(single.double().project(basis.values), np.eye(4), atol=1e-9)
    assert module.to("meta").project(basis.values).is_meta


def test_what_has_no_meaning_is_refused(square):
    for call, words in [
        (lambda: square.project(np.ones(7)), "shape"),
        (lambda: square.project(np.full(len(square.points), np.nan)), "not finite"),
        (lambda: square.project("x, y"), "component"),
        (lambda: square.reconstruct(np.ones(5)), "6 modes"),
        (lambda: square.filter("x", "sqrt(30 - lambda)"), "mode 2"),
        (lambda: square.random_field(3, length=0), "positive length"),
        (lambda: square.effective_mass, "elastic"),
        (lambda: basisgen.build(box=1).project("x"), "box"),
    ]:
        with pytest.raises(InputError, match=words):
            call()
