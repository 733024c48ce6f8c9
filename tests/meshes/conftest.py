from itertools import permutations, product

import numpy as np
import pytest

from basisgen.mesh.mesh import parts_of


@pytest.fixture(scope="session")
def grid():
    """The vertices and simplices of a box with these sides, in this many steps along each."""

    def make(sides, steps):
        points = np.array(list(product(*(np.linspace(0, side, steps + 1) for side in sides))))
        strides = (steps + 1) ** np.arange(len(sides))[::-1]
        origins = np.array(list(product(range(steps), repeat=len(sides)))) @ strides
        walks = np.array([np.cumsum([0, *turns]) for turns in permutations(strides)])
        return points, (origins[:, None, None] + walks).reshape(-1, len(sides) + 1)

    return make


@pytest.fixture(scope="session")
def boundary():
    def facets(cells):
        rows, own = parts_of(np.sort(cells), cells.shape[1] - 1)
        return rows[np.bincount(own.ravel()) == 1]

    return facets


@pytest.fixture(scope="session")
def skin(grid, boundary):
    """A box's eight corners and twelve triangles."""

    def make(sides):
        points, cells = grid(sides, 1)
        return points, boundary(cells)

    return make


@pytest.fixture(scope="session")
def sizes():
    """The sizes of the groups that `inspect` found, by their names or else their numbers."""
    return lambda found: {
        g["name"] or g["number"]: g["size"] for g in found["boundary_groups"] + found["regions"]
    }
