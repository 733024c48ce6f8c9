from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg


def sums(levels, count):
    total = np.zeros(1)
    for own in levels:
        total = np.sort(np.add.outer(total, own), axis=None)[:count]
    return total


def cube(dimension, count):
    return sums([(np.pi * np.arange(1, count + 1)) ** 2] * dimension, count)


def chain(dimension, count):
    """The potential Σ x_i² − Σ x_i·x_(i+1), and its spectrum on all of space."""
    terms = [f"x{i + 1}^2" for i in range(dimension)] + [f"-x{i}*x{i + 1}" for i in range(1, dimension)]
    frequencies = np.sqrt(1 - np.cos(np.pi * np.arange(1, dimension + 1) / (dimension + 1)))
    return "+".join(terms), sums(np.outer(frequencies, 2 * np.arange(count) + 1), count)


def differences(potential, extent, count, cells=20_000):
    """An interval's spectrum by extrapolated finite differences."""

    def solve(cells):
        step = (extent[1] - extent[0]) / cells
        diagonal = 2 / step**2 + potential(extent[0] + step * (np.arange(cells) + 0.5))
        diagonal[[0, -1]] += 1 / step**2
        beside = np.full(cells - 1, -1 / step**2)
        return scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, count - 1), tol=1e-12)

    return (4 * solve(cells) - solve(cells // 2)) / 3


def sines(potential, count, waves=24):
    """The unit square's spectrum in a basis of products of sines."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * waves)
    x, k = (nodes + 1) / 2, np.pi * np.arange(1, waves + 1)
    basis = np.sin(np.outer(k, x)) * np.sqrt(weights)
    pairs = (basis[:, None] * basis).reshape(waves**2, -1)
    matrix = (pairs @ potential(x[:, None], x) @ pairs.T).reshape([waves] * 4).transpose(0, 2, 1, 3)
    matrix = matrix.reshape(waves**2, -1) + np.diag(np.add.outer(k**2, k**2).ravel())
    return np.linalg.eigvalsh(matrix)[:count]


@pytest.fixture(scope="session")
def exact():
    return SimpleNamespace(sums=sums, cube=cube, chain=chain, differences=differences, sines=sines)
