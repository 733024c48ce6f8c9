"""The damped response, against the series and closed forms of a rod."""

import json

import numpy as np
import pytest

import basisgen
import galerkin
from basisgen import BasisWarning, InputError
from galerkin import cli

ROD = {"operator": "elasticity", "young": 8.0, "density": 2.0}  # waves travel at 2
END = {"traction": {"right": 1}, "probe": [1, 0.3]}


@pytest.fixture
def rod(built):
    return built("rod", 12, dirichlet="left", **ROD)


def series(x, hertz, damping):
    """Under a unit force at the end: displacement and stress, as the static ones plus what motion adds."""
    k, omega = (np.arange(20_000)[:, None] + 0.5) * np.pi, 2 * np.pi * hertz
    added = np.sin(k) * (1 / (4 * k**2 - omega**2 + 4j * damping * k * omega) - 1 / (4 * k**2))
    return x / 8 + (added * np.sin(k * x)).sum(axis=0), 1 + 8 * (added * k * np.cos(k * x)).sum(axis=0)


def test_a_rod_meets_its_series(rod):
    r = galerkin.response(rod, hertz=(0, 4), steps=81, damping=0.02, **END)
    exact, stress = np.stack([series(x, r.hertz, 0.02) for x in (1, 0.3)], axis=1)
    assert np.abs(r.amplitude * np.exp(1j * r.phase) - exact).max() < 3e-4 / 8
    assert (np.abs(r.stress[..., 0, 0] - stress) < 0.01 * np.abs(stress).max(axis=0)).all()
    assert r.von_mises == pytest.approx(np.abs(r.stress[..., 0, 0]))
    assert r.resonances == pytest.approx([0.5, 1.5, 2.5, 3.5]) and r.converged
    u = r.at(0.5)
    assert abs(u([1])[0]) == pytest.approx(abs(exact[0, 10]), rel=1e-3)
    assert u.von_mises([0.3])[0] == pytest.approx(abs(stress[1, 10]), rel=1e-3)


def test_a_shaken_support(rod):
    r = galerkin.response(rod, boundary={"left": 1}, hertz=[0, 0.3, 1.2], damping=0, probe=[1])
    assert r.values[0] == pytest.approx(1 / np.cos(np.pi * r.hertz), rel=1e-5)


def test_a_free_rod_moves_as_a_whole_too(built):
    free = built("rod", 12, neumann="all", **ROD)
    r = galerkin.response(free, hertz=[0.001, 0.3, 1.2], damping=0, **END)
    k = np.pi * r.hertz
    assert r.values[0] == pytest.approx(-1 / (8 * k * np.tan(k)), rel=1e-5)
    with pytest.raises(InputError, match="above 0"):
        galerkin.response(free, hertz="0:1", damping=0.02, **END)


@pytest.mark.filterwarnings("ignore:The stress")
def test_too_few_modes_are_noticed(rod):
    with pytest.warns(BasisWarning, match="beyond the last mode"):
        r = galerkin.response(rod, hertz=[3.6], modes=2, damping=0.02, **END)
    assert not r.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hertz": "2:1"}, "lower first"),
        ({"hertz": "-1:1"}, "from 0"),
        ({"hertz": "0:1:5"}, "LO:HI"),
        ({"steps": 1}, "--steps"),
        ({"damping": 2}, "2% is 0.02"),
        ({"probe": []}, "--probe"),
        ({"traction": None}, "Nothing drives"),
    ],
)
def test_refusals(rod, options, message):
    with pytest.raises(InputError, match=message):
        galerkin.response(rod, **{"hertz": "0:1", "damping": 0.02, **END, **options})


def test_the_command(rod, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rod.save("basis.zarr")
    line = "response --load 1=1 --hertz 0:1 --steps 4 --damping 0.05 --probe 1"
    assert cli.main(f"{line} --json --plot r.png --export r.vtu".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["amplitude"][0] == pytest.approx(abs(series(1, np.arange(4) / 3, 0.05)[0]), abs=1e-4)
    assert found["resonances"]["phase"][0] == pytest.approx([-np.pi / 2], abs=0.03)
    assert found["exported_hertz"] == pytest.approx(0.5)
    assert cli.main(line.split()) == 0 and "von Mises" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:The stress")
def test_a_stiff_mesh_is_blamed_on_its_order():
    points = np.array([[x, y] for x in range(11) for y in (0, 1)], dtype=float)
    cells = 2 * np.arange(10)[:, None] + [0, 2, 3, 1]
    held = {"name": {"root": "x < 1e-6"}, "dirichlet": "root"}
    beam = basisgen.build((points, cells), modes=3, order=1, poisson=0.3, **held, **ROD)
    advice = "too coarse. Build with a higher --order"
    with pytest.warns(BasisWarning, match=advice):
        galerkin.solve(beam, "0, -1", static_correction=True)
    with pytest.warns(BasisWarning, match=advice):
        galerkin.sample(beam, 20, random={"a": (1, 2)}, source="0, a")
    with pytest.warns(BasisWarning, match=advice):
        galerkin.response(beam, "0, -1", hertz=beam.hertz[0], damping=0.02, probe=[[10, 0]])


def test_a_repeated_resonance_has_one_row(built, tmp_path, capsys):
    built("round", 6).save(path := str(tmp_path / "basis.zarr"))
    line = "--source 1 --hertz 0.5:0.7 --damping 0.05 --probe 0,0"
    assert cli.main(["response", path, *line.split()]) == 0
    assert capsys.readouterr().out.count("0.60983") == 1
