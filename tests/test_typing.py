"""Numbers, names and paths as people type them."""

import json
import math

import numpy as np
import pytest

import basisgen
import galerkin
from basisgen.cli import main
from basisgen.expressions import Expression
from galerkin.cli import main as galerkin_main

ROD = "a = 1; Point(1) = {0, 0, 0}; Point(2) = {a, 0, 0}; Line(1) = {1, 2};"
MICRO, MU = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"


@pytest.fixture(scope="module")
def rod(geo):
    path = geo(ROD)
    basisgen.build(path, modes=3, method="fem").save(path.with_name("basis.zarr"))
    return path


@pytest.fixture(autouse=True)
def beside_the_rod(rod, monkeypatch):
    monkeypatch.chdir(rod.parent)


@pytest.mark.parametrize(
    ("text", "value"),
    [("Pi + PI", 2 * math.pi), ("lambda*in", 6), ("lambda² × 2⁻¹", 2), ("1e−1·lambda – 1 ÷ 5", 0)],
)
def test_spellings(text, value):
    variables = {"lambda": 2, "in": 3}
    assert Expression(text)(variables) == pytest.approx(value)
    assert Expression(text).substitute(variables)({}) == pytest.approx(value)


def test_a_keyword_can_be_differentiated():
    assert Expression("lambda*x^2").derivative("x")({"lambda": 3, "x": 2}) == 12


@pytest.mark.parametrize(
    ("written", "given"), [("lambda", "lambda"), (MICRO, MICRO), (MU, MICRO), (MICRO, MU)]
)
def test_names_of_variables(rod, written, given):
    options = {"modes": 1, "method": "fem", "coefficient": f"{written}/Pi^2"}
    assert basisgen.build(rod, set=f"{given}=3", **options).eigenvalues == pytest.approx([3])
    family = basisgen.build(rod, param={given: "1/3,2/3"}, **options)
    assert family.eigenvalues_at({written: 2 / 3}) == pytest.approx([2 / 3])


def test_a_files_own_pi_is_used(geo):
    basis = basisgen.build(geo("PI = 3;" + ROD), modes=1, method="fem", coefficient="PI")
    assert basis.eigenvalues == pytest.approx([3 * np.pi**2])


@pytest.mark.parametrize(("text", "length"), [("1/3", 1 / 3), ("−0.3", 0.3), ("2*Pi", 2 * np.pi), ("007", 7)])
def test_a_value_may_be_a_formula(rod, text, length):
    assert basisgen.inspect(rod, set=f"a={text}")["size"] == pytest.approx(length)


def test_any_number_may_be_a_formula_and_any_path_may_begin_at_home(rod, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(rod.parent))
    rod.with_name("s.toml").write_text("epochs\N{NO-BREAK SPACE}= 7", encoding="utf-8")
    assert (
        main(
            [
                "build",
                "--box",
                "1",
                "--extent=-pi:pi",
                "--tol",
                "1/1000",
                "--settings=~/s.toml",
                "-o",
                "~/b",
                "--json",
            ]
        )
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert found["eigenvalues"] == pytest.approx([0.25], rel=1e-3)
    assert (found["tolerance"], found["settings"]["epochs"]) == (1e-3, 7)


@pytest.mark.parametrize("text", ["100", "1e2", "100.0", "1_00", "10^2"])
def test_counts(text, capsys):
    assert galerkin_main(["solve", "--samples", text, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["samples"] == 100


@pytest.mark.parametrize(
    ("program", "option", "text", "advice"),
    [
        ("build", "--young", "210 GPa", "no units"),
        ("build", "--density", "7850kg/m^3", "no units"),
        ("build", "--young", "210*GPa", "no units"),
        ("build", "--set", "a=3mm", "no units"),
        ("build", "--max-time", "2 minutes", "no units"),
        ("build", "--young", "210 000", "no separator"),
        ("build", "--young", "210,000", "no separator"),
        ("build", "--young", "1.000.000", "no separator"),
        ("build", "--tol", "0,001", "with a point"),
        ("build", "--param", "a=0,5:1,5", "with a point"),
        ("build", "--modes", "1.000", "Write 1000"),
        ("build", "--modes", "2.5", "whole number"),
        ("solve", "--source", "0,5", "with a point"),
        ("solve", "--boundary", "all=0,5*x", "with a point"),
        ("solve", "--samples", "10.000", "Write 10000"),
        ("solve", "--samples", "1,000,000", "Write 1000000"),
    ],
)
def test_units_and_separators_are_explained(program, option, text, advice, capsys):
    if program == "build":
        young = ["--young", "1"] * (option != "--young")
        status = main(
            ["build", "domain.geo", "--method=fem", "--operator=elasticity", "-o", "x", *young, option, text]
        )
    else:
        status = galerkin_main(["solve", option, text])
    assert status == 2 and advice in capsys.readouterr().err


def test_a_comma_between_arguments_is_no_separator():
    found, plain = (galerkin.solve(source=text, estimate=False) for text in ("max(0,5)*Pi", "5*pi"))
    np.testing.assert_allclose(found.coefficients, plain.coefficients)
