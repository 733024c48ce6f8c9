"""Tensor coefficients and anisotropic solids."""

import numpy as np
import pytest
from scipy.linalg import eigvalsh
from scipy.special import jn_zeros

import basisgen

TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
TURNED = 'SetFactory("OpenCASCADE"); {}; Rotate {{{{0, 0, 1}}, {{0, 0, 0}}, Atan2(3, 4)}} {{Surface{{1}};}}'


def honest(basis, exact, true_errors):
    return basis.converged and (true_errors(basis, exact) < 3 * basis.errors + 1e-11).all()


def test_an_ellipse_whose_tensor_makes_it_a_disk(geo, true_errors):
    ellipse = geo(TURNED.format("Disk(1) = {5, 2, 0, 3, 1}"))
    basis = basisgen.build(ellipse, modes=3, method="fem", coefficient=TURN @ np.diag([9, 1]) @ TURN.T)
    assert honest(basis, np.array([jn_zeros(n, 1)[0] for n in (0, 1, 1)]) ** 2, true_errors)


def test_a_tilted_plane_takes_the_tensor_of_its_space(geo, true_errors):
    upright = geo(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};'
        "Rotate {{1, 0, 0}, {0, 0, 0}, Pi / 2} {Surface{1};}"
    )
    basis = basisgen.build(upright, modes=2, method="fem", coefficient="[[1, 0, 0], [0, 7, 0], [0, 0, 2]]")
    assert honest(basis, np.pi**2 * np.array([3, 6]), true_errors)


def test_a_jump_off_the_diagonal_is_as_two_regions(geo, domains, true_errors):
    halves = geo(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 0.37, 1}; Rectangle(2) = {0.37, 0, 0, 0.63, 1};'
        'Coherence; Physical Surface("plain") = {1}; Physical Surface("grained") = {2};'
    )
    regions = {"plain": 1, "grained": [[1, 0.8], [0.8, 1]]}
    exact = basisgen.build(halves, modes=2, method="fem", coefficient=regions, tol=1e-8).eigenvalues
    written = "[[1, 0.8 * (x > 0.37)], [(x > 0.37) * 0.8, 1]]"
    assert honest(
        basisgen.build(domains / "square.geo", modes=2, method="fem", coefficient=written), exact, true_errors
    )


def test_a_spot_off_the_diagonal_is_found(domains):
    spot = "0.9 * exp(-((x - 0.3)^2 + (y - 0.4)^2) / 1e-5)"
    basis = basisgen.build(domains / "square.geo", modes=1, method="fem", coefficient=[[1, spot], [spot, 1]])
    assert 3 * basis.errors[0] < abs(basis.eigenvalues[0] / (2 * np.pi**2) - 1) < 1e-4


def test_an_orthotropic_box_on_rollers(geo, true_errors):
    """u_i is sin along axis i and cos along the others."""
    sides, shears = np.array([1, 0.8, 0.7]), np.array([[0, 0.9, 1.1], [0.9, 0, 1.3], [1.1, 1.3, 0]])
    stiffness = np.diag([0, 0, 0, shears[1, 2], shears[0, 2], shears[0, 1]])
    stiffness[:3, :3] = [[9, 1, 0.5], [1, 5, 0.8], [0.5, 0.8, 4]]
    exact = []
    for waves in list(np.ndindex(3, 3, 3))[1:]:
        k = np.pi * np.array(waves) / sides
        matrix = (stiffness[:3, :3] + shears) * np.outer(k, k) + np.diag(shears @ k**2)
        exact += [*eigvalsh(matrix[k > 0][:, k > 0])]
    box = geo('SetFactory("OpenCASCADE"); Box(1) = {1, 2, 3, 1, 0.8, 0.7};')
    options = {"operator": "elasticity", "stiffness": stiffness, "hold": {"all": "normal"}}
    basis = basisgen.build(box, modes=6, method="fem", tol=1e-4, **options)
    assert honest(basis, np.sort(exact)[:6], true_errors) and "hertz" in basis.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coefficient": "[[1, 2], [2, 1]]"}, "not positive definite"),
        ({"coefficient": "[[1, x], [x, 1]]"}, r"not positive definite at the point \(1, "),
        ({"coefficient": "[[1, 0.2], [0.3, 1]]"}, "not symmetric"),
        ({"coefficient": "[[1, 0], [1]]"}, "not a square matrix"),
        ({"coefficient": np.eye(3)}, "must be 2 × 2"),
        ({"coefficient": np.eye(2), "p": 3}, "does not go with a tensor"),
        ({"density": np.eye(2)}, "not a matrix"),
        ({"operator": "elasticity", "stiffness": np.eye(2)}, "xx, yy, xy"),
        ({"operator": "elasticity", "stiffness": np.eye(3), "young": 1}, "takes the place"),
        ({"operator": "elasticity", "stiffness": 1.6 * np.eye(3) - 0.6}, "not positive definite"),
    ],
)
def test_refusals(options, message, domains):
    with pytest.raises(basisgen.InputError, match=message):
        basisgen.build(domains / "square.geo", **options)
