"""Derivatives, sensitivities and tuning, on a rectangle: λ = c π² (m²/w² + n²/h²)."""

import json

import numpy as np
import pytest
import torch

import basisgen
from basisgen import BasisWarning, InputError
from basisgen.cli import main
from pipelines import spectra

SHAPE = 'SetFactory("OpenCASCADE"); w = 1; h = 1; Rectangle(1) = {0, 0, 0, w, h};'


@pytest.fixture(scope="module")
def rectangles(geo):
    return basisgen.build(geo(SHAPE), modes=4, param={"w": (1, 2), "h": (0.7, 1.2)})


@pytest.fixture(scope="module")
def store(rectangles, tmp_path_factory):
    rectangles.save(path := tmp_path_factory.mktemp("rectangles") / "basis.zarr")
    return str(path)


def slopes(w, h):
    waves = np.array([(m, n) for m in range(1, 6) for n in range(1, 6)]) ** 2 * np.pi**2
    return -2 * waves[np.argsort(waves @ [w**-2, h**-2])[:4]] / [w**3, h**3]


def test_derivatives_meet_the_closed_form_inside_and_at_the_ends(rectangles):
    widths, heights = np.array([[1.3], [2], [1]]), np.array([0.7, 0.93, 1.2])
    exact = [[slopes(w, h) for h in heights] for w in widths[:, 0]]
    np.testing.assert_allclose(rectangles.derivatives_at(w=widths, h=heights), exact, rtol=1e-3)


def test_where_modes_cross_both_have_the_mean_slope(rectangles):
    np.testing.assert_allclose(
        rectangles.derivatives_at(w=1.1, h=1.1)[1:3], -5 * np.pi**2 / 1.1**3, rtol=1e-2
    )


def test_derivatives_of_an_interpolated_family_and_of_a_list(domains):
    options = {"param": {"a": (1, 9), "d": [1, 2]}, "settings": {"envelopes": 2}, "tol": 1e-5}
    family = basisgen.build(domains / "interval.geo", modes=2, coefficient="a^2", density="d", **options)
    found = family.derivatives_at(a=[1, 4, 9], d=2)
    np.testing.assert_allclose(found[..., 0], np.outer([1, 4, 9], spectra.box([1], 2)), rtol=1e-3)
    assert np.isnan(found[..., 1]).all()
    assert basisgen.tune(family, target={1: 0.6 * np.pi**2}).parameters == pytest.approx(
        {"a": 1.2**0.5, "d": 2}, rel=1e-4
    )


def test_the_module_is_differentiable_and_follows_its_input(rectangles):
    module, points = rectangles.to_torch(), torch.tensor([[[1.3, 0.9], [1.8, 1.0]]], dtype=torch.float64)
    assert np.array_equal(module(points), rectangles.eigenvalues_at(w=[[1.3, 1.8]], h=[[0.9, 1.0]]))
    assert torch.autograd.gradcheck(module, points.requires_grad_())
    assert module(torch.tensor([2, 1.2])).dtype == torch.float32
    with pytest.raises(InputError, match="must hold w, h"):
        module(torch.ones(3))


def test_sobol_indices_meet_the_closed_form(rectangles):
    variances = [np.var(np.linspace(*ends, 100_001) ** -2) for ends in rectangles.parameters.values()]
    found = rectangles.stats().sensitivity
    assert found.shape == (4, 2) and found[0] == pytest.approx(variances / np.sum(variances), abs=5e-3)


def test_tune_recovers_the_sides_from_two_eigenvalues(rectangles):
    exact = spectra.box([1.62, 0.87], 4)
    design = basisgen.tune(rectangles, target={1: exact[0], 2: exact[1]})
    assert design.met and design.parameters == pytest.approx({"w": 1.62, "h": 0.87}, rel=1e-3)
    true = spectra.box([*design.parameters.values()], 4)
    assert design.basis.method == "fem" and design.eigenvalues == pytest.approx(true, rel=2e-4)


def test_an_optimum_on_a_crossing(rectangles):
    """With λ₁ given, λ₂ is largest for the square, where it meets λ₃."""
    design = basisgen.tune(rectangles, target={1: 2 * np.pi**2 / 1.1**2}, maximise=2)
    assert design.met and design.parameters == pytest.approx({"w": 1.1, "h": 1.1}, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "sides"),
    [
        ({"minimise": 1}, (2, 1.2)),
        ({"maximise": 2, "minimise": 1, "at": "h=1.15"}, (1.15, 1.15)),
        ({"ratio": {(2, 1): np.sqrt(25 / 13)}, "target_hertz": f"1={np.sqrt(13) / 6}"}, (1.5, 1)),
    ],
)
def test_other_wishes(rectangles, options, sides):
    assert [*basisgen.tune(rectangles, **options).parameters.values()] == pytest.approx(sides, rel=2e-3)


def test_a_target_out_of_reach_gives_the_nearest_design(rectangles):
    with pytest.warns(BasisWarning, match="nearest misses --target 1=5 .*wider range for w, h"):
        design = basisgen.tune(rectangles, target="1=5")
    assert not design.met and design.parameters == pytest.approx({"w": 2, "h": 1.2}, rel=1e-4)


def test_the_commands(store, tmp_path, capsys):
    def run(*arguments):
        return main([*arguments, "--json"]), json.loads(capsys.readouterr().out)

    outputs = "-o", str(tmp_path / "tuned.zarr"), "--plot", str(tmp_path / "tuned.png")
    status, found = run("tune", store, "--target", "1=20", *outputs)
    assert (status, found["met"]) == (0, True) and found["eigenvalues"][0] == pytest.approx(20, rel=1e-3)
    assert basisgen.load(outputs[1]).eigenvalues.tolist() == found["eigenvalues"]
    status, found = run("tune", store, "--target", "1=500")
    assert (status, found["met"]) == (3, False) and found["parameters"] == pytest.approx({"w": 1, "h": 0.7})
    found = run("eval", store, "--at", "w=1.3,h=0.9")[1]
    np.testing.assert_allclose(found["derivatives"], slopes(1.3, 0.9), rtol=1e-3)
    assert np.shape(run("stats", store, "--plot", outputs[3])[1]["sensitivity"]) == (4, 2)
    for line in ["eval", store, "--at", "w=1.3,h=0.9"], ["stats", store], ["tune", store, "--maximise", "1"]:
        assert main(line) == 0 and "mode" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "nothing to tune"),
        ({"target": "5=1"}, "family has 4"),
        ({"target": "0=1"}, "at least 1"),
        ({"ratio": "2=4"}, "K/J=R"),
        ({"ratio": "2/2=4"}, "twice"),
        ({"target": "1=20", "target_hertz": "1=1"}, "target already"),
        ({"target_hertz": "1=-1"}, "positive"),
        ({"maximise": 1, "at": "w=5"}, "outside the range"),
    ],
)
def test_refusals(rectangles, options, cause):
    with pytest.raises(InputError, match=cause):
        basisgen.tune(rectangles, **options)


LINE = "Point(1) = {0, 0, 0}; Point(2) = {L, 0, 0}; Line(1) = {1, 2};"


def test_tune_keeps_the_shape_of_a_script_whose_other_files_have_changed(tmp_path):
    (part := tmp_path / "part.geo").write_text("L = 2 * w;\n")
    (path := tmp_path / "line.geo").write_text(f'w = 1;\nInclude "{part.as_posix()}";\n{LINE}\n')
    family = basisgen.build(path, modes=1, param="w=1:2", method="fem")
    part.write_text("L = 2.1 * w;\n")
    assert basisgen.tune(family, target={1: 1}).parameters["w"] == pytest.approx(np.pi / 2, rel=1e-4)


def test_tune_tries_every_combination_of_listed_values(domains, monkeypatch):
    monkeypatch.setattr("basisgen.post.tuning.CANDIDATES", 2)
    family = basisgen.build(
        domains / "interval.geo", modes=1, coefficient="c", param="c=1,2,3,4,5", method="fem"
    )
    assert all(basisgen.tune(family, target={1: c * np.pi**2}).met for c in range(1, 6))


@pytest.mark.filterwarnings("error")
def test_a_range_that_ends_at_zero_is_tuned_without_warnings(domains):
    family = basisgen.build(domains / "interval.geo", modes=1, potential="a", param="a=-30:0", method="fem")
    assert family.derivatives_at(a=[-30, -3, 0]) == pytest.approx(1, rel=1e-5)
    assert basisgen.tune(family, target={1: 0}).parameters["a"] == pytest.approx(-(np.pi**2), rel=1e-4)
    assert basisgen.tune(family, target={1: 5}, tol=1e-9).met
