from dataclasses import replace

import numpy as np
import pytest
import torch

import basisgen
from basisgen.fem.written_envelope import WrittenEnvelope
from basisgen.mesh.quadrature import quadrature
from basisgen.meshing.reader import read_domain
from basisgen.networks.perceptron import Perceptron
from basisgen.networks.sine_series import SineSeries
from basisgen.operators import pose
from basisgen.problem.statement import Statement
from basisgen.solvers.sequential import Settings
from basisgen.solvers.sequential.quotient import Quotient, Tabulation
from basisgen.support.settings import read_settings

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error")

INTERVAL = (np.pi * np.arange(1, 5)) ** 2
MATERIALS = {"density": (("", "1 + x"),), "potential": (("", "9*y - 4"),)}
STATEMENTS = {
    "laplace": Statement(coefficient=(("", "2 + y"),), **MATERIALS),
    "p = 1.5": Statement(p=1.5),
    "p = 5": Statement(p=5, coefficient=(("", "2 + y"),), **MATERIALS),
    "elasticity": Statement("elasticity", young=(("", "3"),), poisson=(("", "0.3"),), **MATERIALS),
}


@pytest.fixture(scope="module")
def square(domains):
    return read_domain(domains / "square.geo")


@pytest.fixture(scope="module")
def build(domains):
    def build(name, modes, **options):
        return basisgen.build(domains / f"{name}.geo", method="sequential", modes=modes, **options)

    return build


def epochs_by_mode(basis):
    ends = [basis.history["epoch"][basis.history["mode"] == mode + 1].max() for mode in range(len(basis))]
    return np.diff([0, *ends]).tolist()


def test_it_finds_the_intervals_first_modes_in_order(build):
    basis = build("interval", 4, tol=1e-3)
    trained = [basis.history["eigenvalue"][basis.history["mode"] == mode].min() for mode in (1, 2, 3, 4)]
    np.testing.assert_allclose(trained, INTERVAL, rtol=2e-3)  # in the order of training, before any sorting
    true_errors = np.abs(basis.eigenvalues / INTERVAL - 1)
    assert basis.converged and (true_errors <= 1.01 * basis.errors + 1e-12).all()
    x = np.linspace(0, 1, 101)
    exact = np.sqrt(2) * np.sin(np.sqrt(INTERVAL)[:, None] * x)
    assert (np.abs((basis(x) * exact).sum(axis=1) / 100) > 0.999).all()
    assert basisgen.verify(basis).ok


@pytest.mark.parametrize("name", STATEMENTS)
@pytest.mark.parametrize("kind", ["tanh", "sigmoid", "sin", "series"])
def test_the_written_gradient_is_that_of_the_loss(square, name, kind):
    problem = pose(square, STATEMENTS[name])
    outputs, rng = problem.operator.components, np.random.default_rng(0)
    network = SineSeries(outputs, 3, (1.2, 1.5)) if kind == "series" else Perceptron(2, outputs, 4, 2, kind)
    envelope = WrittenEnvelope("x*(1-x)*y", outputs)
    rules = [quadrature(square.mesh, degree) for degree in (4, 6)]
    points = Tabulation.joined([Tabulation.of(rule, rule.weights, envelope, problem, 20.0) for rule in rules])
    first, second, parameters, direction = rng.normal(size=(4, len(network.initial(rng))))
    results = []
    for device in ("cpu", "cpu:0"):  # on numpy arrays, and on torch tensors
        quotient = Quotient.of(network, points, problem, device, penalty=0.7, shares=[0.3, 0.7])
        quotient = quotient.with_mode(quotient.placed(first)).with_mode(quotient.placed(second))
        for part in (quotient, quotient.batch(np.arange(0, len(quotient), 2))):
            ahead, behind = (part(part.placed(parameters + h * direction))[1] for h in (1e-6, -1e-6))
            results.append(float(part(part.placed(parameters))[2]() @ part.placed(direction)))
            assert results[-1] == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)
    assert results[:2] == pytest.approx(results[2:])


@pytest.mark.parametrize("p", [2, 3])
def test_the_quotient_of_a_known_function(square, p):
    """u = sin πx · sin πy, with its integrals taken on a fine grid."""
    problem, rule = pose(square, Statement(p=p)), quadrature(square.mesh, 30)
    points = Tabulation.of(rule, rule.weights, WrittenEnvelope("1"), problem, 1.0)
    quotient = Quotient.of(SineSeries(1, 2, (1, 1)), points, problem)
    x, y = np.pi * (np.indices((400, 400)) + 0.5) / 400
    slope = np.pi * np.hypot(np.cos(x) * np.sin(y), np.sin(x) * np.cos(y))
    expected = (slope**p).sum() / ((np.sin(x) * np.sin(y)) ** p).sum()
    assert quotient(np.array([7.0, 0, 0, 0]))[0] == pytest.approx(expected, rel=1e-4)
    if p == 2:  # Gram-Schmidt takes the first sine out of the sum
        rest = quotient.with_mode(np.array([1.0, 0, 0, 0]))
        assert rest(np.array([5.0, 1, 0, 0]))[0] == pytest.approx(5 * np.pi**2)


def test_the_threshold_the_plateau_and_the_cap_each_end_a_mode(build):
    common = {"epochs": 50, "epochs_per_mode": 25, "max_epochs": 200, "width": 5}
    crossed = build("interval", 3, tol=1e-12, settings=common | {"threshold": 1e4})
    assert epochs_by_mode(crossed) == [200, 25 + 100, 25 + 125]
    flat = build("interval", 2, tol=1e-12, settings=common | {"plateau": 10, "patience": 50})
    assert epochs_by_mode(flat) == [75 + 75, 75 + 100]


def test_out_of_time_it_keeps_an_orthonormal_basis_with_honest_errors(build):
    basis = build("interval", 20, max_time=1e-3)
    assert epochs_by_mode(basis) == [1] * 20 and not basis.converged
    np.testing.assert_allclose(basis.values * basis.weights @ basis.values.T, np.eye(20), atol=1e-10)
    assert (np.abs(basis.eigenvalues / (np.pi * np.arange(1, 21)) ** 2 - 1) <= 1.01 * basis.errors).all()


def test_the_seed_decides_the_basis_and_global_state_is_left_alone(build):
    state = torch.get_rng_state()
    first, again, other = (build("interval", 2, seed=s, settings={"max_epochs": 25}) for s in (1, 1, 2))
    assert np.array_equal(first.values, again.values) and not np.allclose(first.values, other.values)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("name", "options", "exact"),
    [
        ("square", {"operator": "vector-laplace"}, [2, 2]),
        ("square", {"neumann": "all", "settings": {"points": 200}}, [0, 1]),
        (
            "square",
            {"settings": {"network": "sine-series", "terms": 3, "rule": "uniform", "points": 400}},
            [2, 5],
        ),
        ("interval", {"potential": "-3*pi^2", "settings": {"batch_size": 100}}, [-2, 1]),
        ("interval", {"operator": "elasticity", "young": 2e11, "density": 8e3}, [2.5e7, 1e8]),
        ("interval", {"envelope": "x*(1-x)", "settings": {"penalty": 1, "schedule": "cosine"}}, [1, 4]),
    ],
)
def test_other_operators_rules_and_networks(build, tmp_path, name, options, exact):
    basis = build(name, 2, tol=0.02, **options)
    assert basis.converged
    np.testing.assert_allclose(basis.eigenvalues / np.pi**2, exact, rtol=0.02, atol=0.02 * (0 in exact))
    basis.save(tmp_path / "basis.zarr")
    np.testing.assert_allclose(basisgen.load(tmp_path / "basis.zarr")(basis.points), basis.values, atol=1e-8)


def test_the_papers_recipes_are_valid_settings(domains):
    names = ("interval", "semicircle", "vector_laplace", "p5_mlp", "p5_sine_series")
    folder = domains.parent / "paper" / "settings"
    *_, mlp, series = (read_settings(Settings, folder / f"{name}.toml") for name in names)
    rng = np.random.default_rng(0)
    assert len(Perceptron(2, 1, mlp.width, mlp.depth, mlp.activation).initial(rng)) == 84
    assert len(SineSeries(1, series.terms, (1, 1)).initial(rng)) == 100
    assert replace(series, network="mlp", width=7) == mlp


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"settings": {"widht": 3}}, "widht"),
        ({"settings": {"depth": 0}}, "depth"),
        ({"settings": {"batch_size": 3}}, "batch_size"),
        ({"settings": {"points": 10**9}}, "memory"),
        ({"envelope": "x"}, "vanish"),
    ],
)
def test_bad_settings_are_refused(build, options, cause):
    with pytest.raises(basisgen.InputError, match=cause):
        build("interval", 2, **options)


@pytest.mark.parametrize("p", [1.5, 5])
def test_p_harmonic_modes_of_the_interval(build, p):
    """Mode k is k copies of the first, and the second is orthogonal to the first by symmetry."""
    basis = build("interval", 2, p=p, tol=0.02)
    exact = (p - 1) * (2 * np.pi * np.array([1, 2]) / (p * np.sin(np.pi / p))) ** p
    assert basis.converged and (np.abs(basis.eigenvalues / exact - 1) <= 1.01 * basis.errors).all()
    assert basis.summary()["residuals"] == basis.residuals.tolist() and (basis.residuals < 0.5).all()
    assert basisgen.verify(basis).ok
    assert not basisgen.verify(replace(basis, eigenvalues=1.5 * basis.eigenvalues)).ok
