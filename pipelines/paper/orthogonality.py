"""Trains three functions on (0, 1) to be orthonormal by a penalty alone, as section 2.3 of the paper does.

python -m pipelines.paper.orthogonality LOSSES.npy
"""

import sys

import numpy as np
import torch

FUNCTIONS, WIDTH, POINTS, RATE = 3, 20, 250, 5e-3
STARTS, EPOCHS = 8, 10_000


def penalty(gram):
    """½ Σ_{j ≤ i} (∫ u_i·u_j − δ_ij)², for Gram matrices (…, function, function)."""
    return ((gram - torch.eye(gram.shape[-1])).tril() ** 2).sum((-2, -1)) / 2


def train(starts=STARTS, epochs=EPOCHS):
    """The penalty: (start, epoch). Adam works weight by weight, so the starts do not affect each other."""
    generator = torch.Generator().manual_seed(0)

    def drawn(inputs, *shape):  # as torch.nn.Linear draws them
        uniform = torch.rand(starts, *shape, dtype=torch.float64, generator=generator)
        return ((2 * uniform - 1) / inputs**0.5).requires_grad_()

    slopes, biases, heights = drawn(1, 1, WIDTH), drawn(1, 1, WIDTH), drawn(WIDTH, WIDTH, FUNCTIONS)
    x = (torch.arange(POINTS, dtype=torch.float64)[:, None] + 0.5) / POINTS
    envelope = torch.sin(torch.pi * x)
    adam, losses = torch.optim.Adam([slopes, biases, heights], RATE), np.empty((starts, epochs))
    for epoch in range(epochs):
        values = envelope * (torch.tanh(x * slopes + biases) @ heights)
        loss = penalty(values.mT @ values / POINTS)
        adam.zero_grad()
        loss.sum().backward()
        adam.step()
        losses[:, epoch] = loss.detach().numpy()
    return losses


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    np.save(sys.argv[1], train())
