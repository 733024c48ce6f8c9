"""The commands and snippets of the README, the tutorial and the architecture page run as written."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from basisgen import cli as basisgen_cli
from basisgen.operators import OPERATORS
from galerkin import cli as galerkin_cli

ROOT = Path(__file__).parent.parent
PROGRAMS = {"basisgen": basisgen_cli.main, "galerkin": galerkin_cli.main}
SET_UP = ("make", "pip", "source")  # `make test` is this run, and `make wheel` checks pip


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/architecture.md"])
def test_a_page_runs(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "pipelines" / "domains", tmp_path / "pipelines" / "domains")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(OPERATORS, "layered", OPERATORS["laplace"])  # so that the page's own is removed after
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
