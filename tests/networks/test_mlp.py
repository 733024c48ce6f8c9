import numpy as np
import pytest
import torch

from basisgen.networks.layers import propagate
from basisgen.networks.mlp import MLP


@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "sin"])
@pytest.mark.parametrize(
    ("inputs", "outputs", "depth", "axes"), [(1, 1, 1, None), (3, 4, 2, 2), (5, 2, 3, 4)]
)
def test_gradients_match_autograd_and_numpy(activation, inputs, outputs, depth, axes):
    generator = torch.Generator().manual_seed(0)
    network = MLP(inputs, outputs, width=7, depth=depth, activation=activation, generator=generator)
    points = torch.rand(6, inputs, dtype=torch.float64, generator=generator)
    values, gradients = network(points, axes)
    expected = torch.autograd.functional.jacobian(lambda x: network(x)[0].sum(0), points)
    torch.testing.assert_close(gradients, expected.transpose(0, 1)[..., :axes])
    stored = propagate(network.to_numpy(), activation, points.numpy(), np, axes)
    np.testing.assert_allclose(stored[0], values.detach(), atol=1e-14)
    np.testing.assert_allclose(stored[1], gradients.detach(), atol=1e-14)


def test_the_papers_nine_dimensional_network_has_108_weights():
    network = MLP(9, width=6, depth=2, generator=torch.Generator())
    assert sum(parameter.numel() for parameter in network.parameters()) == 108
