"""The interface as released, which `interface.json` records. It may grow; nothing in it may go or change.

Only public names are used, so moving a private module never calls for an edit here.
"""

import inspect
import io
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import basisgen
import galerkin

HERE = Path(__file__).parent
DOMAINS = HERE.parent.parent / "pipelines" / "domains"
RELEASED = json.loads((HERE / "interface.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::basisgen.BasisWarning")


def unpack(target):
    for archive in ("format-1.tar.gz", "results-1.tar.gz"):
        shutil.unpack_archive(HERE.parent / "stores" / archive, target)
    for name in ("interval.geo", "inclusion.geo", "semicircle.geo"):
        shutil.copy(DOMAINS / name, target)
    return target


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return unpack(tmp_path_factory.mktemp("released"))


@pytest.fixture(autouse=True)
def in_the_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def run(line):
    """The status and standard output of `python -m LINE`."""
    words, output = line.split(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", words),
        redirect_stdout(output),
        redirect_stderr(io.StringIO()),
        pytest.raises(SystemExit) as stop,
    ):
        runpy.run_module(words[0], run_name="__main__")
    return stop.value.code, output.getvalue()


def keys(value, prefix=""):
    """The path of every key of a JSON value. The entries of a list share a path."""
    if isinstance(value, dict):
        paths = {prefix + key: entry for key, entry in value.items()}
        return {*paths}.union(*(keys(entry, path + "/") for path, entry in paths.items()))
    return set().union(*(keys(entry, prefix) for entry in value)) if isinstance(value, list) else set()


def options(command):
    """Each option that the help lists, with a final = if it takes a value."""
    status, text = run(f"{command} --help")
    assert status == 0
    rows = re.findall(r"^  (-[\w-]+(?:, -[\w-]+)*)( \S)?", text, re.MULTILINE)
    return {name + "=" * bool(value) for names, value in rows for name in names.split(", ")}


def parameters(function):
    """Each parameter's place, or `keyword`, and its default."""
    return {
        name: ["keyword" if p.kind is p.KEYWORD_ONLY else place, repr(p.default)]
        for place, (name, p) in enumerate(inspect.signature(function).parameters.items())
    }


def objects():
    basis, family = basisgen.load("block.zarr"), basisgen.load("family.zarr")
    report = basisgen.verify(basis)
    return {
        "basisgen": basisgen,
        "galerkin": galerkin,
        "Basis": basis,
        "Family": family,
        "BoxBasis": basisgen.load("separable.zarr"),
        "verify()": report,
        "verify().checks[0]": report.checks[0],
        "Family.stats()": family.stats(8),
        "Solution": galerkin.solve(basis, "1", estimate=False),
        "Statistics": galerkin.sample(basis, 8),
    }


@pytest.fixture(scope="module")
def owners(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return objects()


@pytest.mark.parametrize("owner", RELEASED["attributes"])
def test_names(owners, owner):
    names = RELEASED["attributes"][owner]
    assert [name for name in names if not hasattr(owners[owner], name)] == []
    assert {*names} <= {*getattr(owners[owner], "__all__", names)}


def test_classes(owners):
    for package, names in ((basisgen, "Basis Family BoxBasis"), (galerkin, "Solution Statistics")):
        assert all(isinstance(owners[name], getattr(package, name)) for name in names.split())
    assert issubclass(basisgen.StoreError, basisgen.InputError)
    assert issubclass(basisgen.InputError, ValueError) and issubclass(basisgen.BasisWarning, UserWarning)
    assert len(owners["Basis"]) == len(owners["Basis"].eigenvalues) and owners["verify()"]


@pytest.mark.parametrize("function", RELEASED["functions"])
def test_keywords_and_defaults(owners, function):
    owner, name = function.rsplit(".", 1)
    released, found = RELEASED["functions"][function], parameters(getattr(owners[owner], name))
    for keyword, (place, default) in released.items():
        assert place in ("keyword", found[keyword][0]), keyword
        assert default in (found[keyword][1], repr(inspect.Parameter.empty)), keyword
    added = [default for keyword, (_, default) in found.items() if keyword not in released]
    assert repr(inspect.Parameter.empty) not in added


@pytest.mark.parametrize("command", RELEASED["options"])
def test_commands_and_options(command):
    assert {*RELEASED["options"][command]} <= options(command)


@pytest.mark.parametrize("line", RELEASED["json"])
def test_json_keys(line):
    status, text = run(f"{line} --json")
    assert status == 0
    assert {*RELEASED["json"][line]} - keys(json.loads(text)) == set()


@pytest.mark.parametrize("case", RELEASED["settings"], ids=lambda case: str(case["build"]))
def test_settings_keys(case):
    """Keys are checked in order, so an error about the last one means that the others were taken."""
    with pytest.raises(basisgen.InputError, match="no_such_key"):
        basisgen.build(**case["build"], settings={**case["settings"], "no_such_key": 1})


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("basisgen --version", 0),
        ("galerkin --version", 0),
        ("basisgen inspect missing.geo", 2),
        ("basisgen build --no-such-option", 2),
        ("basisgen build interval.geo -o block.zarr", 2),
        ("basisgen build interval.geo --method fem --modes 1 --tol 1e-17 -o missed.zarr", 3),
        ("galerkin solve block.zarr", 2),
        ("galerkin solve block.zarr --source x --tol 1e-9", 3),
    ],
)
def test_exit_statuses(line, status):
    assert run(line)[0] == status


def test_a_damaged_store_is_status_1():
    shutil.copytree("fem.zarr", "damaged.zarr")
    Path("damaged.zarr/eigenvalues/c/0").unlink()
    assert run("basisgen verify damaged.zarr")[0] == 1


def test_ctrl_c_is_status_130():
    with mock.patch.object(basisgen.Basis, "summary", side_effect=KeyboardInterrupt):
        assert run("basisgen info block.zarr")[0] == 130


def test_a_closed_pipe_is_status_141():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        command = [sys.executable, "-m", "basisgen", "--help"]
        assert subprocess.run(command, stdout=pipe, cwd=HERE.parent.parent, timeout=120).returncode == 141


def test_a_plain_shape_is_answered_by_the_network():
    found = json.loads(run("basisgen build interval.geo --modes 2 -o plain.zarr --json")[1])
    assert found["method"] == "block"
    assert found["eigenvalues"] == pytest.approx(np.pi**2 * np.array([1, 4]), rel=1e-6)


def test_an_operator_of_ones_own(monkeypatch):
    from basisgen.operators import OPERATORS
    from basisgen.operators.laplace import Laplace

    class Layered(Laplace):
        def moduli(self, sites):
            return np.array([[1], [10]]) * self.coefficient.at(sites)

    monkeypatch.setitem(OPERATORS, "layered", Layered)
    basis = basisgen.build(DOMAINS / "square.geo", operator="layered", modes=1)
    assert basis.eigenvalues[0] == pytest.approx(11 * np.pi**2, rel=1e-6)
