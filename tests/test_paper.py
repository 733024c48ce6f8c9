"""The paper's page: its measures and its verdicts. The experiments themselves are `make paper`."""

import subprocess
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from pipelines import spectra
from pipelines.paper import page
from pipelines.paper.experiments.penalty import longest_plateau
from pipelines.paper.runs import SETTINGS, first_trained, gauss, mode_errors, shortening
from pipelines.paper.section import Score, Section, wrapped


@pytest.mark.parametrize(
    ("recipe", "words"),
    [(2e-3, "agrees with the paper to"), (1e-2, "10 times larger"), (2e-5, "50 times smaller")],
)
def test_a_verdict_follows_the_numbers(recipe, words):
    assert words in Score("Error", 1e-3, recipe, 1e-9).verdict()


def test_no_gain_is_claimed_past_the_accuracy_of_the_truth():
    assert Score("Error", 1e-2, 1e-2, 0, floor=1e-6).gain == pytest.approx(1e4)


def test_the_page_reports_a_miss(tmp_path):
    scores = [Score("Near", 1e-3, 1e-3, 2e-5, shortened=True), Score("Far", None, 1e-3, 1e-8)]
    Section("1", "Trial", "Words.", [scores[0].row()], ["", "Found."], "Picture", scores).write(
        tmp_path / "a.json"
    )
    (tmp_path / "a.png").write_bytes(b"picture")
    page.write(tmp_path / "page.md", [tmp_path / "a.json"])
    text = (tmp_path / "page.md").read_text(encoding="utf-8")
    assert "meets its aim in 1 of these 2" in text
    assert "| 1e-3 | 1.0e-3 † | 2.0e-5 | 50 | 100, **missed** |" in text
    assert "| none | 1.0e-3 | 1.0e-8 | 100,000 | 100, met |" in text
    assert (tmp_path / "pictures/paper/a.png").read_bytes() == b"picture"


def test_wrapping_starts_no_list():
    assert not any(line.startswith(("+", "5.")) for line in wrapped("a + bc 5. " * 200).splitlines())


def test_mode_errors_ignore_the_sign_and_the_size_of_the_truth():
    x, weights = gauss(40)
    first, second = np.sqrt(2) * np.sin(np.pi * np.outer([1, 2], x))
    errors = mode_errors(np.array([-first, second + 0.1 * first]), 3 * np.array([first, second]), weights)
    assert errors == pytest.approx([0, 0.01], abs=1e-12)


def test_a_mode_found_late_is_not_scored_as_an_early_one():
    history = {"mode": np.array([1, 1, 2, 2, 3, 3]), "eigenvalue": np.array([50, 1, 20, 9, 30, 4])}
    assert first_trained(SimpleNamespace(history=history), 2).tolist() == [0, 2]


def test_the_longest_plateau_is_not_the_solved_tail():
    assert longest_plateau(np.repeat([1, 0.3, 0.1, 1e-20], [5, 100, 20, 500])) == (100, 0.3)


def test_the_layered_square_against_a_closed_form_and_a_sine_series():
    assert spectra.layered_square(lambda x: 3 + 0 * x) == pytest.approx(6 * np.pi**2, rel=1e-10)
    x, weights = gauss(200)
    angles, c = np.pi * np.outer(np.arange(1, 61), x), np.exp(x)
    sines, slopes = np.sin(angles), np.pi * np.arange(1, 61)[:, None] * np.cos(angles)
    energy = slopes * c * weights @ slopes.T + np.pi**2 * sines * c * weights @ sines.T
    assert spectra.layered_square(np.exp) == pytest.approx(2 * np.linalg.eigvalsh(energy)[0], rel=1e-6)


@pytest.mark.parametrize("full", ["", "1"])
def test_make_shortens_a_recipe_unless_told_not_to_and_the_page_knows(tmp_path, full):
    target = tmp_path / "cube-10.toml"
    command = ["make", f"PAPER={tmp_path}", f"FULL={full}", str(target)]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, capture_output=True)
    settings = tomllib.loads(target.read_text())
    assert settings.keys() == tomllib.loads((SETTINGS / "cube-10.toml").read_text()).keys()
    assert ("in place of 25,000" in shortening("cube-10", SimpleNamespace(settings=settings))) == (not full)
