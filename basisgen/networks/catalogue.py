"""Networks by name, so that a store can hold one as plain arrays. A new network is a file and a line here.

A network maps scaled coordinates (point, axis) to features (envelope or 1, feature, point) and a list of
their derivatives, one for each axis. Its constructor takes its saved tensors and its `options`.
"""

from collections.abc import Callable

import torch

from basisgen.networks.peaked import PeakedNetwork
from basisgen.networks.perceptron import PerceptronStack
from basisgen.networks.sine import PERIODIC, PLAIN
from basisgen.networks.sine_module import PeriodicNetwork, SineNetwork
from basisgen.networks.sine_series import SineSeriesStack
from basisgen.networks.weights import Weights
from basisgen.support.arrays import Array

NETWORKS: dict[str, Callable[..., torch.nn.Module]] = {
    PLAIN: SineNetwork,
    PERIODIC: PeriodicNetwork,
    "peaked": PeakedNetwork,
    "mlp": PerceptronStack,
    "sine-series": SineSeriesStack,
}


def to_weights(network: torch.nn.Module) -> Weights:
    kind = next(name for name, cls in NETWORKS.items() if type(network) is cls)
    arrays = {name: tensor.detach().cpu().numpy().copy() for name, tensor in network.state_dict().items()}
    return Weights(kind, arrays, getattr(network, "options", {}))


def to_network(weights: Weights, device: torch.device | None = None) -> torch.nn.Module:
    tensors = {name: torch.tensor(array, device=device) for name, array in weights.arrays.items()}
    return NETWORKS[weights.kind](**tensors, **weights.options)


def to_function(weights: Weights) -> Callable[[Array], tuple[Array, list[Array]]]:
    """The same on numpy's arrays."""
    network = to_network(weights).requires_grad_(False)

    def jets(inputs: Array) -> tuple[Array, list[Array]]:
        features, slopes = network(torch.tensor(inputs))
        return features.numpy(), [slope.numpy() for slope in slopes]

    return jets
