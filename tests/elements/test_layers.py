import numpy as np
import pytest

from basisgen.fem.materials.layers import follow_layers
from basisgen.mesh.refine import Refinement
from basisgen.meshing.reader import read_domain
from basisgen.operators import eigenproblem
from basisgen.problem.materials import entries
from basisgen.problem.statement import Statement


@pytest.fixture(scope="module")
def square(domains):
    return read_domain(domains / "square.geo")


def followed(domain, coefficient):
    problem = eigenproblem(domain, Statement(coefficient=entries(coefficient)))
    return follow_layers(problem, Refinement.of(domain.mesh)).mesh


def test_no_cell_reaches_far_from_a_layer_that_it_crosses(square):
    mesh = followed(square, "3 + 2*tanh(50*(x - 0.3))")
    x = mesh.frame.to_user(mesh.corners)[..., 0]
    crossing = (x.min(axis=1) < 0.3) & (x.max(axis=1) > 0.3)
    assert np.abs(x[crossing] - 0.3).max() < 0.06


@pytest.mark.parametrize("coefficient", ["1 + x*y", "exp(4*x)", "1 + (x > 0.3)"])
def test_other_materials_are_left_alone(square, coefficient):
    assert len(followed(square, coefficient).cells) == len(square.mesh.cells)
