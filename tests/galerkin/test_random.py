"""The user's own problem with random inputs, against closed forms and single solves."""

import json
import re
import subprocess
import sys
import tracemalloc

import meshio
import numpy as np
import pytest
import xarray
from scipy.integrate import cumulative_trapezoid

import galerkin
from basisgen import BasisWarning, InputError, StoreError
from basisgen.expressions import Expression
from galerkin import cli
from galerkin.studies import tasks
from galerkin.uncertain.separation import is_positive, separate

SOURCE = "2 * pi^2 * sin(pi*x) * sin(pi*y)"
MEDIUM = {"boundary": "left=1", "coefficient": "exp(g)", "random": "g=matern(0.4, 2.5, 0.7)"}
QUIET = pytest.mark.filterwarnings("ignore::basisgen.BasisWarning")


@pytest.fixture(scope="module")
def rod(built):
    return built("rod", 40)


@pytest.fixture(scope="module")
def channel(built):
    return built("plate", 16, dirichlet=("left", "right"))


def meets(probe, mean, std):
    assert abs(probe["mean"] - mean) < 3.5 * probe["standard_error"]
    assert abs(probe["std"] - std) < 3.5 * probe["std_standard_error"]


def test_a_random_source_and_coefficient_meet_their_closed_forms(built):
    laws = {"a": "normal(3, 0.5)", "c": (1, 2)}
    basis = built("plate", 6)
    result = galerkin.sample(
        basis, 40_000, source=f"a*{SOURCE}", coefficient="c", random=laws, probe=(0.5, 0.5)
    )
    mean = 3 * np.log(2)
    meets(result.probes[0], mean, std := np.sqrt(9.25 / 2 - mean**2))
    shape = np.sin(np.pi * basis.points).prod(axis=1)
    assert result.mean == pytest.approx(mean * shape, abs=0.01)
    assert result.std == pytest.approx(std * shape, abs=0.01)
    assert result.probes[0]["standard_error"] == pytest.approx(std / 200, rel=0.02)
    assert result.error < 1e-4 and result.converged and not result.failed


def test_a_matern_source_meets_its_closed_form(rod):
    result = galerkin.sample(
        rod, 40_000, source="1 + g", random="g=matern(0.2, 1.5, 2)", probe=0.3, keep=True
    )
    waves = np.pi * np.arange(1, 100_000)
    spectrum = (3 / 0.2**2 + waves**2) ** -2.0
    variances = 4 * spectrum[:40] / spectrum[:40].sum()
    std = np.sqrt(variances @ (2 * np.sin(0.3 * waves[:40]) ** 2 / waves[:40] ** 4))
    meets(probe := result.probes[0], 0.3 * 0.7 / 2, std)
    assert probe["std_standard_error"] == pytest.approx(std / np.sqrt(80_000), rel=0.05)
    assert probe["quantiles"][0.95] == pytest.approx(0.105 + 1.645 * std, rel=0.02)
    assert result.inputs["g"].var(axis=0) == pytest.approx(variances, rel=4 * np.sqrt(2 / 40_000))
    assert result.variance_left_out["g"] == pytest.approx(spectrum[40:].sum() / spectrum.sum(), rel=0.01)


def test_the_variance_left_out_is_the_whole_spectrums_and_is_warned_of(channel):
    i, j = np.meshgrid(np.arange(1, 1500), np.arange(1500))
    spectrum = np.sort((3 / 0.1**2 + np.pi**2 * (i**2 + j**2)).ravel() ** -2.5)[::-1]
    with pytest.warns(BasisWarning, match=r"leave out 4\d% of the variance of the field g"):
        result = galerkin.sample(channel, 10, source="g", random="g=matern(0.1)", estimate=False)
    assert result.variance_left_out["g"] == pytest.approx(spectrum[16:].sum() / spectrum.sum(), rel=0.03)


def test_a_fields_length_is_a_length_whatever_the_material(built, rod):
    options = {"source": "g", "random": "g=matern(0.2)", "keep": True, "estimate": False}
    plain, stiff = (galerkin.sample(each, 5, **options) for each in (rod, built("rod", 40, coefficient="50")))
    assert stiff.inputs["g"] == pytest.approx(plain.inputs["g"], rel=1e-4)


@QUIET
@pytest.mark.parametrize(
    ("coefficient", "function", "corrected"),
    [
        ("exp(g)", np.exp, False),
        ("exp(g)", np.exp, True),
        ("where(g > 0.2, 10, 1)", lambda g: np.where(g > 0.2, 10, 1), False),
    ],
)
def test_the_truncation_error_of_a_pressure_drop_is_the_true_one(rod, coefficient, function, corrected):
    problem = MEDIUM | {"coefficient": coefficient, "static_correction": corrected}
    result = galerkin.sample(rod, 400, modes=6, **problem, probe=0.25, keep=True)
    x = np.linspace(0, 1, 4001)
    resistance = cumulative_trapezoid(1 / function(result.inputs["g"] @ rod(x)), x, initial=0)
    true = 1 - resistance / resistance[:, -1:]
    found = result._coefficients @ result._functions.sampled(rod._model.mesh, x[:, None])[..., 0]
    assert 0.5 < result.error / (np.linalg.norm(found - true) / np.linalg.norm(true)) < 2
    deviation = true.std(axis=0, ddof=1)
    assert np.linalg.norm(result(x)[1] - deviation) < 2 * result.std_error * np.linalg.norm(deviation)
    probe = result.probes[0]
    assert abs(probe["mean"] - true[:, 1000].mean()) < 3 * probe["truncation_error"]
    assert abs(probe["std"] - deviation[1000]) < 3 * probe["std_truncation_error"]
    assert result.converged == (function is np.exp) and (result.error < 5e-4) == corrected


@QUIET
@pytest.mark.parametrize(
    "problem",
    [
        {
            "source": "a*(x < 0.31) + sin(a*x)",
            "boundary": ["left=a^2", "right=1"],
            "coefficient": ["near=a", "1+x"],
        },
        {"source": "1", "coefficient": "exp(a*x)", "wavenumber": 2},
        {"source": "a", "boundary": "left=a", "coefficient": "1 + a*x", "p": 3},
        {"initial": "sin(pi*x)^a", "source": "sin(a*t)*x", "boundary": "left=a*t", "time": 0.1},
        {"velocity": "a*x*(1-x)", "boundary": "left=t^2", "coefficient": "a + x", "time": 0.5},
        {"load": ["0.3=a", "a/3=2"]},
    ],
    ids=["poisson", "helmholtz", "p-laplace", "heat", "wave", "loads"],
)
def test_a_sample_is_the_single_solve_of_its_inputs(rod, problem):
    lifted = {"coefficient", "boundary"} <= problem.keys()  # by the median medium, which only many modes hide
    check_samples(rod, problem, *([2e-3] if lifted else []), modes=40 if lifted else 12)


@QUIET
def test_loads_on_facets_may_be_random(built):
    basis = built("plate", 10, dirichlet="left", robin="right=2")
    check_samples(basis, {"flux": "right=exp(a*y)", "boundary": "left=cos(a*y)", "source": "a"})
    solid = built("plate", 8, operator="elasticity", young=100, poisson=0.3, dirichlet="left")
    check_samples(solid, {"pressure": "right=a*y", "source": "0, -a^2", "load": "1,1=cos(a), sin(a)"})
    result = galerkin.sample(
        solid, 50, traction="right=0, g", random="g=matern(0.5)", probe=(1, 0.5), static_correction=True
    )
    assert np.shape(result.probes[0]["std"]) == (2,) and 0 < result.error < 0.02


def check_samples(basis, problem, tolerance=1e-4, **options):
    result = galerkin.sample(basis, 1, random="a=1:2", keep=True, estimate=False, **problem, **options)
    number = repr(float(result.inputs["a"][0]))

    def fixed(given):
        if isinstance(given, list):
            return list(map(fixed, given))
        return re.sub(r"\ba\b", number, given) if isinstance(given, str) else given

    single = galerkin.solve(
        basis, estimate=False, **{key: fixed(each) for key, each in problem.items()}, **options
    )
    assert result.mean == pytest.approx(single.values, abs=tolerance * np.abs(single.values).max())


@QUIET
@pytest.mark.parametrize("tensor", ["[[a, 0.3*b*x], [0.3*b*x, 1]]", "[[exp(a*y), b], [b, 2]]"])
def test_a_tensor_may_be_random(built, tensor):
    basis, laws = built("plate", 6), {"a": "1:2", "b": "-4:4"}
    result = galerkin.sample(basis, 40, source="x", coefficient=tensor, random=laws, keep=True)
    a, b = result.inputs.values()
    wrong = b**2 > (a / 0.09 if "x]" in tensor else 2)
    assert np.array_equal(np.isnan(result.coefficients[:, 0]), wrong) and result.not_positive == wrong.sum()
    first = wrong.argmin()
    own = re.sub(r"\b[ab]\b", lambda name: f"({result.inputs[name[0]][first]})", tensor)
    single = galerkin.solve(basis, "x", coefficient=own)
    assert result.coefficients[first] == pytest.approx(
        single.coefficients, abs=3e-3 * np.abs(single.coefficients).max()
    )
    assert 0.3 < result.error / single.error < 3


def test_the_static_correction_follows_a_moving_source(rod):
    options = {"source": "exp(-((x - a) / 0.05)^2)", "random": "a=0.2:0.4", "modes": 6}
    with pytest.warns(BasisWarning, match="add --static-correction"):
        plain = galerkin.sample(rod, 10, **options)
    assert galerkin.sample(rod, 10, static_correction=True, **options).error < plain.error / 50


def test_a_field_in_boundary_values_does_not_vanish_there(channel):
    options = {"random": "g=matern(0.6, 2.5, 1)", "probe": (0, 0.5)}
    result = galerkin.sample(channel, 2000, boundary="left=g", **options)
    assert 1 < result.probes[0]["std"] < 1.5 and result.error < 1e-3


def test_a_free_domain_takes_loads_that_balance_in_each_sample(built):
    free = built("rod", 12, neumann="all")
    options = {"random": "a=1:2", "probe": 0, "static_correction": True}
    result = galerkin.sample(free, 4000, flux=["left=2", "right=-a-(2-a)"], coefficient="a", **options)
    meets(result.probes[0], np.log(2), np.sqrt(0.5 - np.log(2) ** 2))
    with pytest.raises(InputError, match="balanced"):
        galerkin.sample(free, 10, source="a", **options)


def test_coefficients_that_are_not_positive_are_reported(rod):
    options = {"source": 1, "random": "a=normal(0, 1)", "keep": True, "probe": 0.5, "estimate": False}
    with pytest.warns(BasisWarning, match="have a --coefficient that is not positive.*with a = -") as caught:
        result = galerkin.sample(rod, 3000, coefficient="2 + a*x", **options)
    wrong = result.inputs["a"] <= -2
    assert result.failed == result.not_positive == wrong.sum() > 0
    assert f"The first is number {wrong.argmax()}," in str(caught[0].message)
    assert np.array_equal(np.isnan(result.coefficients).any(axis=1), wrong)
    assert result.probes[0]["mean"] == pytest.approx((result.coefficients[~wrong] @ rod(0.5)).mean())
    with pytest.warns(BasisWarning, match="no finite solution"):
        result = galerkin.sample(rod, 3000, **options | {"source": "sqrt(2 + a)"})
    assert (result.failed, result.not_positive) == (wrong.sum(), 0)


def test_a_resonance_among_the_samples_is_warned_of(rod):
    with pytest.warns(BasisWarning, match="through resonance"):
        galerkin.sample(rod, 10, source=1, wavenumber=4, coefficient="c", random="c=1:2", estimate=False)


def test_workers_and_longer_runs_give_the_same_samples(channel):
    options = {**MEDIUM, "keep": True, "estimate": False, "seed": 4, "probe": (0.5, 0.5)}
    here, there = (galerkin.sample(channel, 9000, workers=workers, **options) for workers in (None, 2))
    assert np.array_equal(here.coefficients, there.coefficients) and here.probes == there.probes
    assert galerkin.sample(channel, 70, **options).coefficients == pytest.approx(
        here.coefficients[:70], abs=1e-13
    )


def test_memory_does_not_grow_with_the_samples(built, monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 1)
    basis, peaks = built("plate", 6), []
    for samples in (200_000, 1_000_000):
        tracemalloc.start()
        galerkin.sample(basis, samples, source="a", random="a=0:1", estimate=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 2e6


def test_an_interrupted_run_resumes_and_its_store_holds_every_sample(channel, tmp_path, monkeypatch):
    options, perform = {**MEDIUM, "keep": True, "estimate": False}, tasks.perform

    def interrupted(experiment, task):
        if task.chunk == tasks.AHEAD:
            raise KeyboardInterrupt
        return perform(experiment, task)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("dask.system.CPU_COUNT", 1)
        patch.setattr(tasks, "perform", interrupted)
        galerkin.sample(channel, 20_000, output=tmp_path / "r.zarr", **options)
    with pytest.raises(StoreError, match="unfinished run with another"):
        galerkin.sample(channel, 20_000, output=tmp_path / "r.zarr", **options | {"coefficient": "exp(2*g)"})
    with pytest.warns(BasisWarning, match="Resuming"):
        galerkin.sample(channel, 20_000, output=tmp_path / "r.zarr", **options)
    fresh, stored = galerkin.sample(channel, 20_000, **options), xarray.open_zarr(tmp_path / "r.zarr")
    assert np.array_equal(stored["std"], fresh.std)
    assert np.array_equal(xarray.open_zarr(tmp_path / "r.zarr", group="inputs").g, fresh.inputs["g"])
    means = [stored[name].values.mean(axis=0) for name in ("coefficients", "extra_coefficients")]
    assert means[0] @ channel.values + means[1] @ stored.extra_values.values == pytest.approx(
        fresh.mean, abs=1e-9
    )


def test_the_command_loads_neither_torch_nor_gmsh(built, tmp_path):
    (basis := built("rod", 4, method="block")).save(tmp_path / "b.zarr")
    arguments = ["solve", str(tmp_path / "b.zarr"), "--samples", "2000", "--random", "a=1:3", "--json"]
    arguments += ["--random", "g=matern(1, 2.5, 0)", "--source", "a * pi^2 * sin(pi*x) + g", "--probe", "0.5"]
    arguments += ["--plot", str(tmp_path / "u.png"), "--export", str(tmp_path / "u.vtu")]
    script = "import sys; from galerkin.cli import main; main(sys.argv[1:])\n"
    script += "assert not {'torch', 'gmsh'} & {*sys.modules}"
    found = json.loads(
        subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, check=True).stdout
    )
    meets(found["probes"][0], 2, np.sqrt(1 / 3))
    assert found["probes"][0]["quantiles"]["0.25"] == pytest.approx(1.5, abs=0.06)
    assert found["modes"] == len(basis) and found["converged"]
    assert meshio.read(tmp_path / "u.vtu").point_data["std"].max() == pytest.approx(
        found["probes"][0]["std"], rel=1e-3
    )


def test_the_command_reports_a_missed_tolerance(stored, capsys):
    arguments = [
        "solve",
        stored,
        "--samples",
        "50",
        "--random",
        "a=0:1",
        "--source",
        "a*exp(x)",
        "--probe",
        "0,0.5",
    ]
    assert cli.main([*arguments, "--tol", "1e-4"]) == 3
    printed = capsys.readouterr()
    assert (
        "More samples will not reduce it" in printed.err and "sampling error  truncation error" in printed.out
    )
    assert cli.main([*arguments, "--keep"]) == 2


@pytest.mark.parametrize(
    "text", ["(a + x) * (b - 2*y) / (1 + x)", "x / (a + b) - exp(a*x) / b", "where(x < 0.5, a, -b*y) + 3"]
)
def test_separated_terms_add_up(text):
    values = dict(zip("abxy", np.random.default_rng(0).random((4, 20)), strict=True))
    terms = [
        (Expression(random), Expression(sure))
        for random, sure in separate(Expression(text), {"a", "b"}).items()
    ]
    assert sum(random(values) * sure(values) for random, sure in terms) == pytest.approx(
        Expression(text)(values)
    )
    assert all(sure.names <= {"x", "y"} for _, sure in terms)
    assert not is_positive(Expression(text).program)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": "a=2:1"}, "LO below HI"),
        ({"random": "a=3"}, "no law"),
        ({"random": "a=gamma(1, 2)"}, "unknown law"),
        ({"random": "a=normal(1)"}, r"Write normal\(mean, std\)"),
        ({"random": "a=normal(1, 2, 3)"}, r"Write normal\(mean, std\)"),
        ({"random": "a=normal(1, -1)"}, "std -1"),
        ({"random": "a=matern(0)"}, "positive length"),
        ({"random": ["a=0:1", "b=0:1"]}, "No expression uses --random b"),
        ({"random": ["a=0:1", "x=0:1"]}, "coordinate"),
        ({"random": {}}, "names no input"),
        ({"source": "a*b"}, "Unknown name 'b'"),
        ({"source": "a*t"}, "cannot depend on t"),
        ({"source": "sin(a*t)"}, "cannot depend on t"),
        ({"source": "a, a"}, "component"),
        ({"source": None, "coefficient": "1 + a"}, "nothing to solve"),
        ({"coefficient": "a - 1"}, "median"),
        ({"family": "bumps"}, "manufactured"),
        ({"random": None}, "add --random"),
        ({"tol": 0.1, "estimate": False}, "--no-estimate"),
    ],
)
def test_bad_input_is_refused_by_name(rod, options, message):
    with pytest.raises(InputError, match=message):
        galerkin.sample(rod, 10, **{"source": "a", "random": "a=0:1"} | options)
