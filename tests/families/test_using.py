"""What is done with a family once it is built, from Python and from the command."""

import json
import shutil
import subprocess
import sys

import meshio
import numpy as np
import pytest
import xarray

import basisgen
import galerkin
from basisgen.cli import main
from basisgen.families.interpolated.fitting import Fitter
from basisgen.store import checkpoint
from pipelines import spectra


@pytest.fixture(scope="module")
def store(annuli, tmp_path_factory):
    path = tmp_path_factory.mktemp("annuli") / "basis.zarr"
    annuli.save(path)
    return path


@pytest.fixture
def run(capsys):
    def run(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run


def rod(domains, **options):
    return basisgen.build(domains / "interval.geo", modes=2, coefficient="c", **{"param": "c=1:3", **options})


def test_a_store_gives_the_same_family(annuli, store):
    loaded, radii = basisgen.load(store), np.linspace(0.25, 0.5, 6).reshape(2, 3)
    assert loaded.parameters == {"a": (0.25, 0.5)}
    assert loaded.eigenvalues_at(a=radii).shape == (2, 3, 9)
    assert np.array_equal(loaded.eigenvalues_at(a=radii), annuli.eigenvalues_at(a=radii))
    assert xarray.open_zarr(store).eigenvalues.values == pytest.approx(spectra.annulus(0.375, 9), rel=1e-4)


def test_a_member_needs_no_geometry_file(domains, tmp_path, run, true_errors):
    source = shutil.copy(domains / "rectangle.geo", tmp_path)
    assert run("build", source, "--modes=3", "--param", "w=1:2", "-o", tmp_path / "family.zarr")[0] == 0
    (tmp_path / "rectangle.geo").unlink()
    assert run("eval", tmp_path / "family.zarr", "--at", "w=1.3", "-o", tmp_path / "one.zarr")[0] == 0
    basis = basisgen.load(tmp_path / "one.zarr")
    assert (true_errors(basis, spectra.box([1.3, 1], 3)) <= np.minimum(10 * basis.errors, 1e-4)).all()
    assert basis([[0.65, 0.5]])[0, 0] == pytest.approx(2 / np.sqrt(1.3), rel=1e-2)
    assert np.isnan(basis([[1.35, 0.5]])).all()
    solution = galerkin.solve(basis, source="sin(pi*x/1.3) * sin(pi*y)")
    assert solution.coefficients[0] == pytest.approx(np.sqrt(1.3) / 2 / basis.eigenvalues[0], rel=1e-3)
    assert run("export", tmp_path / "family.zarr", "--at", "w=1.2", "-o", tmp_path / "modes.vtu")[0] == 0
    assert meshio.read(tmp_path / "modes.vtu").points[:, 0].max() == pytest.approx(1.2)


def test_statistics_match_the_closed_form(domains):
    family = rod(domains)
    statistics, unit = family.stats(4096), spectra.box([1], 2)
    assert statistics.mean == pytest.approx(2 * unit, rel=2e-4)
    assert statistics.std == pytest.approx(unit / np.sqrt(3), rel=2e-4)
    assert statistics.quantiles[0.95] == pytest.approx(2.9 * unit, rel=1e-3)
    assert np.array_equal(family.stats(50, seed=1).eigenvalues, family.stats(50, seed=1).eigenvalues)
    assert not np.array_equal(family.stats(50, seed=1).eigenvalues, family.stats(50, seed=2).eigenvalues)


def test_statistics_of_a_list(domains):
    statistics = rod(domains, param={"c": [1, 2, 6]}).stats()
    assert statistics.mean == pytest.approx(3 * spectra.box([1], 2), rel=1e-3)
    assert set(statistics.values["c"]) == {1, 2, 6}


def test_eval_and_stats_load_neither_torch_nor_gmsh(store):
    script = (
        "import sys; from basisgen.cli import main\n"
        "assert not main(['eval', sys.argv[1], '--at', 'a=0.3', '--json'])\n"
        "assert not main(['stats', sys.argv[1], '--samples', '100'])\n"
        "assert not main(['info', sys.argv[1]])\n"
        "assert not {'torch', 'gmsh'} & set(sys.modules)"
    )
    output = subprocess.run([sys.executable, "-c", script, store], capture_output=True, text=True, check=True)
    found = json.JSONDecoder().raw_decode(output.stdout)[0]
    assert found["eigenvalues"] == pytest.approx(spectra.annulus(0.3, 9), rel=1e-4)


def test_stats_prints_and_draws(store, run, tmp_path):
    status, output, _ = run("stats", store, "--samples=256", "--plot", tmp_path / "curves.png", "--json")
    summary = json.loads(output)
    assert (status, summary["samples"], len(summary["mean"]), len(summary["std"])) == (0, 256, 9, 9)
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_the_spectrum_is_drawn_against_the_parameter(annuli):
    radii, values = basisgen.plot(annuli, kind="spectrum", modes=2).axes[0].lines[0].get_data()
    assert (radii[0], values[0]) == pytest.approx((0.25, spectra.annulus(0.25, 1)[0]), rel=1e-4)


def test_verify_finds_a_wrong_spectrum(domains):
    family = rod(domains)
    assert basisgen.verify(family).ok
    family._spectra[0].stiffness[:] *= 1.01
    assert "the family's eigenvalue" in basisgen.verify(family).faults[0].lower()


def test_the_seed_fixes_the_family(domains):
    first, again, other = (rod(domains, seed=s)._spectra[0].network.arrays["layer_0"] for s in (3, 3, 4))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_an_interrupted_build_resumes_without_training_again(domains, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    sine = {"settings": {"envelopes": 2}}
    whole = rod(domains, **sine)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Fitter, "_check", interrupt)
        rod(domains, checkpoint=tmp_path / "state", **sine)
    monkeypatch.setattr("basisgen.families.interpolated.methods.block.train", None)
    with pytest.warns(basisgen.BasisWarning, match="Resuming"):
        resumed = rod(domains, checkpoint=tmp_path / "state", **sine)
    assert resumed.eigenvalues_at(c=1.7) == pytest.approx(whole.eigenvalues_at(c=1.7), rel=1e-12)
    assert np.array_equal(resumed.history["loss"], whole.history["loss"])


@pytest.mark.parametrize(
    ("at", "cause"),
    [
        (["a=0.6"], "a = 0.6 is outside the range"),
        (["a=nan"], "finite number"),
        (["b=0.3"], "no parameter 'b'"),
        ([], "No value was given for a"),
    ],
)
def test_eval_refuses(store, run, at, cause):
    status, output, errors = run("eval", store, *[f"--at={value}" for value in at])
    assert (status, output) == (2, "")
    assert cause in errors


def test_a_value_off_the_list_is_refused(domains):
    with pytest.raises(basisgen.InputError, match=r"c = 1\.5 is not on the list"):
        rod(domains, param="c=1,2").eigenvalues_at(c=[1, 1.5])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"param": "c=3:1"}, "runs downward"),
        ({"param": "c=2"}, "use --set"),
        ({"param": {"c": (1, 2, 3)}}, "two ends"),
        ({"param": "c=1:inf"}, "finite number"),
        ({"param": "q=1:2"}, "variable 'q'"),
        ({"param": "x=1:2", "density": "1 + x"}, "coordinate"),
        ({"param": [f"c{number}=1:2" for number in range(21)]}, "limit of 20"),
        ({"param": "c=-1:3"}, "At c = -.*--coefficient"),
        ({"set": "c=2"}, "both --set and --param"),
        ({"p": 3}, "not with --p"),
        ({"method": "separable"}, "no method"),
        ({"envelope": "x*(c-x)"}, "At c = .*must vanish"),
    ],
)
def test_build_refuses(domains, options, cause):
    with pytest.raises(basisgen.InputError, match=cause):
        rod(domains, **options)


@pytest.mark.parametrize("values", ["c=0.5:1.1", "c=0.5,1.1"])
def test_a_change_of_topology_names_the_value(geo, values):
    plate = geo(
        'SetFactory("OpenCASCADE");\nc = 0.5;\nRectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {c, 0.5, 0, 0.15};\n'
        "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"
    )
    with pytest.raises(basisgen.InputError, match=r"At c = (0\.[89]|1).*topology"):
        basisgen.build(plate, param=values)


def test_an_eigenvalue_near_zero_spoils_no_other_and_is_warned_of(geo, run, tmp_path):
    path = geo("Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};")
    family = basisgen.build(path, modes=2, potential="b", param="b=-20:0", method="fem")
    member = family.at(b=-9.8696)
    assert member.eigenvalues[1] == pytest.approx(4 * np.pi**2 - 9.8696, rel=1e-7)
    assert member.errors[1] < 1e-6
    family.save(tmp_path / "family.zarr")
    _, printed, said = run("eval", tmp_path / "family.zarr", "--at", "b=-9.8696", "--json")
    assert not json.loads(printed)["converged"]
    assert "eigenvalue 1" in said
