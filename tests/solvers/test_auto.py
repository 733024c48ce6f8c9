"""Which solver answers by default, and that it says so."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import eigh

import basisgen
import galerkin
from basisgen.solvers import auto
from basisgen.solvers.block import solver as block
from pipelines import spectra

STEEL = {"operator": "elasticity", "young": 210e3, "poisson": 0.3, "density": 7.85e-9}
# NGSolve's at order 5 on 1,605 cells, with 120,000 unknowns. The test allows them an error of 1e-4.
FREE_BRACKET = [0] * 6 + [1.07155e8, 5.06130e8, 8.87834e8, 9.28064e8, 2.88026e9, 4.21917e9]
COMB = """SetFactory("OpenCASCADE");
    Rectangle(1) = {0, 0, 0, 79, 1};
    For i In {0:39}
      Rectangle(2 + i) = {2*i, 0, 0, 1, 4};
    EndFor
    BooleanUnion(100) = {Surface{1}; Delete;}{Surface{2:41}; Delete;};"""


def test_the_network_answers_on_a_plain_shape(domains, capsys):
    basis, forced = (basisgen.build(domains / "l_shape.geo", modes=4, method=m) for m in (None, "block"))
    assert (basis.method, basis.settings, capsys.readouterr().err) == ("block", forced.settings, "")
    assert np.array_equal(basis.values, forced.values) and len(basis.history["loss"]) > 1


def test_the_elements_answer_on_a_part_and_never_load_torch(domains, tmp_path, true_errors):
    options = [f"--{name}={value}" for name, value in STEEL.items()]
    script = "import sys, basisgen.cli; basisgen.cli.main(sys.argv[1:]); assert 'torch' not in sys.modules"
    arguments = ["build", domains / "bracket.geo", *options, "--neumann=all", "--modes=12", "--json"]
    run = subprocess.run(
        [sys.executable, "-c", script, *arguments, "-o", tmp_path / "b"],
        capture_output=True,
        text=True,
        check=True,
    )
    line, note = run.stderr.splitlines()
    assert "Finite elements (fem) answer" in line and "several times as long" in line and "--compact" in note
    basis = basisgen.load(tmp_path / "b")
    assert json.loads(run.stdout)["method"] == basis.method == "fem"
    assert basis.converged and basis.tolerance == 1e-3 and not basis.history
    assert (true_errors(basis, FREE_BRACKET) < 1.5 * basis.errors + 1e-4).all()
    assert basisgen.verify(basis, max_time=0.1).ok


def test_a_comb_has_no_mode_missing_from_its_cluster(geo, true_errors):
    comb = geo(COMB)
    basis = basisgen.build(comb, modes=6, tol=1e-5)
    reference = basisgen.build(comb, modes=9, tol=1e-6, seed=1)
    assert (basis.method, basis.converged) == ("fem", True)
    assert (true_errors(basis, reference.eigenvalues[:6]) < basis.errors).all()
    solution = galerkin.solve(basis, basis.eigenvalues[0] * basis.values[0], estimate=False)
    np.testing.assert_allclose(solution.coefficients, np.eye(6)[0], atol=1e-4)


def test_a_network_that_misses_gives_way(domains, monkeypatch, capsys, true_errors):
    monkeypatch.setattr(block, "ROUNDS", 1)
    monkeypatch.setattr(block, "first_size", lambda *_: block.Size(width=8, loads=1, reach=3.0))
    basis = basisgen.build(domains / "disk.geo", modes=5)
    assert "missed the tolerance" in capsys.readouterr().err
    assert (basis.method, basis.settings, basis.history) == ("fem", {"seed": 0}, {})
    assert true_errors(basis, spectra.disk(5)).max() < 1e-6


def test_a_dear_network_is_not_trained(domains, monkeypatch, capsys):
    monkeypatch.setattr(auto, "PATIENCE", 0)
    monkeypatch.setattr(auto, "SEVERAL", 0)
    monkeypatch.setattr(block.training, "train", lambda *_: pytest.fail("it was trained"))
    assert basisgen.build(domains / "disk.geo", modes=2).method == "fem"
    assert "several times as long" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:The estimated error")
@pytest.mark.parametrize(
    "option", [{"settings": {"width": 6, "epochs": 1}}, {"envelope": "(1 - x^2 - y^2)^2"}]
)
def test_an_option_of_the_network_means_block(domains, monkeypatch, capsys, option):
    monkeypatch.setattr(block, "ROUNDS", 1)
    basis = basisgen.build(domains / "disk.geo", modes=3, method="auto", **option)
    assert (basis.method, basis.converged, capsys.readouterr().err) == ("block", False, "")


def test_other_kinds_of_build_name_their_solver(domains):
    line = {"domain": domains / "interval.geo", "modes": 1, "method": "auto"}
    assert basisgen.build(**line, p=3).method == "block"
    assert basisgen.build(**line, coefficient="a", param="a=1:2").method == "block"
    assert basisgen.build(box=2, method="auto").method == "separable"


def test_a_family_whose_network_misses_gives_way(domains, monkeypatch, capsys):
    from basisgen.families.interpolated.methods import block as family

    monkeypatch.setattr(family, "ROUNDS", 1)
    monkeypatch.setattr(family, "first_size", lambda *_: block.Size(width=1, loads=1, reach=0.5))
    found = basisgen.build(domains / "square.geo", modes=6, coefficient="a", param="a=1,2")
    assert found.method == "fem" and "missed the tolerance" in capsys.readouterr().err
    np.testing.assert_allclose(found.at(a=2).eigenvalues, 2 * np.array(spectra.box([1, 1], 6)), rtol=1e-6)


def test_the_network_trains_and_answers_without_torch(domains):
    script = (
        "import sys, basisgen; basis = basisgen.build(sys.argv[1], modes=3); basis.gradient([[0.1, 0.2]]);"
        "assert basis.method == 'block' and 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, domains / "disk.geo"], check=True)


def test_the_network_converges_on_a_part_and_its_units_are_needed(domains, true_errors):
    basis = basisgen.build(domains / "bracket.geo", modes=12, neumann="all", method="block", **STEEL)
    assert (basis.method, basis.converged) == ("block", True)
    assert (true_errors(basis, FREE_BRACKET) < 1.5 * basis.errors + 1e-4).all()
    model = basis._model
    alone = eigh(*model.problem.pencil(model.modes.envelopes, model.rule), eigvals_only=True)
    assert alone[11] / FREE_BRACKET[11] - 1 > 2 * basis.tolerance


def test_the_network_converges_on_an_outline_of_many_corners(geo, true_errors):
    comb = geo(COMB)
    basis, reference = (basisgen.build(comb, modes=6, tol=1e-4, method=m) for m in ("block", "fem"))
    assert (basis.method, basis.converged) == ("block", True) and basis.history["width"].max() < 400
    assert true_errors(basis, reference.eigenvalues).max() < 1e-4
