from math import factorial, prod

import numpy as np
import pytest
from scipy.linalg import eigh

from basisgen.fem.assembly import assemble
from basisgen.fem.resolution import space_for
from basisgen.mesh import simplex
from basisgen.mesh.quadrature import quadrature
from basisgen.mesh.refine import Refinement
from basisgen.meshing.reader import read_domain
from basisgen.numerics.lanczos import lowest
from basisgen.operators import eigenproblem
from basisgen.problem.statement import Statement


def system_on(path, order, halvings=0):
    problem = eigenproblem(read_domain(path), Statement())
    refinement = Refinement.of(problem.domain.mesh)
    for _ in range(halvings):
        refinement = refinement.split(np.full(len(refinement.mesh.entities(2)[0]), 0.5))
    return assemble(space_for(problem, refinement, order), problem)


def dense(system):
    identity = np.eye(system.space.size)
    return system.space.apply(system.stiffness, identity), system.space.apply(system.mass, identity)


@pytest.mark.parametrize(("dimension", "degree"), [(1, 21), (2, 9), (2, 30), (2, 53), (3, 8), (3, 19)])
def test_rules_are_positive_and_exact(dimension, degree):
    points, weights = simplex.rule(dimension, degree)
    powers = np.random.default_rng(0).multinomial(degree, np.ones(dimension + 1) / (dimension + 1)).tolist()
    exact = prod(map(factorial, powers)) / factorial(degree + dimension)
    assert weights.min() > 0
    assert weights @ (points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-10, abs=0)


@pytest.mark.parametrize("order", [2, 3])
def test_eigenvalues_converge_at_twice_the_order(domains, order):
    rng = np.random.default_rng(0)
    errors = [
        lowest(system_on(domains / "square.geo", order, halvings), 1, 0, 1e-14, rng).values[0] - 2 * np.pi**2
        for halvings in (2, 3)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * order, abs=0.3)


@pytest.mark.parametrize(("name", "order"), [("annulus", 5), ("ball", 3)])
def test_factor_and_eigensolver_agree_with_dense_algebra(domains, name, order):
    system, rng = system_on(domains / f"{name}.geo", order), np.random.default_rng(0)
    stiffness, mass = dense(system)
    loads = rng.standard_normal((system.space.size, 2))
    np.testing.assert_allclose(stiffness @ system.factor(0).solve(loads), loads, atol=1e-10)
    exact = eigh(stiffness, mass, eigvals_only=True)[:20]
    np.testing.assert_allclose(lowest(system, 20, 0, 1e-12, rng).values, exact, rtol=1e-10)


def test_no_copy_of_a_much_repeated_eigenvalue_is_missed(geo):
    path = geo('SetFactory("OpenCASCADE"); For i In {1:20}\nRectangle(i) = {2 * i, 0, 0, 1, 1};\nEndFor')
    values = lowest(system_on(path, 8), 22, 0, 1e-8, np.random.default_rng(0)).values
    np.testing.assert_allclose(values / np.pi**2, [2] * 20 + [5] * 2, rtol=1e-3)


@pytest.mark.parametrize("name", ["semicircle", "thick_l"])
def test_refinement_keeps_the_shape_and_leaves_no_cracks(domains, name):
    root, rng = read_domain(domains / f"{name}.geo").mesh, np.random.default_rng(0)
    refinement = Refinement.of(root)
    for _ in range(2):
        refinement = refinement.bisect(rng.random(len(refinement.mesh.cells)) < 0.3)
    mesh = refinement.mesh
    assert quadrature(mesh, 20).weights.sum() == pytest.approx(quadrature(root, 20).weights.sum(), rel=1e-12)
    cells, facets = np.nonzero(mesh.boundary)
    others = np.arange(mesh.dimension + 1) != facets[:, None]
    on_root_facet = (refinement.places[cells] * others[..., None]).sum(axis=1) < 1e-12
    assert (on_root_facet & root.boundary[refinement.parents[cells]]).any(axis=1).all()
