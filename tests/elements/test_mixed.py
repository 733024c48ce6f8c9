"""Elements with an order for each cell, as large problems get them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import eigh

import basisgen
from basisgen.fem import adaptive as adapt
from basisgen.fem import resolution
from basisgen.fem.assembly import assemble
from basisgen.fem.grading import sharp_ridges, squeezed_vertices
from basisgen.fem.resolution import space_for
from basisgen.mesh.quadrature import quadrature
from basisgen.mesh.refine import Refinement
from basisgen.meshing.reader import read_domain, start_reading
from basisgen.numerics.lanczos import lowest
from basisgen.operators import eigenproblem
from basisgen.problem.statement import Statement
from basisgen.support import limits
from basisgen.support.deadline import Deadline
from pipelines import spectra

CUBE = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1};'
ELASTIC = Statement("elasticity", young=(("", "1"),), poisson=(("", "0.3"),))


def spectrum(problem, refinement, order, count=4):
    system = assemble(space_for(problem, refinement, order), problem)
    return lowest(system, count, 1.0, 1e-12, np.random.default_rng(0)).values


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(resolution, "LARGE", dict.fromkeys((1, 2, 3), 0))
    monkeypatch.setattr(resolution, "PER_MODE", 0)


@pytest.mark.parametrize(
    ("name", "statement"),
    [("interval", Statement()), ("disk", ELASTIC), ("ball", Statement(neumann=("all",)))],
)
def test_orders_lie_between_their_least_and_greatest(domains, name, statement):
    problem = eigenproblem(read_domain(domains / f"{name}.geo", cells=8), statement)
    refinement = Refinement.of(problem.domain.mesh)
    count = len(refinement.mesh.cells)
    low, high = (spectrum(problem, refinement, order) for order in (2, 4))
    np.testing.assert_allclose(spectrum(problem, refinement, np.full(count, 4)), high, rtol=1e-9, atol=1e-9)
    between = spectrum(problem, refinement, 2 + np.arange(count) % 3)
    assert high[-1] < between[-1] < low[-1]


def test_the_field_is_continuous_and_has_the_matrices_energy(geo):
    problem = eigenproblem(read_domain(geo(CUBE), cells=20), Statement())
    refinement, rng = Refinement.of(problem.domain.mesh), np.random.default_rng(1)
    space = space_for(problem, refinement, rng.integers(1, 6, len(refinement.mesh.cells)))
    system, vector = assemble(space, problem), rng.normal(size=(space.size, 1))
    rule = quadrature(space.mesh, 10)
    values, gradients = space.field(vector).at(rule)  # which has one value at each shared node
    for field, matrices in ((values, system.mass), (gradients, system.stiffness)):
        assert (field**2 @ rule.weights).sum() == pytest.approx(
            np.vdot(vector, space.apply(matrices, vector))
        )


def test_a_guess_that_is_already_exact_brings_no_false_mode(domains):
    problem = eigenproblem(read_domain(domains / "square.geo", cells=30), Statement(neumann=("all",)))
    system = assemble(space_for(problem, Refinement.of(problem.domain.mesh), 5), problem)
    stiffness, mass = (
        system.space.apply(m, np.eye(system.space.size)) for m in (system.stiffness, system.mass)
    )
    exact, vectors = eigh(stiffness, mass)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        guess = vectors[:, :8] + 1e-2 * rng.normal(size=(len(exact), 8)) * (np.arange(8) > 2)
        found = lowest(system, 8, 1.0, 1e-11, rng, mass @ guess)
        np.testing.assert_allclose(found.values, exact[:8], atol=1e-7)


@pytest.mark.parametrize(
    ("name", "exact", "tol"),
    [
        ("l_shape", spectra.L_SHAPE, 1e-7),
        ("drum", spectra.DRUM, 1e-5),
        ("thick_l", spectra.thick_l(4), 1e-2),
        ("thick_l", spectra.thick_l(4), 1e-4),
    ],
)
def test_the_estimate_covers_the_error(everything_is_large, domains, true_errors, name, exact, tol):
    basis = basisgen.build(domains / f"{name}.geo", modes=len(exact), tol=tol)
    assert (basis.method, basis.converged) == ("fem", True)
    assert (true_errors(basis, exact) < 2 * basis.errors + 1e-10).all()


def rounds_of(problem, count, tolerance, start=None):
    rounds = []
    adapt.solve_to(problem, count, tolerance, Deadline(), 0, start, tolerance, rounds.append)
    return rounds


def first_round(problem, count, tolerance):
    return adapt.solve_to(problem, count, tolerance, Deadline(), 0, None, tolerance, lambda _: "one will do")


def test_every_round_has_an_honest_answer_and_squeezing_keeps_the_shape(everything_is_large, domains):
    problem, exact = eigenproblem(read_domain(domains / "thick_l.geo"), Statement()), spectra.thick_l(3)
    rounds = rounds_of(problem, 3, 2e-4)
    for result in rounds:
        assert (result.pairs.values[:3] / exact - 1).min() > 0 and result.mixed
        assert (result.pairs.values[:3] / exact - 1 < 2 * result.errors).all()
    mesh = rounds[-1].system.space.mesh
    assert set(np.flatnonzero(squeezed_vertices(mesh))) == set(sharp_ridges(problem, mesh).vertices.ravel())
    assert quadrature(mesh, 6).weights.sum() == pytest.approx(3, rel=1e-12)


def test_a_mesh_too_large_for_quadratics_gets_linear_elements(geo, monkeypatch):
    problem = eigenproblem(read_domain(geo(CUBE), cells=3000), Statement())
    monkeypatch.setattr(limits, "UNKNOWNS", {3: 1200})
    first = first_round(problem, 1, 1e-3)
    assert first.system.space.order == 1
    assert 1 / 3 < (first.pairs.values[0] / (3 * np.pi**2) - 1) / first.errors[0] < 1.5
    monkeypatch.setattr(limits, "UNKNOWNS", {3: 100})
    with pytest.raises(
        basisgen.InputError, match=r"unknowns at order 1, past the limit of 100\. Give a coarser"
    ):
        first_round(problem, 1, 1e-3)


@pytest.mark.parametrize("free", [True, False])
def test_a_round_rod_that_cubic_cells_cannot_turn(geo, free):
    """Its first bending mode is Euler and Bernoulli's, to 1.5 percent for shear and the clamp."""
    rod = geo("""SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 40, 0, 0, 1};
        Physical Surface("end") = Surface In BoundingBox{-1, -2, -2, 0.1, 2, 2};""")
    with start_reading(rod, for_parts=5e-5) as reading:
        held = {"neumann": ("all",)} if free else {"dirichlet": ("end",)}
        problem = eigenproblem(reading.result(), replace(ELASTIC, **held))
    exact = np.array([0] * 6 * free + [(4.730041 if free else 1.875104) ** 4 / 4 / 40**4] * 2)
    rounds = rounds_of(problem, len(exact), 3e-2)
    assert rounds[0].system.space.order < problem.domain.mesh.order and rounds[-1].errors.max() < 3e-2
    for result in rounds:
        errors = np.abs(result.pairs.values[: len(exact)] - exact) / result.scales
        assert (errors < 1.5 * result.errors + 0.015).all()


@pytest.mark.parametrize("miss", [1.05, 1.2, 2])
def test_a_narrow_miss_is_made_up(everything_is_large, domains, miss):
    problem = eigenproblem(read_domain(domains / "l_shape.geo"), Statement())
    first = first_round(problem, 3, 1e-3)
    tolerance, start = first.errors.max() / miss, (first.refinement, first.system.space.orders)
    *_, last = rounds_of(problem, 3, tolerance, start)
    assert last.errors.max() < 1.03 * tolerance
