from pathlib import Path

import numpy as np
import pytest
import torch

import basisgen
from basisgen import BasisWarning
from basisgen.solvers.box.envelope import Envelope
from basisgen.solvers.box.job import BoxJob, BoxProblem
from basisgen.solvers.box.monte_carlo.estimate import estimate
from basisgen.solvers.box.monte_carlo.settings import Settings
from basisgen.solvers.box.monte_carlo.solver import start
from basisgen.solvers.box.region import Box
from basisgen.support.settings import read_settings

RECIPES = Path(__file__).parents[2] / "pipelines" / "paper" / "settings"
QUICK = {"epochs": 200, "samples": 16384}


def untrained(dimension, count=1, envelope=None, **settings):
    box = Box(dimension, (0.0, 1.0))
    return start(BoxJob(BoxProblem(box, None, Envelope(box, envelope)), count, 1e-2, Settings(**settings)))


def test_two_modes_of_the_ten_cube_beat_the_paper(exact):
    basis = basisgen.build(box=10, modes=2, method="monte-carlo", settings=QUICK)
    errors = np.abs(basis.eigenvalues / exact.cube(10, 2) - 1)
    assert basis.converged
    assert (errors < 2e-3).all()
    assert (errors <= basis.errors).all()
    assert len(basis.summary()["standard_errors"]) == 2


def test_an_entangled_potential_is_handed_over(exact):
    with pytest.warns(BasisWarning, match="not a short sum of products.*monte-carlo"):
        basis = basisgen.build(box=2, potential="60*sin(6*x*y)", settings=QUICK | {"epochs": 400})
    error = abs(basis.eigenvalues[0] / exact.sines(lambda x, y: 60 * np.sin(6 * x * y), 1)[0] - 1)
    assert basis.method == "monte-carlo"
    assert error <= basis.errors[0] <= 1e-2


def test_errors_cover_the_bias_of_an_untrained_network(exact):
    basis = basisgen.build(box=3, method="monte-carlo", tol=0.5, settings={"epochs": 1, "samples": 16384})
    excess = basis.eigenvalues[0] - exact.cube(3, 1)[0]
    assert 3 * basis.standard_errors[0] < excess <= basis.errors[0] * basis.eigenvalues[0]


@pytest.mark.parametrize("settings", [{}, {"quotient": "gradient", "sampling": "uniform"}])
def test_the_standard_error_is_the_scatter_of_repeated_estimates(settings):
    trainer, networks = untrained(2, width=4, **settings)
    repeats = [estimate(trainer, networks, torch.eye(1, dtype=torch.float64), 4096) for _ in range(20)]
    scatter = np.std([each.eigenvalues[0] for each in repeats], ddof=1)
    assert 0.6 < scatter / np.mean([each.standard_errors[0] for each in repeats]) < 1.5


@pytest.mark.parametrize("network", ["exponential", "mlp"])
@pytest.mark.parametrize("envelope", [None, "x*(1-x^4)*sin(pi*y)", "x1*(1-x)*y*(1-y)*exp(x*y)"])
def test_derivatives_in_closed_form_match_autograd(network, envelope):
    trainer, networks = untrained(2, 2, envelope, network=network, depth=3, activation="sigmoid")
    with torch.no_grad():
        for array in networks[0].values():
            array += 0.1
    points = trainer.sampler.draw(5)[0].requires_grad_()
    values, gradients, laplacians = trainer.jet(networks, points, 2)
    [slopes] = torch.autograd.grad(values[:, 1].sum(), points, create_graph=True)
    bends = [torch.autograd.grad(slopes[:, k].sum(), points, retain_graph=True)[0][:, k] for k in range(2)]
    torch.testing.assert_close(gradients[:, 1], slopes)
    torch.testing.assert_close(trainer.jet(networks, points, 1)[1], gradients)
    torch.testing.assert_close(laplacians[:, 1], sum(bends))


def test_a_kink_in_the_envelope_cannot_hide_energy():
    settings = {"epochs": 20, "samples": 16384}
    with pytest.warns(BasisWarning, match="misses the tolerance"):
        basis = basisgen.build(box=1, method="monte-carlo", envelope="min(x, 1-x)", settings=settings)
    assert 0 < basis.eigenvalues[0] / np.pi**2 - 1 <= basis.errors[0]


def test_an_overlooked_well_is_reported():
    potential = "30*x^2 - 5000*exp(-((x-4)/0.01)^2)"
    with pytest.warns(BasisWarning) as caught:
        basis = basisgen.build(
            box=1, extent="-6:6", potential=potential, method="monte-carlo", settings=QUICK
        )
    assert "miss a well near" in str(caught[0].message)
    assert not basis.converged


def test_the_papers_recipe_finds_modes_in_turn():
    recipe = vars(read_settings(Settings, RECIPES / "cube-1.toml"))
    shorter = recipe | {
        "epochs": 300,
        "batch_size": 500,
        "learning_rate": 3e-2,
        "average": 100,
        "samples": 16384,
    }
    basis = basisgen.build(
        box=1, modes=2, method="monte-carlo", envelope="x*(1-x^4)", tol=0.3, settings=shorter
    )
    true = np.pi**2 * np.array([1, 4])
    assert (np.abs(basis.eigenvalues / true - 1) <= basis.errors).all()
    np.testing.assert_allclose(basis.training_averages, true, rtol=0.03)


@pytest.mark.parametrize(("dimension", "weights", "batch"), [(1, 60, 1000), (9, 108, 17000)])
def test_the_recipes_have_the_papers_sizes(dimension, weights, batch):
    recipe = read_settings(Settings, RECIPES / f"cube-{dimension}.toml")
    [network] = untrained(dimension, **vars(recipe))[1]
    assert (sum(array.numel() for array in network.values()), recipe.batch_size) == (weights, batch)
