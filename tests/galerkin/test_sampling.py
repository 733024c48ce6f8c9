import tracemalloc

import numpy as np
import pytest
import xarray
from numpy import pi

import basisgen
import galerkin
from basisgen import BasisWarning, InputError, StoreError
from galerkin.equations import equation_for, newton
from galerkin.manufactured import Stage, family_for
from galerkin.studies import experiments, tasks
from galerkin.studies.tally import Tally

PAPER = "y*(1 - x^2 - y^2)"
SOLID = {"operator": "elasticity", "young": "2.5", "poisson": "0"}
OWN = {"solution": "y*(1 - x^2 - y^2)*sin(a*x + b)", "param": ["a=1:4", "b=0,1"]}


@pytest.mark.parametrize(
    ("built_with", "modes", "envelope", "exact"),  # from the exact Bessel modes
    [
        (15, 9, PAPER, 2.561e-2),
        (15, 15, PAPER, 6.858e-3),
        (100, 100, PAPER, 7.679e-5),
        (15, 15, None, 5.319e-3),
    ],
)
def test_the_semicircle_gives_the_errors_of_its_exact_modes(built, built_with, modes, envelope, exact):
    result = galerkin.sample(built("semicircle", built_with), 200_000, modes=modes, envelope=envelope)
    assert result.mean == pytest.approx(exact, rel=0.005)


KINDS = {
    "a line": ("rod", 40, {}),
    "a free line": ("rod", 40, {"neumann": "all"}),
    "materials": ("rod", 40, {"coefficient": "1 + 9*(x > 0.4)", "density": "1 + x", "potential": "-30*x"}),
    "separate pieces, one free": ("pair", 20, {"dirichlet": "left"}),
    "a tilted plane": ("tilted", 20, {}),
    "a closed curve": ("ring", 5, {}),
    "a closed surface": ("sphere", 9, {"tol": 1e-4}),
    "a solid": ("cube", 11, {"tol": 1e-3}),
    "a vector field": ("plate", 12, {"operator": "vector-laplace"}),
    "a clamped plate": ("plate", 30, {**SOLID, "dirichlet": "left", "tol": 1e-4}),
    "a free plate": ("plate", 30, {**SOLID, "neumann": "all", "tol": 1e-4}),
}


@pytest.mark.filterwarnings("ignore:ring.geo has a closed curve")
@pytest.mark.parametrize("family", ["polynomial", "bumps", "coefficient"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_error_falls_as_modes_are_added_on_every_kind_of_basis(built, kind, family):
    shape, modes, options = KINDS[kind]
    basis = built(shape, modes, **options)
    few, many = (
        galerkin.sample(basis, 32, family=family, modes=count) for count in (max(modes // 5, 2), modes)
    )
    assert few.failed == many.failed == 0
    assert 0 < many.mean < 0.5 * few.mean


def test_a_p_harmonic_basis_has_its_stiffness_assembled(built):
    basis = built("rod", 4, method="block", p=3, tol=1e-2)
    slopes, x = basis.gradients[..., 0], basis.points[:, 0]
    stiffness = slopes * basis.weights @ slopes.T
    assert abs(stiffness[0, 2]) > 0.01 * stiffness[0, 0]
    found = np.linalg.solve(stiffness, basis.values @ (2 * basis.weights)) @ basis.values
    expected = basis.weights @ (found - x * (1 - x)) ** 2 * 30
    assert galerkin.sample(basis, 1, solution="x*(1 - x)").mean == pytest.approx(expected, rel=1e-3)
    assert galerkin.sample(basis, 16, pde="p-laplace").settings["p"] == 3


def test_a_solution_that_the_quadrature_cannot_follow_warns(built):
    with pytest.warns(BasisWarning, match="varies too quickly"):
        galerkin.sample(built("rod", 40), 4, solution="sin(a*x)", param="a=900:1000", envelope="x*(1 - x)")


def test_a_closed_surface_holds_its_cubics_in_sixteen_modes(built):
    assert galerkin.sample(built("sphere", 16, tol=1e-4), 100).mean < 1e-6


def test_the_default_family_means_the_same_in_any_units(built):
    unit, tiny = (galerkin.sample(built(shape, 30), 100) for shape in ("plate", "tiny"))
    assert tiny.errors == pytest.approx(unit.errors, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"wavenumber": 4}])
def test_a_solution_with_random_symbols_has_its_closed_form_error(built, options):
    own = {"solution": "sin(pi*x) + a*sin(5*pi*x)", "param": {"a": [0.5, 2]}, "modes": 3}
    errors = galerkin.sample(built("rod", 40), 200, **own, **options).errors
    assert set(errors.round(7)) == {0.2, 0.8}  # a² / (1 + a²)


def test_a_range_is_uniform(built):
    result = galerkin.sample(
        built("rod", 40), 5000, solution="sin(pi*x) + a*sin(5*pi*x)", param="a=0:1", modes=3
    )
    assert abs(result.mean - (1 - pi / 4)) < 3 * result.standard_error


@pytest.mark.parametrize("family", ["polynomial", "bumps", "coefficient"])
def test_newton_at_p_2_agrees_with_the_linear_shortcuts(built, family):
    basis = built("pair", 20, dirichlet="left")
    linear, nonlinear = (galerkin.sample(basis, 16, family=family, p=p) for p in (None, 2))
    assert nonlinear.errors == pytest.approx(linear.errors, rel=1e-6)


@pytest.mark.parametrize("p", [1.3, 3, 6])
def test_newton_recovers_a_solution_that_the_modes_hold(built, p):
    own = {"solution": "sin(pi*x) + a*sin(2*pi*x)", "param": "a=-1:1", "modes": 6}
    assert galerkin.sample(built("rod", 40), 32, p=p, **own).errors.max() < 1e-13


def test_newton_needs_no_table(semicircle, monkeypatch):
    expected = galerkin.sample(semicircle, 8, p=3).errors
    monkeypatch.setattr(newton, "TABLE", 0)
    assert galerkin.sample(semicircle, 8, p=3).errors == pytest.approx(expected, rel=1e-8)


def test_the_bumps_have_the_gradients_of_their_values(built):
    basis = built("rod", 40)
    equation = equation_for(basis, None, None)
    family = family_for("bumps", Stage(basis._model, equation.problem, None), None, ())
    values, gradients = family.solutions(np.random.default_rng(0).random((5, family.draws)))
    x, weights = basis.points[:, 0], basis.weights
    assert gradients[:, 0, 0] @ (weights * np.exp(x)) == pytest.approx(-values[:, 0] @ (weights * np.exp(x)))


def test_the_random_coefficient_is_positive_and_varies(semicircle):
    family = family_for("coefficient", Stage(semicircle._model, semicircle._model.problem, None), None, ())
    logs = np.log(family.factors(np.random.default_rng(0).random((300, family.draws))))
    assert 0.5 < logs.std(axis=0).mean() < 0.7
    assert logs.std(axis=1).mean() > 0.3


def test_the_static_correction_serves_the_samples_too(semicircle):
    plain, corrected = (galerkin.sample(semicircle, 100, static_correction=on) for on in (False, True))
    assert corrected.mean < plain.mean / 100


def test_the_seed_alone_decides_each_sample(semicircle):
    short, long, other = (
        galerkin.sample(semicircle, n, family="bumps", seed=s) for n, s in ((600, 1), (1100, 1), (600, 2))
    )
    assert long.errors[:600] == pytest.approx(short.errors, rel=1e-12)
    assert len({*long.errors, *other.errors}) == 1700


def test_streamed_statistics_match_those_of_the_errors(semicircle, tmp_path):
    result = galerkin.sample(semicircle, 1_300_000, output=tmp_path / "r.zarr")
    data = xarray.open_zarr(tmp_path / "r.zarr")
    errors = data.errors.values
    assert len(errors) == result.samples == 1_300_000 > len(result.errors)
    assert [result.mean, result.std] == pytest.approx([errors.mean(), errors.std(ddof=1)], rel=1e-12)
    assert list(result.quantiles.values()) == pytest.approx(
        np.quantile(errors, list(result.quantiles)), rel=1e-3
    )
    assert data.attrs["mean"] == result.mean
    assert result.by_modes[15] == pytest.approx(errors[:10_000].mean())
    assert [path.name for path in tmp_path.iterdir()] == ["r.zarr"]


def test_memory_does_not_grow_with_the_samples(semicircle, monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 1)
    peaks = []
    for samples in (1_400_000, 7_000_000):
        tracemalloc.start()
        galerkin.sample(semicircle, samples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 2e6


def test_tallies_merge_through_failures_and_zeros():
    errors = np.array([np.nan, np.nan, 0, 1e-3, np.nan, 4.0])
    total = Tally() + Tally.of(errors[:2]) + Tally.of(errors[2:4]) + Tally.of(errors[4:])
    assert (total.count, total.failed, total.bins.sum()) == (3, 3, 3)
    assert [total.mean, total.spread / 3] == pytest.approx([np.nanmean(errors), np.nanvar(errors)])


def test_samples_that_fail_are_counted_and_reported(semicircle, monkeypatch, tmp_path):
    monkeypatch.setattr(newton, "STEPS", 5)
    with pytest.warns(BasisWarning, match="of 64 samples failed to converge"):
        result = galerkin.sample(semicircle, 64, p=3)
    assert 0 < result.failed == np.isnan(result.errors).sum() < result.samples == 64
    assert result.mean == pytest.approx(np.nanmean(result.errors))
    monkeypatch.setattr(newton, "STEPS", 1)
    with pytest.warns(BasisWarning, match="8 of 8"):
        result = galerkin.sample(semicircle, 8, p=3, output=tmp_path / "r.zarr")
    assert np.isnan(result.mean)
    assert "8 failed" in result.plot().axes[0].get_title()


class TestResuming:
    SAMPLES, OPTIONS = 20 * experiments.Pointwise.chunk, {"family": "bumps"}

    @pytest.fixture
    def run(self, built, tmp_path, monkeypatch):
        """Runs the study, up to an interruption at a chunk, and gives the chunks that were computed."""
        perform = tasks.perform
        monkeypatch.setattr("dask.system.CPU_COUNT", 1)

        def run(stop=None, **options):
            chunks = []

            def watched(experiment, task):
                if task.chunk == stop:
                    raise KeyboardInterrupt
                chunks.append(task.chunk)
                return perform(experiment, task)

            monkeypatch.setattr(tasks, "perform", watched)
            options = {"output": tmp_path / "r.zarr", **self.OPTIONS, **options}
            return galerkin.sample(built("rod", 40), self.SAMPLES, **options), sorted(chunks)

        with pytest.raises(KeyboardInterrupt):
            run(stop=12)
        return run

    def test_only_the_missing_chunks_are_computed(self, run, tmp_path):
        with pytest.warns(BasisWarning, match="Resuming after the 6,144 samples"):
            resumed, chunks = run()
        assert chunks == list(range(12, 20))
        fresh, _ = run(output=None)
        assert (resumed.mean, resumed.std) == (fresh.mean, fresh.std)
        assert np.array_equal(xarray.open_zarr(tmp_path / "r.zarr").errors, fresh.errors)
        with pytest.warns(BasisWarning, match="holds this run already"):
            again, chunks = run()
        assert (again.mean, chunks) == (fresh.mean, [])
        with pytest.raises(StoreError, match="--force"):
            run(seed=1)

    def test_a_damaged_chunk_is_computed_again(self, run, tmp_path):
        content = bytearray((tmp_path / "r.zarr.partial").read_bytes())
        content[-5000] ^= 1
        (tmp_path / "r.zarr.partial").write_bytes(content)
        with pytest.warns(BasisWarning, match="Resuming"):
            resumed, chunks = run()
        assert chunks[0] == 10
        assert np.array_equal(resumed.errors, run(output=None)[0].errors)

    def test_another_run_neither_uses_nor_destroys_them(self, run, tmp_path):
        with pytest.raises(StoreError, match="unfinished run with another"):
            run(seed=1)
        assert run(seed=1, force=True)[1] == list(range(20))
        (tmp_path / "r.zarr.partial").write_text("notes")
        with pytest.raises(StoreError, match="in the way"):
            run(force=True)
        assert (tmp_path / "r.zarr.partial").read_text() == "notes"


def test_results_never_replace_a_basis(stored):
    with pytest.raises(StoreError, match="never replaced"):
        galerkin.sample(stored, 10, output=stored, force=True)
    assert len(basisgen.load(stored)) == 15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 0}, "at least 1"),
        ({"samples": 1e30}, "limit"),
        ({"seed": -1}, "--seed"),
        ({"pde": "heat"}, "steady"),
        ({"family": "noise"}, "Choose from polynomial"),
        ({"envelope": "y"}, "must vanish on the fixed boundary"),
        ({"solution": "a*y", "param": "a=0:1"}, "must vanish on the fixed boundary"),
        ({"solution": "0"}, "zero all over"),
        ({"solution": f"{PAPER}*a"}, "Unknown name 'a'"),
        ({"solution": PAPER, "param": "a=0:1"}, "not a symbol"),
        ({"solution": f"{PAPER}*sqrt(a)", "param": "a=-1:1"}, "not finite"),
        ({"solution": f"{PAPER}*a", "param": "a=2:1"}, "runs downward"),
        ({"param": "a=0:1"}, "--solution"),
        ({**OWN, "family": "bumps"}, "Leave out --family"),
        ({"workers": 0}, "at least 1"),
        ({"workers": 10**7}, "memory"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "Give one"),
    ],
)
def test_bad_input_is_refused_by_name(semicircle, options, message):
    with pytest.raises(InputError, match=message):
        galerkin.sample(semicircle, **options)
