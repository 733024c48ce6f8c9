"""The commands and snippets of the README, the tutorial and the architecture page run as written."""

import doctest
import inspect
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import basisgen
import galerkin
from basisgen import cli as basisgen_cli
from basisgen.operators import OPERATORS
from galerkin import cli as galerkin_cli

ROOT = Path(__file__).parent.parent
PROGRAMS = {"basisgen": basisgen_cli.main, "galerkin": galerkin_cli.main}
SET_UP = ("make", "pip", "source")  # `make test` is this run, and `make wheel` checks pip


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/tutorial.md",
        "docs/architecture.md",
        "docs/meshes.md",
        "docs/using.md",
        "docs/neural-operator.md",
        "docs/random-medium.md",
        "docs/bracket.md",
        "docs/design.md",
        "docs/marimba.md",
    ],
)
def test_a_page_runs(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "pipelines" / "domains", tmp_path / "pipelines" / "domains")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(OPERATORS, "drift", OPERATORS["laplace"])  # so that the page's own is removed after
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)
    assert blocks
    for language, text in blocks:
        if language == "geo":
            Path("plate.geo").write_text(text)
        elif language == "python":
            exec(compile(text, page, "exec"), {})
        else:
            for line in text.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if program not in SET_UP:
                    assert PROGRAMS[program](arguments) == 0, line
                    assert "misses the tolerance" not in capsys.readouterr().err, line


PUBLIC = [getattr(package, name) for package in (basisgen, galerkin) for name in package.__all__]


@pytest.mark.parametrize(
    "public", [each for each in PUBLIC if not (inspect.isclass(each) and issubclass(each, Exception))]
)
def test_a_docstring_names_every_parameter_and_its_example_runs(public, domains, tmp_path, monkeypatch):
    shutil.copy(domains / "square.geo", tmp_path)
    monkeypatch.chdir(tmp_path)
    if inspect.isfunction(public):
        assert {*inspect.signature(public).parameters} - {"self"} <= {*re.findall(r"\w+", public.__doc__)}
    names = {"basisgen": basisgen, "galerkin": galerkin, "np": np}
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", ["project", "reconstruct", "filter", "random_field", "matern_variances"])
def test_the_example_of_a_basis_method_runs(name, domains, tmp_path, monkeypatch):
    test_a_docstring_names_every_parameter_and_its_example_runs(
        getattr(basisgen.Basis, name), domains, tmp_path, monkeypatch
    )


@pytest.mark.parametrize("owner", [basisgen.Basis, galerkin.Solution])
def test_the_example_of_a_stress_runs(owner, domains, tmp_path, monkeypatch):
    test_a_docstring_names_every_parameter_and_its_example_runs(owner.stress, domains, tmp_path, monkeypatch)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w\- ]", "", t).lower().replace(" ", "-") for t in titles], (
                    anchor
                )
