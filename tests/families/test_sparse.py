import numpy as np
import pytest

from basisgen.numerics.interpolation import Grid


def fitted(function, dimension, threshold):
    grid = Grid(dimension, function, lambda interpolant, first: np.abs(interpolant.terms[first:]).max(axis=1))
    while wanted := grid.wanted(threshold):
        grid.add(wanted)
    return grid.interpolant


@pytest.mark.parametrize(
    ("dimension", "function"),
    [(1, lambda t: np.tanh(12 * t - 1)), (3, lambda t: 1 / (4 + t @ [[1], [0.5], [0.2]]))],
)
def test_it_converges(dimension, function):
    points = np.random.default_rng(0).uniform(-1, 1, (500, dimension))
    assert np.abs(fitted(function, dimension, 1e-9)(points) - function(points)).max() < 1e-7


def test_it_spends_nothing_on_an_axis_that_does_not_matter():
    highest = fitted(lambda t: np.cos(5 * t[:, :1] + 1), 4, 1e-8).degrees.max(axis=0)
    assert highest[0] > 15
    assert highest[1:].max() <= 3
