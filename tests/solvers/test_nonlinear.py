from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import basisgen
import galerkin
from basisgen.mesh.quadrature import quadrature
from basisgen.mesh.refine import Refinement
from basisgen.meshing.reader import read_domain
from basisgen.operators import pose
from basisgen.problem.materials import entries
from basisgen.problem.statement import Statement
from basisgen.solvers.p_laplace import solver as nonlinear
from basisgen.solvers.p_laplace.quotient import Quotient, State
from basisgen.solvers.p_laplace.reference import nonlinear_reference
from basisgen.solvers.p_laplace.solution import nonlinear_solution
from basisgen.solvers.p_laplace.training import Trainer
from basisgen.store import checkpoint
from basisgen.support.deadline import Deadline
from pipelines import spectra


@pytest.fixture(scope="module")
def build(domains):
    return lambda name, p, modes=1, **options: basisgen.build(
        domains / f"{name}.geo", p=p, modes=modes, **options
    )


@pytest.fixture(scope="module")
def square(build):
    return build("square", 3, 4)


def rod(geo, *ends):
    lines = [f"Point({i + 1}) = {{{x!r}, 0, 0}};" for i, x in enumerate(ends)]
    return geo("\n".join(lines + [f"Line({i}) = {{{i}, {i + 1}}};" for i in range(1, len(ends), 2)]))


def assert_honest(basis, exact, true_errors):
    errors = true_errors(basis, exact)
    assert basis.converged
    assert (errors <= basis.tolerance).all()
    assert (errors <= 3 * basis.errors).all()


def assert_orthonormal(basis):
    gram = basis.values * (basis.weights * basis.density) @ basis.values.T
    assert np.abs(gram - np.eye(len(basis))).max() < 1e-10


@pytest.mark.parametrize("p", [1.05, 1.5, 3, 5, 50])
def test_first_eigenvalue_of_the_interval(build, p, true_errors):
    assert_honest(build("interval", p), [spectra.p_interval(p)], true_errors)


@pytest.mark.parametrize(("p", "target"), [(1.2, 1e-3), (1.5, 1e-5), (3, 1e-4), (5, 1e-3), (25, 0.1)])
def test_first_eigenvalue_of_the_disk(build, p, target, true_errors):
    basis = build("disk", p)
    assert basis.tolerance <= target
    assert_honest(basis, [spectra.p_ball(p)], true_errors)


def test_first_eigenvalue_of_the_ball(build, true_errors):
    assert_honest(build("ball", 3, tol=5e-3), [spectra.p_ball(3, 3)], true_errors)


def test_modes_are_ordered_and_orthonormal_with_their_own_quotients(square):
    assert square.converged
    assert (np.diff(square.eigenvalues) >= 0).all()
    assert_orthonormal(square)
    energies = np.linalg.norm(square.gradients, axis=2) ** 3 @ square.weights
    assert energies / (np.abs(square.values) ** 3 @ square.weights) == pytest.approx(square.eigenvalues)


def test_first_mode_keeps_its_accuracy_among_others(square):
    assert square.errors[0] < 1e-4
    assert square.eigenvalues[0] == pytest.approx(spectra.P_SQUARE_BOUNDS[3], rel=1e-4)


def test_second_mode_of_the_square_leaves_the_saddle(square, geo):
    """Odd about a diagonal or about a middle line, it is a half's first mode. Only one is the minimum."""
    halves = [
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 0.5};',
        "Point(1) = {0,0,0}; Point(2) = {1,0,0}; Point(3) = {0,1,0}; Line(1) = {1,2}; Line(2) = {2,3};"
        "Line(3) = {3,1}; Curve Loop(1) = {1:3}; Plane Surface(1) = {1};",
    ]
    low, high = sorted(basisgen.build(geo(half), p=3, modes=1, tol=1e-3).eigenvalues[0] for half in halves)
    assert high > 1.02 * low
    assert square.eigenvalues[1:3] == pytest.approx([low, low], rel=3e-3)


def test_later_modes_minimise_under_the_constraint(build):
    """Against linear elements and SLSQP. The third eigenfunction is not orthogonal to the first."""
    basis, cells = build("interval", 3, 3, tol=1e-4), 120
    x = np.arange(1, cells) / cells

    def log_quotient(u):
        slopes = np.diff(u, prepend=0, append=0) * cells
        energy, mass = (np.abs(slopes) ** 3).sum(), (np.abs(u) ** 3).sum()
        return np.log(energy / mass), -3 * cells * np.diff(np.abs(slopes) * slopes) / energy - 3 * np.abs(
            u
        ) * u / mass

    found, quotients = np.zeros((0, len(x))), []
    for k in (1, 2, 3):
        held = [{"type": "eq", "fun": lambda u, a=found: a @ u, "jac": lambda u, a=found: a}] * (k > 1)
        start = np.sin(k * np.pi * x) + 0.05 * x * (1 - x)
        result = minimize(
            log_quotient,
            start,
            jac=True,
            constraints=held,
            method="SLSQP",
            tol=1e-10,
            options={"maxiter": 500},
        )
        found = np.vstack([found, result.x])
        quotients.append(np.exp(result.fun))
    assert basis.eigenvalues == pytest.approx(quotients, rel=2e-3)
    assert basis.eigenvalues[1] == pytest.approx(spectra.p_interval(3, 2), rel=1e-4)
    assert basis.eigenvalues[2] < 0.995 * spectra.p_interval(3, 3)
    assert basis.residuals[:2].max() < 0.02 < 0.1 < basis.residuals[2]


@pytest.mark.parametrize(("length", "p"), [(1e-6, 20), (1e5, 20), (1e-6, 1.3)])
def test_any_unit_of_length(geo, length, p, true_errors):
    exact = spectra.p_interval(p) / length**p
    basis = basisgen.build(rod(geo, 0, length), p=p, modes=1, potential=-3 * exact)
    assert_honest(basis, [-2 * exact], true_errors)


def test_an_eigenvalue_beyond_floating_point_is_refused(geo):
    with pytest.raises(basisgen.InputError, match="float64 cannot hold"):
        basisgen.build(rod(geo, 0, 1e-6), p=60, modes=1)


def test_free_pieces_have_a_zero_mode_each(geo, true_errors):
    basis = basisgen.build(rod(geo, 0, 1, 2, 2.8), p=1.5, modes=4, neumann="all")
    lowest = spectra.p_interval(1.5)
    assert basis.eigenvalues[:2].tolist() == [0, 0]
    assert_honest(basis, [0, 0, lowest, lowest / 0.8**1.5], true_errors)


def test_materials_that_stretch_the_interval(build, true_errors):
    """With s = x + x²/2, c = s'^(1 − p) and ρ = s' give a plain interval of length 3/2."""
    basis = build("interval", 4, 2, coefficient="(1 + x)^-3", density="1 + x", potential="7*(1 + x)")
    assert_honest(basis, [spectra.p_interval(4, k) / 1.5**4 + 7 for k in (1, 2)], true_errors)
    assert_orthonormal(basis)


def test_curved_surface(geo, true_errors):
    """Half a tube, held along its straight edges, unrolls to an interval of length π."""
    tube = geo(
        'SetFactory("OpenCASCADE"); Circle(1) = {0, 0, 0, 1, 0, Pi}; Extrude {0, 0, 1} { Curve{1}; }'
        'Physical Surface("all of it") = {1}; Physical Curve("straight") = {2, 3};'
    )
    basis = basisgen.build(tube, p=3, modes=1, dirichlet="straight", tol=1e-3)
    assert_honest(basis, [spectra.p_interval(3) / np.pi**3], true_errors)


def test_written_envelope(build, true_errors):
    assert_honest(build("disk", 3, envelope="1 - x^2 - y^2"), [spectra.p_ball(3)], true_errors)


def test_training_the_hidden_weights_lowers_the_quotient(build):
    with pytest.warns(basisgen.BasisWarning, match="misses the tolerance"):
        fixed, trained = (
            build("square", 3, envelope="x*(1-x)*y*(1-y)", settings={"width": 15, "epochs": epochs})
            for epochs in (0, 15)
        )
    gaps = [basis.eigenvalues[0] / spectra.P_SQUARE_BOUNDS[3] - 1 for basis in (fixed, trained)]
    assert 0 < gaps[1] < 0.5 * gaps[0]
    assert fixed.errors[0] == pytest.approx(gaps[0], rel=0.2)
    assert len(trained.history["loss"]) > 15


def test_no_time_gives_a_basis_that_says_it_is_poor(build, true_errors):
    with pytest.warns(basisgen.BasisWarning, match="misses the tolerance"):
        basis = build("disk", 5, 3, max_time=1e-3, tol=1e-4)
    assert_orthonormal(basis)
    assert basis.eigenvalues[0] / spectra.p_ball(5) - 1 < 10 * basis.errors[0]


def test_counted_work_runs_out_at_one_place_and_the_estimate_says_so(build, monkeypatch):
    monkeypatch.setattr(nonlinear, "EFFORT", 0.003)
    monkeypatch.setattr(nonlinear, "EFFORT_PER_MODE", 0)
    with pytest.warns(basisgen.BasisWarning, match="misses the tolerance"):
        one, other = build("disk", 3, tol=1e-7), build("disk", 3, tol=1e-7)
    assert one.eigenvalues == other.eigenvalues
    assert 1e-5 < one.eigenvalues[0] / spectra.p_ball(3) - 1 < 10 * one.errors[0]


def test_interrupted_build_resumes_to_the_same_basis(build, tmp_path, monkeypatch):
    whole, add_mode, trained = build("interval", 3, 3, seed=4), Trainer.add_mode, []

    def interrupted(self, *arguments):
        trained.append(len(self.networks))
        if len(trained) == 3:
            raise KeyboardInterrupt
        add_mode(self, *arguments)

    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(Trainer, "add_mode", interrupted)
    with pytest.raises(KeyboardInterrupt):
        build("interval", 3, 3, seed=4, checkpoint=tmp_path / "state")
    with pytest.warns(basisgen.BasisWarning, match="Resuming"):
        resumed = build("interval", 3, 3, seed=4, checkpoint=tmp_path / "state")
    assert trained == [0, 1, 2, 2]
    assert resumed.values == pytest.approx(whole.values, abs=1e-5)


def test_stored_network_gives_the_modes_and_serves_galerkin(square, domains, tmp_path):
    square.save(tmp_path / "basis.zarr")
    basis, some = basisgen.load(tmp_path / "basis.zarr"), slice(None, None, 97)
    assert basis.residuals == pytest.approx(square.residuals)
    assert basis(square.points[some]) == pytest.approx(square.values[:, some], abs=1e-7)
    points = torch.tensor(square.points[some], requires_grad=True)
    basis.to_torch()(points)[1].sum().backward()
    assert points.grad.numpy() == pytest.approx(square.gradients[1, some], abs=1e-5)
    point, step = np.array([[0.3, 0.6], [1e-5, 0]])
    slopes = (basis(point + step) - basis(point - step)) / 2e-5
    assert slopes == pytest.approx(basis.gradient(point)[..., 0], abs=1e-3)
    linear = basisgen.build(domains / "square.geo", modes=4, method="fem")
    ours, theirs = (galerkin.sample(each, samples=50).mean for each in (basis, linear))
    assert ours == pytest.approx(theirs, rel=0.5)


def test_the_check_notices_a_skipped_mode(square):
    model = square._model
    skipping = replace(model.modes, coefficients=model.modes.coefficients[:, [0, 3]])
    start, rng = Refinement.of(model.mesh), np.random.default_rng([0, 7])
    reference = nonlinear_reference(model.problem, start, skipping, np.full(2, 3e-3), Deadline(), rng)
    solution = nonlinear_solution(model.problem, skipping, model.rule, reference)
    assert solution.errors[0] < 1e-2
    assert solution.errors[1] == pytest.approx(square.eigenvalues[3] / square.eigenvalues[1] - 1, rel=0.05)


@pytest.mark.parametrize("p", [1.2, 3, 40])
def test_gradient_of_the_quotient(domains, p):
    statement = Statement(
        p=p, coefficient=entries("2 + x"), density=entries("1 + y"), potential=entries("9*x*y")
    )
    problem = pose(read_domain(domains / "square.geo"), statement)
    quotient = Quotient.of(problem, quadrature(problem.domain.mesh, 5))
    jet, change = np.random.default_rng(0).uniform(-1, 1, (2, 3, len(quotient.weights)))
    fall = State(quotient, jet + 1e-6 * change).fall_to(State(quotient, jet - 1e-6 * change))
    assert fall / 2e-6 == pytest.approx((State(quotient, jet).gradient() * change).sum(), rel=1e-5)
    jet[:, ::2] = 0
    state = State(quotient, jet)
    assert np.isfinite(state.gradient()).all() and np.isfinite(state.metric(1e-6).apply(change)).all()


@pytest.mark.parametrize("settings", [{"width": 3}, {"starts": 0}, {"learning_rate": 0.1}])
def test_bad_settings_are_refused(build, settings):
    with pytest.raises(basisgen.InputError, match=next(iter(settings))):
        build("interval", 3, 5, settings=settings)
