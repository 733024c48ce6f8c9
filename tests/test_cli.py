import dataclasses
import inspect
import json
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray

import basisgen
from basisgen.cli import main
from basisgen.cli.command import command as group
from basisgen.operators import OPERATORS
from basisgen.problem.statement import Statement
from basisgen.solvers.job import Job
from basisgen.store import checkpoint
from basisgen.support import terminal

SQUARE = np.pi**2 * np.array([2, 5, 5, 8])


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder: its status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def original(domains, tmp_path_factory):
    path = tmp_path_factory.mktemp("square") / "basis.zarr"
    assert main(["build", str(domains / "square.geo"), "--method=fem", "--modes=4", "-o", str(path)]) == 0
    return path


@pytest.fixture
def stored(original, tmp_path):
    return shutil.copytree(original, tmp_path / "basis.zarr")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def test_build_prints_one_json_object_and_info_agrees(run, domains):
    status, out, err = run("build", domains / "interval.geo", "--method", "fem", "--modes", 3, "--json")
    built = json.loads(out)
    assert (status, err, os.listdir()) == (0, "", ["basis.zarr"])
    np.testing.assert_allclose(built["eigenvalues"], (np.pi * np.arange(1, 4)) ** 2, rtol=1e-6)
    assert built["converged"] is True and built["method"] == "fem" and built["seconds"] > 0
    assert json.loads(run("info", "--json")[1]) == built


def test_info_is_a_table_of_the_eigenvalues(run, stored):
    status, out, _ = run("info")
    assert status == 0 and "square.geo" in out
    np.testing.assert_allclose([float(line.split()[1]) for line in out.splitlines()[1:5]], SQUARE, rtol=1e-6)


def test_every_keyword_of_build_is_an_option():
    options = {parameter.name for parameter in group.commands["build"].params}
    keywords = set(inspect.signature(basisgen.build).parameters)
    assert options - {"output", "force", "compact", "as_json", "verbose"} == keywords - {"checkpoint"}


def test_elasticity_reports_hertz(run, domains):
    material = ["--operator=elasticity", "--young=E", "--set=E=2e11", "--density=8000"]
    status, out, _ = run("build", domains / "interval.geo", "--method=fem", "--modes=1", *material)
    heading, row = (line.split() for line in out.splitlines()[:2])
    assert status == 0 and float(row[heading.index("hertz")]) == pytest.approx(5000 / 2, rel=1e-6)


def test_xarray_opens_the_store(original):
    data = xarray.open_zarr(original)
    assert data["gradients"].dims == ("mode", "point", "axis")
    values = data["values"].to_numpy()
    np.testing.assert_allclose(values * data["weights"].to_numpy() @ values.T, np.eye(4), atol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("build absent.geo", "absent.geo"),
        ("build", "geometry file"),
        ("build SQUARE --modes many", "--modes"),
        ("build SQUARE --modes 0", "--modes"),
        ("build SQUARE --mode 3", "--modes"),
        ("build SQUARE --tol nan", "--tol"),
        ("build SQUARE --method magic", "magic"),
        ("build SQUARE --method fem --coefficient x-0.5", "point"),
        ("build SQUARE --method fem --neumann rim", "rim"),
        ("inspect SQUARE --set b=1", "'b'"),
        ("info", "no store"),
        ("verify", "no store"),
        ("plot -o modes.txt", ".png"),
        ("export -o modes.geo", ".vtu"),
        ("compile", "compile"),
    ],
)
def test_bad_input_is_status_2_with_its_cause_and_nothing_written(run, domains, arguments, cause):
    status, out, err = run(
        *(domains / "square.geo" if word == "SQUARE" else word for word in arguments.split())
    )
    assert (status, out, os.listdir()) == (2, "", [])
    assert cause in err and len(err.splitlines()) <= 2


@pytest.mark.parametrize(("asked", "expected"), [([], 0), (["--tol=1e-6"], 3)])
def test_a_missed_tolerance_is_status_3_only_if_it_was_asked_for(run, domains, tmp_path, asked, expected):
    (tmp_path / "short.toml").write_text("max_epochs = 25")
    options = ["--method=sequential", "--modes=2", "--settings=short.toml", "--json"]
    status, out, err = run("build", domains / "interval.geo", *options, *asked)
    assert status == expected and err.startswith("Warning: ") and "misses the tolerance" in err
    assert json.loads(out)["converged"] is False and not basisgen.load().converged


def test_a_basis_is_replaced_only_with_force(run, domains, stored):
    before = contents(stored)
    status, _, err = run("build", "absent.geo")  # the target is looked at before the domain
    assert status == 2 and "--force" in err and contents(stored) == before
    assert run("build", domains / "interval.geo", "--method=fem", "--modes=2", "--force")[0] == 0
    assert len(basisgen.load()) == 2


@pytest.mark.parametrize("target", ["thesis", "thesis/chapter.tex", ".", "basis.zarr"])
def test_force_never_replaces_other_files(run, domains, stored, tmp_path, target):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "chapter.tex").write_text("years of work")
    (stored / "notes.txt").write_text("more of it")
    before = contents(tmp_path)
    status, _, err = run("build", domains / "square.geo", "--method=fem", "-o", target, "--force")
    assert status == 2 and "never replaced" in err and contents(tmp_path) == before


def test_a_build_killed_while_it_writes_leaves_the_old_store_whole(run, domains, stored):
    before = contents(stored)
    code = """
import os, signal, sys, zarr
from basisgen.cli import main
zarr.consolidate_metadata = lambda store: os.kill(os.getpid(), signal.SIGKILL)
main(sys.argv[1:])
"""
    killed = python(code, "build", domains / "interval.geo", "--method=fem", "--force")
    assert killed.returncode == -signal.SIGKILL and len(os.listdir()) == 2
    assert run("verify")[0] == 0
    assert contents(stored) == before and os.listdir() == ["basis.zarr"]


@pytest.mark.parametrize(("damage", "cause"), [("flip", "checksum"), ("delete", "values/c/0/0 is missing")])
def test_a_damaged_store_is_a_fault_to_verify_and_refused_by_the_rest(run, domains, stored, damage, cause):
    chunk = stored / "values" / "c" / "0" / "0"
    if damage == "flip":
        data = bytearray(chunk.read_bytes())
        data[100] ^= 1
        chunk.write_bytes(data)
    else:
        chunk.unlink()
    before = contents(stored)
    status, out, err = run("verify", "--json")
    assert status == 1 and cause in err and json.loads(out)["ok"] is False
    for command in ("info", "plot", "export"):
        status, out, err = run(command)
        assert (status, out) == (2, "") and cause in err
    assert contents(stored) == before and os.listdir() == ["basis.zarr"]
    assert run("build", domains / "interval.geo", "--method=fem", "--force")[0] == 0


def test_the_same_command_resumes_after_ctrl_c(run, domains, tmp_path, monkeypatch):
    (tmp_path / "short.toml").write_text("max_epochs = 100\nbatch_size = 100")
    command = ["build", domains / "interval.geo", "--method=sequential", "--modes=3", "--settings=short.toml"]
    assert run(*command, "-o", "whole.zarr")[0] == 0
    note, trained = Job.note, []

    def watched(job, **row):
        trained.append(row["epoch"])
        if len(trained) == 7:
            signal.raise_signal(signal.SIGINT)
        note(job, **row)

    monkeypatch.setattr(Job, "note", watched)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
    try:
        status, out, err = run(*command)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (status, out) == (130, "") and "same command to resume" in err and not os.path.exists("basis.zarr")
    status, _, err = run(*command)
    assert status == 0 and "Resuming" in err and min(trained[7:]) > 125
    assert sorted(os.listdir()) == ["basis.zarr", "short.toml", "whole.zarr"]
    resumed, whole = basisgen.load(), basisgen.load("whole.zarr")
    np.testing.assert_allclose(resumed.values, whole.values, atol=1e-9)
    np.testing.assert_array_equal(resumed.history["epoch"], whole.history["epoch"])


def test_help_and_info_load_nothing_heavy(original):
    code = """
import runpy, sys
from basisgen.cli import main
assert main(["--help"]) == main(["build", "--help"]) == 0
sys.argv[1:1] = ["info"]
try:
    runpy.run_module("basisgen", run_name="__main__")
finally:
    print({"torch", "gmsh", "matplotlib", "meshio", "sympy", "dask"} & set(sys.modules))
"""
    result = python(code, original)
    assert result.returncode == 0 and "square.geo" in result.stdout
    assert result.stdout.splitlines()[-1] == "set()"


def test_inspect_measures_the_domain_and_its_groups(run, domains):
    found = json.loads(run("inspect", domains / "semicircle.geo", "--json")[1])
    assert (found["dimension"], found["pieces"], found["curved"]) == (2, 1, False)
    assert found["size"] == pytest.approx(np.pi / 2)
    np.testing.assert_allclose(found["bounds"], [[-1, 0], [1, 1]], atol=1e-4)
    sizes = {group["name"]: group["size"] for group in found["boundary_groups"]}
    assert sizes == pytest.approx({"arc": np.pi, "diameter": 2})
    status, out, _ = run("inspect", domains / "annulus.geo", "--set", "a=0.5")
    assert status == 0 and "a = 0.5" in out and f"{0.75 * np.pi:.5f}" in out


def test_plot_and_export_write_their_files(run, stored, tmp_path):
    assert json.loads(run("plot", "--modes=1", "-o", "pictures/a.PNG", "--json")[1]) == {
        "output": "pictures/a.PNG"
    }
    assert run("export", "--modes=2-3")[0] == 0
    assert (tmp_path / "pictures" / "a.PNG").read_bytes().startswith(b"\x89PNG")
    assert sorted(os.listdir()) == ["basis.zarr", "modes.vtu", "pictures"]


def test_a_closed_pipe_is_not_a_fault(original):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as closed:
        command = [sys.executable, "-m", "basisgen", "verify", original]
        result = subprocess.run(command, stdout=closed, stderr=subprocess.PIPE, timeout=120)
    assert (result.returncode, result.stderr) == (141, b"")


def test_json_is_strict(capsys):
    terminal.print_json({"values": np.array([1.0, np.nan, np.inf]), "flag": np.True_})
    assert capsys.readouterr().out == '{"values": [1.0, null, null], "flag": true}\n'


@pytest.mark.parametrize("words", [("-v", "build"), ("build", "-v")])
def test_verbose_says_why_it_stopped_for_that_command_only(run, domains, words):
    options = (domains / "square.geo", "--modes=2", "--method=fem", "--json", "--force")
    status, out, err = run(*words, *options)
    assert status == 0 and json.loads(out)["converged"]
    assert (
        "unknowns" in err and err.count("Solving for 2 modes of square.geo") == 1 and "met its target" in err
    )
    assert run("build", *options)[2] == ""


def test_build_passes_on_every_field_of_a_statement_and_its_help_names_every_operator(run, monkeypatch):
    def statement(**given):
        assert given.keys() == {field.name for field in dataclasses.fields(Statement)}
        raise LookupError

    monkeypatch.setattr("basisgen.building.Statement", statement)
    with pytest.raises(LookupError):
        basisgen.build(box=1)
    text = "".join(run("build", "--help")[1].split())
    assert all(name in text and name in basisgen.build.__doc__ for name in OPERATORS if name != "p-laplace")
