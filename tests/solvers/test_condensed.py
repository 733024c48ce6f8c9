import numpy as np
import pytest

from basisgen.meshing.reader import read_domain
from basisgen.numerics.cholesky import Cholesky
from basisgen.operators import pose
from basisgen.problem.statement import Statement
from basisgen.solvers.p_laplace.condensed import Condensed
from basisgen.solvers.p_laplace.spaces import space_on


@pytest.mark.parametrize("name", ["interval", "l_shape"])
def test_it_solves_as_the_general_factorisation_does(domains, name):
    problem, rng = pose(read_domain(domains / f"{name}.geo"), Statement(p=3)), np.random.default_rng(0)
    for order in (2, 3, 6):
        space = space_on(problem, problem.domain.mesh, order)
        roots = rng.standard_normal((*space.unknowns.shape, 40))
        matrices, loads = roots @ roots.swapaxes(1, 2), rng.standard_normal((space.size, 3))
        expected = Cholesky(space.connectivity, matrices).solve(loads)
        assert Condensed(space).factor(matrices)(loads) == pytest.approx(expected, abs=1e-12)
        with pytest.raises(np.linalg.LinAlgError):
            Condensed(space).factor(-matrices)
