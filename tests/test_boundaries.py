"""Free and mixed boundaries, separate pieces and curved surfaces, with the default solver."""

import numpy as np
import pytest

import basisgen
from pipelines import spectra

OCC = 'SetFactory("OpenCASCADE");'
HALF_FREE = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0}; Point(4) = {-1, 0, 0};
Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 1}; Line(4) = {1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Curve("left") = {3}; Physical Curve("held") = {1, 2, 4}; Physical Surface(1) = {1};
"""
TWO_PIECES = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {5, 0, 0, 0.7, 0.4};"
HEMISPHERE = OCC + "Sphere(1) = {0, 0, 0, 1, 0, Pi/2}; Delete {Volume{1};} Recursive Delete {Surface{2};}"
HALF_ORDERS = spectra.bessel_zeros_squared(np.arange(15) + 0.5, 15)


def both_pieces(free):
    return np.sort([*spectra.box([1, 1], 10, free), *spectra.box([0.7, 0.4], 10, free)])[:10]


CASES = {
    "one group freed": (HALF_FREE, {"neumann": "left"}, HALF_ORDERS),
    "one group fixed": (HALF_FREE, {"dirichlet": "held"}, HALF_ORDERS),
    "two pieces": (TWO_PIECES, {}, both_pieces(free=False)),
    "two free pieces": (TWO_PIECES, {"neumann": "all"}, both_pieces(free=True)),
    "sphere": (
        OCC + "Sphere(1) = {0, 0, 0, 1}; Delete {Volume{1};}",
        {},
        [n * (n + 1) for n in range(4) for _ in range(2 * n + 1)],
    ),
    "hemisphere": (HEMISPHERE, {}, [n * (n + 1) for n in range(1, 5) for _ in range(n)]),
    "thin strip": (OCC + "Rectangle(1) = {0, 0, 0, 200, 1};", {}, spectra.box([200, 1], 8)),
    "ring": (OCC + "Circle(1) = {0, 0, 0, 1};", {}, [0, 1, 1, 4, 4, 9, 9]),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(geo, true_errors, name):
    text, options, exact = CASES[name]
    basis = basisgen.build(geo(text), modes=len(exact), **options)
    errors = true_errors(basis, exact)
    assert basis.converged and errors.max() < 1e-6
    assert (errors <= 10 * basis.errors + 1e-12).all()


def test_only_zero_modes_asked_for(geo):
    basis = basisgen.build(geo(TWO_PIECES), modes=2, neumann="all")
    assert basis.converged and basis.eigenvalues.tolist() == [0, 0]


def test_an_unknown_group_lists_those_that_exist(geo):
    with pytest.raises(basisgen.InputError, match=r"no boundary group 'right'.*left.*held"):
        basisgen.build(geo(HALF_FREE), neumann="right")


def test_a_boundary_cannot_be_both(geo):
    with pytest.raises(basisgen.InputError, match="same piece of boundary"):
        basisgen.build(geo(HALF_FREE), neumann="left", dirichlet="left")
