import json
import subprocess
import sys

import pytest

import basisgen
from galerkin.cli import main


@pytest.fixture
def solve(stored, capsys, tmp_path, monkeypatch):
    """The exit status, standard output and standard error of `galerkin solve`, run in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, store=stored):
        return main(["solve", str(store), *arguments]), *capsys.readouterr()

    return run


def test_samples_of_a_network_basis_load_nothing_heavy(built, tmp_path):
    built("semicircle", 6, method="block", tol=1e-4).save(tmp_path / "basis.zarr")
    script = (
        "import sys; from galerkin.cli import main; main(['solve', '--samples', '1e4', '--json']);"
        "sys.exit(str({'torch', 'gmsh', 'distributed', 'sympy', 'matplotlib'} & sys.modules.keys()))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr == "set()\n"
    result = json.loads(done.stdout)
    assert {"mean", "std", "standard_error", "quantiles", "seconds"} <= result.keys()
    assert (result["samples"], result["modes"], result["failed"]) == (10_000, 6, 0)
    assert result["standard_error"] == pytest.approx(result["std"] / 100)


def test_samples_are_printed_stored_and_drawn(solve, tmp_path):
    status, out, err = solve("--samples", "100", "--modes", "4", "-o", "r.zarr", "--plot", "r.png")
    assert (status, err) == (0, "")
    assert "standard error" in out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.png", "r.zarr"]


def test_a_solution_is_probed_stored_and_exported(solve, tmp_path):
    problem = ["--source", "-2", "--boundary", "arc=y^2", "--boundary", "diameter=0", "--static-correction"]
    probes = ["--probe", "-0.1,0.5", "--probe", "0,2"]
    status, out, err = solve(*problem, *probes, "-o", "u.zarr", "--export", "u.vtu", "--json")
    result = json.loads(out)
    assert (status, len(result["coefficients"]), result["converged"]) == (0, 15, True)
    assert result["probes"] == [
        {"point": [-0.1, 0.5], "value": pytest.approx(0.25, abs=1e-6)},
        {"point": [0, 2], "value": None},
    ]
    assert err == "Warning: --probe 0,2 is outside the domain, so it has no value.\n"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["u.vtu", "u.zarr"]
    assert "e-01" in solve(*problem, *probes)[1].split("-0.1,0.5")[1]


def test_only_a_tolerance_that_was_asked_for_fails_the_command(solve):
    status, _, err = solve("--source", "1")
    assert status == 0
    assert "estimated truncation error" in err
    assert solve("--source", "1", "--tol", "0.01")[0] == 3


def test_zero_is_an_option_like_any_other(solve):
    status, out, _ = solve("--pde", "wave", "--initial", "y*(1 - x^2 - y^2)", "--time", "0", "--json")
    assert (status, json.loads(out)["time"]) == (0, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "nothing to solve"),
        (["--samples", "10", "--source", "1"], "Leave one out"),
        (["--source", "1", "--workers", "2"], "goes with --samples"),
        (["--samples", "2.5"], "whole number"),
        (["--samples", "nan"], "whole number"),
        (["--samples", "10", "--plot", "notes.txt"], "must end in .png"),
        (["--source", "1", "--export", "u.txt"], "must end in .vtu"),
        (["--source", "1", "--probe", "1"], "2 coordinates"),
        (["--source", "1", "--source", "2"], "twice"),
        (["--source", "x >= 0", "--source", "x <= 0"], "twice"),
        (["--source", "1", "--plot", "./r.zarr"], "same path"),
        (["--source", "1 +"], "Cannot use the expression"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(solve, tmp_path, arguments, message):
    status, out, err = solve(*arguments, "-o", "r.zarr")
    assert (status, out) == (2, "")
    assert message in err
    assert len(err.splitlines()) <= 2
    assert not list(tmp_path.iterdir())


def test_a_store_that_cannot_be_solved_in_is_refused_with_the_remedy(solve, domains):
    basisgen.build(box=2, tol=1e-2).save("box.zarr")
    basisgen.build(domains / "interval.geo", modes=2, coefficient="a", param="a=1,2", tol=1e-2).save(
        "family.zarr"
    )
    remedies = {"box.zarr": "geometry file", "family.zarr": "basisgen eval", "missing.zarr": "basisgen build"}
    remedies[""] = "path is empty"
    for store, remedy in remedies.items():
        status, _, err = solve("--samples", "10", store=store)
        assert status == 2
        assert remedy in err
