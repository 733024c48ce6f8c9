import numpy as np
import pytest
import torch

from basisgen.networks.layers import propagate
from basisgen.networks.perceptron import Perceptron


@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "sin"])
@pytest.mark.parametrize(("inputs", "outputs", "depth"), [(1, 1, 1), (3, 4, 2), (5, 2, 3)])
def test_gradients_match_autograd_and_numpy(activation, inputs, outputs, depth):
    rng, network = np.random.default_rng(0), Perceptron(inputs, outputs, 7, depth, activation)
    parameters, points = network.initial(rng), torch.tensor(rng.random((6, inputs)))
    layers = network.layers(torch.tensor(parameters))
    values, gradients = propagate(layers, activation, points, torch)
    expected = torch.autograd.functional.jacobian(
        lambda x: propagate(layers, activation, x, torch)[0].sum(0), points
    )
    torch.testing.assert_close(gradients, expected.transpose(0, 1))
    stored = propagate(network.layers(parameters), activation, points.numpy(), np)
    np.testing.assert_allclose(stored[0], values, atol=1e-14)
    np.testing.assert_allclose(stored[1], gradients, atol=1e-14)


def test_the_papers_nine_dimensional_network_has_108_weights():
    assert len(Perceptron(9, 1, 6, 2, "tanh").initial(np.random.default_rng(0))) == 108
