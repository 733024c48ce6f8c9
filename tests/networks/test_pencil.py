"""The sine network's hand-written products and gradient, against torch's autograd."""

import numpy as np
import pytest
import torch

import basisgen
from basisgen.networks.pencil import Pencil
from basisgen.numerics.ritz import last_layer

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error")
CASES = {
    "signed potential and springs": ("disk", {"potential": "30 * x", "robin": "all=2"}),
    "elastic": ("l_shape", {"operator": "elasticity", "young": 1, "poisson": 0.3}),
    "periodic": ("unit_cell", {"periodic": "left=right"}),
}


@pytest.fixture(scope="module", params=CASES)
def basis(request, domains):
    name, options = CASES[request.param]
    settings = {"width": 20, "envelopes": 2, "epochs": 0}
    return basisgen.build(domains / f"{name}.geo", modes=3, tol=1e-2, settings=settings, **options)


def test_the_modes_and_their_gradients_are_the_torch_modules(basis):
    points = torch.tensor(basis.points[::97], requires_grad=True)
    values = basis.to_torch()(points)
    np.testing.assert_allclose(values.detach(), basis(basis.points[::97]), atol=1e-8)
    (slopes,) = torch.autograd.grad(values[2].sum(), points)
    own = basis.gradients[2, ::97]
    np.testing.assert_allclose(slopes, own if own.ndim == 2 else own.sum(axis=1), atol=1e-6)


@pytest.mark.parametrize("device", ["cpu", "cpu:0"])  # on numpy's arrays, and on torch's tensors
def test_the_gradient_is_the_eigenvalues_slope(basis, device):
    model, weights = basis._model, np.array([1.0, 0.5, 2.0])
    frequencies, width = model.modes.network.arrays["frequencies"], len(model.modes.coefficients)
    pencil = Pencil(model.problem, [model.rule], model.modes.envelopes, width, device)

    def layer(step):
        return last_layer(*pencil.matrices(frequencies + step), 3, 100)

    np.testing.assert_allclose(layer(0).eigenvalues, basis.eigenvalues, rtol=1e-4)
    step = 1e-4 * np.random.default_rng(0).standard_normal(frequencies.shape)
    change = weights @ (layer(step).eigenvalues - layer(-step).eigenvalues) / 2
    assert (pencil.gradient(frequencies, layer(0), weights) * step).sum() == pytest.approx(change, rel=1e-3)
