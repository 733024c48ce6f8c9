"""Each kind of term and constraint that the core takes, through both linear solvers, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.optimize import brentq
from scipy.special import j0, j1

import basisgen
from basisgen.operators import OPERATORS
from basisgen.operators.elasticity import Elasticity
from basisgen.operators.laplace import Laplace
from basisgen.problem.constraints import Constraints
from basisgen.problem.forms import grad, integral

LINE = "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};"
DISK = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};'
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
TURNED = (
    'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 2};'
    "Rotate {{0, 0, 1}, {0, 0, 0}, Atan2(3, 4)} {Surface{1};}"
)
SHEAR, ROTARY = 30.0, 0.01


def constant(value):
    return lambda points: np.multiply.outer(value, np.ones(len(points)))


class Sprung(Laplace):
    def energy(self, u):
        return super().energy(u) + integral(u, constant(1.0), over=lambda mesh: mesh.boundary)


class Tensor(Laplace):
    def energy(self, u):
        return integral(grad(u), constant(TURN.T @ np.diag([1, 4]) @ TURN))


class Timoshenko(Laplace):
    """The deflection and the slope of a beam."""

    @classmethod
    def of(cls, statement, domain):
        return replace(super().of(statement, domain), components=2)

    def energy(self, u):
        return integral(grad(u[1]), constant(1.0)) + integral(grad(u[0])[0] - u[1], constant(SHEAR))

    def mass(self, u):
        return integral(u, constant([1, ROTARY]))


@pytest.fixture(params=["fem", "block"])
def check(request, monkeypatch, geo, true_errors):
    def check(shape, operator, exact, **options):
        monkeypatch.setitem(OPERATORS, "own", operator)
        basis = basisgen.build(geo(shape), operator="own", modes=len(exact), method=request.param, **options)
        errors = true_errors(basis, exact)
        assert basis.converged and errors.max() < 1e-6 and (errors < 3 * basis.errors + 1e-11).all()
        assert basisgen.verify(basis).faults == []

    return check


def constrain(monkeypatch, constraints):
    monkeypatch.setattr(Constraints, "of", lambda statement, domain, mesh: constraints(mesh))


def test_a_term_on_facets(check):
    root = brentq(lambda k: j0(k) - k * j1(k), 0.1, 2)
    check(DISK, Sprung, [root**2], neumann="all")


def test_a_tensor_weight(check):
    check(TURNED, Tensor, np.pi**2 * np.array([2, 5, 5]))


def test_values_in_a_strain_an_own_mass_and_one_component_held(check, monkeypatch):
    """Simply supported: w = sin kx and θ = cos kx. With k = 0, the sections turn and the beam stays."""
    constrain(monkeypatch, lambda mesh: Constraints(mesh.boundary[..., None] & [True, False]))
    pairs = [
        eigvalsh([[SHEAR * k**2, -SHEAR * k], [-SHEAR * k, k**2 + SHEAR]], np.diag([1, ROTARY]))
        for k in np.pi * np.arange(1, 5)
    ]
    check(LINE, Timoshenko, np.sort([SHEAR / ROTARY, *np.ravel(pairs)])[:3])


def test_a_block_between_smooth_walls_keeps_one_rigid_mode(check, monkeypatch):
    """Held along y at y = 0 and 1. With ν = 0 its lowest modes are a bar's along x."""

    def walls(mesh):
        heights = mesh.corners[..., 1]
        level = np.ptp(heights[:, [[1, 2], [0, 2], [0, 1]]], axis=2) < 1e-9
        return Constraints((mesh.boundary & level)[..., None] & [False, True])

    constrain(monkeypatch, walls)
    block = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 4, 1};'
    check(block, Elasticity, (np.pi / 4 * np.arange(3)) ** 2, young=1, poisson=0)


def test_tied_ends_make_a_ring(monkeypatch, geo, true_errors):
    def ring(mesh):
        return Constraints(np.zeros((*mesh.boundary.shape, 1), bool), np.flatnonzero(mesh.boundary)[:, None])

    constrain(monkeypatch, ring)
    basis = basisgen.build(geo(LINE), modes=5, method="fem")
    assert true_errors(basis, (2 * np.pi * np.array([0, 1, 1, 2, 2])) ** 2).max() < 1e-6


def test_a_mass_on_facets_is_refused(check):
    class Weighted(Laplace):
        def mass(self, u):
            return super().mass(u) + integral(u, constant(1.0), over=lambda mesh: mesh.boundary)

    with pytest.raises(basisgen.InputError, match="only over the cells"):
        check(DISK, Weighted, [0], neumann="all")
