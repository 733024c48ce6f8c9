"""An operator of a user's own. Stretching the domain by its moduli makes it the plain one."""

import numpy as np
import pytest

import basisgen
import galerkin
from basisgen.mesh.quadrature import quadrature
from basisgen.meshing.reader import read_domain
from basisgen.operators import OPERATORS, eigenproblem
from basisgen.operators.laplace import Laplace
from basisgen.problem.statement import Statement

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
# Four times stiffer across, so that on 1 by 2 it is the Laplacian on the unit square.
STRIP = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 2};'
TURNED = STRIP + "Rotate {{0, 0, 1}, {0, 0, 0}, Atan2(3, 4)} {Surface{1};}"


class Layered(Laplace):
    def moduli(self, points):
        return np.array([[1], [4]]) * super().moduli(points)


class Oblique(Layered):
    def strain(self, axes):
        return TURN[:, None]


class Reversed(Laplace):
    def moduli(self, points):
        return np.array([[4], [1]]) * self.coefficient.at(points)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for kind in (Layered, Oblique, Reversed):
        monkeypatch.setitem(OPERATORS, kind.__name__.lower(), kind)


@pytest.mark.parametrize("name", ["layered", "oblique", "reversed"])
def test_the_softest_direction_is_found(domains, name):
    domain = read_domain(domains / "square.geo")
    problem = eigenproblem(domain, Statement(operator=name, coefficient=(("", "3"),)))
    np.testing.assert_allclose(problem.softest(quadrature(domain.mesh, 2)), 3)


def test_every_modulus_counts_with_p(geo):
    """The unit square's first eigenvalue for p = 3 is 62.76."""
    basis = basisgen.build(geo(TURNED), operator="oblique", p=3, coefficient=2, modes=1, tol=1e-3)
    assert basis.converged and basis.eigenvalues[0] == pytest.approx(2 * 62.76, rel=1e-3)


def test_equations_are_solved_in_its_modes(geo, domains):
    basis = basisgen.build(geo(TURNED), operator="oblique", modes=11, method="fem", tol=1e-4)
    plain = basisgen.build(domains / "square.geo", modes=11, method="fem", tol=1e-4)
    centre = np.array([[0.5, 1]]) @ TURN
    found = galerkin.solve(basis, "1", static_correction=True)
    assert found(centre) == pytest.approx([0.0736713533], rel=1e-4)
    for options in ({"p": 3, "coefficient": "2"}, {"pde": "heat", "time": 0.05}):
        found, expected = (galerkin.solve(each, "1", tol=0.5, **options) for each in (basis, plain))
        assert found(centre) == pytest.approx(expected([[0.5, 0.5]]), rel=2e-3)
        assert found.error == pytest.approx(expected.error, rel=0.1)
    assert galerkin.sample(basis, 20, p=3).mean < 0.05
