"""Each kind of term and constraint that the core takes, through both linear solvers, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.optimize import brentq
from scipy.special import j0, j1

import basisgen
from basisgen.operators import OPERATORS
from basisgen.operators.laplace import Laplace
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


class Coupled(Laplace):
    """One tensor on a value and a slope. Between fixed ends, its cross term integrates to zero."""

    def energy(self, u):
        return integral([u[0], grad(u)[0, 0]], constant([[6.0, 2.0], [2.0, 1.0]]))


class Timoshenko(Laplace):
    """The deflection and the slope of a beam."""

    scalars = ("z",)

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


def test_a_term_on_facets(check):
    root = brentq(lambda k: j0(k) - k * j1(k), 0.1, 2)
    check(DISK, Sprung, [root**2], neumann="all")


def test_a_tensor_weight(check):
    check(TURNED, Tensor, np.pi**2 * np.array([2, 5, 5]))


def test_values_in_a_strain_an_own_mass_and_one_component_held(check):
    """Simply supported: w = sin kx and θ = cos kx. With k = 0, the sections turn and the beam stays."""
    pairs = [
        eigvalsh([[SHEAR * k**2, -SHEAR * k], [-SHEAR * k, k**2 + SHEAR]], np.diag([1, ROTARY]))
        for k in np.pi * np.arange(1, 5)
    ]
    check(LINE, Timoshenko, np.sort([SHEAR / ROTARY, *np.ravel(pairs)])[:3], hold="all=z")


def test_a_mass_on_facets_is_refused(check):
    class Weighted(Laplace):
        def mass(self, u):
            return super().mass(u) + integral(u, constant(1.0), over=lambda mesh: mesh.boundary)

    with pytest.raises(basisgen.InputError, match="only over the cells"):
        check(DISK, Weighted, [0], neumann="all")


def test_a_tensor_may_couple_values_to_gradients(check):
    check(LINE, Coupled, (np.pi * np.arange(1, 4)) ** 2 + 6)
