"""What a basis on a box promises, whichever solver made it."""

import subprocess
import sys

import numpy as np
import pytest
import torch
import xarray

import basisgen
from basisgen import InputError
from basisgen.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::basisgen.BasisWarning")

SETTINGS = {"separable": None, "monte-carlo": {"epochs": 100, "samples": 16384}}
POINTS = np.random.default_rng(0).uniform(1.1, 3.9, (7, 2))


def build(method, seed=0):
    options = {"extent": (1, 4), "potential": "x*y", "envelope": "(x-1)*(4-x)*x*(y-1)*(4-y)"}
    return basisgen.build(box=2, modes=3, method=method, settings=SETTINGS[method], seed=seed, **options)


@pytest.fixture(scope="module", params=list(SETTINGS))
def basis(request):
    return build(request.param)


def test_modes_are_orthonormal_and_have_their_eigenvalues(basis):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    x, y = np.meshgrid(2.5 + 1.5 * nodes, 2.5 + 1.5 * nodes)
    points, weights = np.column_stack([x.ravel(), y.ravel()]), np.outer(weights, weights).ravel() * 1.5**2
    values, gradients = basis(points), basis.gradient(points)
    exact = basis.method == "separable"
    np.testing.assert_allclose(values * weights @ values.T, np.eye(3), atol=1e-8 if exact else 2e-3)
    quotients = ((gradients**2).sum(axis=2) + points.prod(axis=1) * values**2) @ weights
    np.testing.assert_allclose(quotients, basis.eigenvalues, rtol=1e-8 if exact else 5e-3)
    assert (basis(POINTS)[0] > 0).all()


def test_the_boundary_is_zero_and_outside_is_nan(basis):
    points = [[1, 2], [4, 4], [0.999, 2], [2, np.nan]]
    values, gradients = basis(points), basis.gradient(points)
    assert (basis.dimension, basis.extent, gradients.shape) == (2, (1, 4), (3, 4, 2))
    assert np.abs(values[:, :2]).max() < 1e-12
    assert gradients[0, 0, 0] > 0
    assert np.isnan(values[:, 2:]).all()
    assert np.isnan(gradients[:, 2:]).all()
    assert basis([2, 3]).shape == (3, 1)
    with pytest.raises(InputError, match=r"\(point, 2\)"):
        basis(np.ones((4, 3)))


def test_torch_gives_the_same_values_and_gradients(basis):
    points = torch.tensor(POINTS, requires_grad=True)
    values = basis.to_torch()(points)
    values[2].sum().backward()
    np.testing.assert_allclose(values.detach(), basis(POINTS), atol=1e-7)
    np.testing.assert_allclose(points.grad, basis.gradient(POINTS)[2], atol=1e-7)
    assert basis.to_torch()(torch.zeros(1, 2)).isnan().all()


def test_a_store_gives_it_back_without_torch(basis, tmp_path):
    basis.save(path := tmp_path / "box.zarr")
    loaded = basisgen.load(path)
    assert isinstance(loaded, basisgen.BoxBasis)
    assert loaded.summary() == basis.summary()
    np.testing.assert_allclose(loaded.gradient(POINTS), basis.gradient(POINTS), atol=1e-7)
    np.testing.assert_array_equal(xarray.open_zarr(path)["eigenvalues"], basis.eigenvalues)
    script = "import sys, basisgen; basisgen.load(sys.argv[1])([2, 2]); sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", script, path], check=True)


def test_the_seed_fixes_the_basis(basis):
    np.testing.assert_array_equal(build(basis.method)(POINTS), basis(POINTS))


def test_a_hundred_dimensions_stay_in_range():
    basis, points = basisgen.build(box=100, tol=1e-4), np.random.default_rng(0).uniform(0.02, 0.98, (5, 100))
    np.testing.assert_allclose(basis(points)[0], np.prod(2**0.5 * np.sin(np.pi * points), axis=1), rtol=1e-2)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("extent", [(0, 1e-20), (0, 1e-30), (-1e25, 1e25)])
def test_modes_beyond_float64_are_drawn_and_verified_but_not_evaluated(extent, tmp_path):
    basis = basisgen.build(box=30, extent=extent, tol=1e-4)
    basis.save(path := tmp_path / "box.zarr")
    assert not main(["plot", str(path), "-o", str(tmp_path / "box.png")])
    assert not main(["verify", str(path)])
    with pytest.raises(InputError, match="float64 cannot hold"):
        basis.gradient(np.full(30, extent[1] / 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": 1001}, "limit of 1000"),
        ({"box": 101, "method": "monte-carlo"}, "limit of 100 "),
        ({"modes": 201}, "limit of 200"),
        ({"modes": 31, "potential": "exp(x*y)"}, "needs monte-carlo.*limit of 30"),
        ({"method": "block"}, "separable, monte-carlo"),
        ({"extent": "1:0"}, "LO below HI"),
        ({"extent": "1e12:1000000000001"}, "Shift or rescale"),
        ({"potential": "z"}, "Unknown name 'z'"),
        ({"box": 4, "potential": "x"}, "x1, x2, x3, x4"),
        ({"potential": "log(x - 0.5)"}, "not finite"),
        ({"set": "a=1"}, "variable 'a'"),
        ({"envelope": "x*(1-x)"}, "where x2 = 0"),
        ({"envelope": "x*y*(2-x-y)"}, "where x1 = 1"),
        ({"envelope": "x*(1-x)*y*(1-y)*(x-0.3)"}, "zero inside"),
        ({"envelope": "0"}, "not zero inside"),
        ({"envelope": "x*(1-x)*y*(1-y)*(1 + (x > 0.3))"}, "jumps"),
        ({"settings": {"batch_size": 10}}, "Unknown setting"),
        ({"modes": 5, "settings": {"rank": 2}}, "'rank' is too small"),
        ({"modes": 5, "settings": {"width": 2}, "method": "monte-carlo"}, "too small"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        basisgen.build(**{"box": 2} | options)
