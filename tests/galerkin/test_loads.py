"""Loads on boundaries and at points, and every kind of support, against closed forms."""

import json
from functools import partial

import numpy as np
import pytest

import galerkin
from basisgen import BasisWarning, InputError
from galerkin import cli

pytestmark = pytest.mark.filterwarnings("ignore:The estimated truncation error")

STRIP = {"neumann": ("right", "top", "bottom")}
SOLID = {"operator": "elasticity", "young": 1, "poisson": 0.3}
ROLLERS = {**SOLID, "hold": ("left=x", "bottom=normal")}
SLIDING = {**SOLID, "hold": "left=x"}
COOLED = {"robin": "right=3", "neumann": ("top", "bottom")}
TUBE = {"periodic": "bottom=top", "neumann": "right"}
LAYERED = {**STRIP, "coefficient": "[[2, 1], [1, 3]]"}
WOOD = {"operator": "elasticity", "stiffness": "[[4, 1, 0], [1, 2, 0], [0, 0, 1]]", "hold": ROLLERS["hold"]}
PLATE = {"operator": "plate", "young": 12_000, "poisson": 0, "thickness": 0.1}  # D = 1 and (5/6) G t = 500
corrected = partial(galerkin.solve, static_correction=True)


def lame(x, y):
    """A pipe of radii 1 and 2 in plane stress, under a unit pressure inside."""
    return (0.7 + 1.3 * 4 / (x**2 + y**2)) / 3 * np.array([x, y])


def clamped(x, y):
    """The unit disk of PLATE, under a unit transverse load."""
    rest = 1 - x**2 - y**2
    return [rest**2 / 64 + rest / 2000, -x * rest / 16, -y * rest / 16]


def pressed(x, y):
    """The same, with a unit force at its centre."""
    squared, log = x**2 + y**2, np.log(x**2 + y**2)
    deflection = (1 - squared + squared * log) / 16 - log / 2000
    return np.array([deflection, x * log / 8, y * log / 8]) / np.pi


def green(x, y):
    """Of the unit disk, with its source at (0.37, 0)."""
    z = x + 1j * y
    return -np.log(abs((z - 0.37) / (1 - 0.37 * z))) / (2 * np.pi)


CASES = {
    "flux": (
        "walls",
        STRIP,
        {"flux": {"right": "pi*cosh(pi)*cos(pi*y)"}},
        lambda x, y: np.sinh(np.pi * x) * np.cos(np.pi * y),
    ),
    "helmholtz": ("walls", STRIP, {"flux": "right=3*cos(3)", "wavenumber": 3}, lambda x, y: np.sin(3 * x)),
    "p-laplace": ("walls", STRIP, {"flux": "right=4", "p": 3}, lambda x, y: 2 * x),
    "heat": (
        "walls",
        STRIP,
        {"flux": "right=t + 0.5", "initial": "x^3/6", "time": 0.3},
        lambda x, y: 0.3 * x + x**3 / 6,
    ),
    "robin": ("walls", COOLED, {"flux": "right=5", "boundary": "left=1"}, lambda x, y: 1 + x / 2),
    "robin alone": (
        "round",
        {"robin": "all=2"},
        {"source": 4, "flux": "3*x"},
        lambda x, y: 2 - x**2 - y**2 + x,
    ),
    "periodic": (
        "walls",
        TUBE,
        {"flux": "right=2*pi*cosh(2*pi)*sin(2*pi*y)"},
        lambda x, y: np.sinh(2 * np.pi * x) * np.sin(2 * np.pi * y),
    ),
    "traction": ("walls", ROLLERS, {"traction": {"right": (1, 0)}}, lambda x, y: [x, -0.3 * y]),
    "free to slide": ("walls", SLIDING, {"pressure": "right=-1"}, lambda x, y: [x, -0.3 * (y - 0.5)]),
    "pressure": ("pipe", {**SOLID, "neumann": "all"}, {"pressure": "inner=1"}, lame),
    "tensor": ("walls", LAYERED, {"flux": ["right=2", "top=1", "bottom=-1"]}, lambda x, y: x),
    "own tensor": (
        "walls",
        STRIP,
        {"flux": ["right=2", "top=1", "bottom=-1"], "coefficient": "[[2, 1], [1, 3 + x]]"},
        lambda x, y: x,
    ),
    "stiffness": ("walls", WOOD, {"traction": "right=7, 0"}, lambda x, y: [2 * x, -y]),
    "plate, source": ("round", PLATE, {"source": 1}, clamped),
    "plate, pressure": ("round", PLATE, {"pressure": -1}, clamped),
    "plate, point": ("round", PLATE, {"load": "0,0=1"}, pressed),
    "plate, edge": (
        "walls",
        {**PLATE, "dirichlet": "left"},
        {"traction": "right=1"},
        lambda x, y: [x**2 / 2 - x**3 / 6 + x / 500, x - x**2 / 2, 0 * x],
    ),
    "point on a line": ("rod", {}, {"load": {0.3: 1}}, lambda x: np.minimum(0.7 * x, 0.3 * (1 - x))),
    "point": ("round", {}, {"load": "0.37,0=1"}, green),
}


@pytest.mark.parametrize("case", CASES)
def test_a_load_meets_its_closed_form(built, true_error, case):
    shape, options, data, exact = CASES[case]
    basis = built(shape, 8, **options)
    plain, better = galerkin.solve(basis, **data), corrected(basis, **data)
    assert 0.5 < true_error(plain, exact) / plain.error < 2
    assert true_error(better, exact) < min(1e-4, 3 * better.error + 1e-9)


def test_the_correction_gives_the_stress_at_a_loaded_wall(built):
    u = corrected(built("pipe", 8, **SOLID, neumann="all"), pressure="inner=1")
    (radial, _), (_, hoop) = u.gradient([[1, 0]])[0]
    assert (hoop + 0.3 * radial) / (1 - 0.3**2) == pytest.approx(5 / 3, rel=1e-4)


def test_a_narrow_flux_and_a_point_force_act_in_time(built):
    u = corrected(
        built("walls", 8, neumann="all"), flux="top=t * (abs(x - 0.3) < 1e-3)", time=2, estimate=False
    )
    assert u.weights @ u.values == pytest.approx(4e-3, rel=1e-3)
    u = galerkin.solve(built("rod", 8, neumann="all"), load={1: lambda t: 6 * t}, pde="wave", time=2)
    assert u.weights @ u.values == pytest.approx(8)


def test_the_value_under_a_point_load_is_doubted(built):
    u = galerkin.solve(built("round", 8), load={(0.37, 0): 1}, estimate=False)
    with pytest.warns(BasisWarning, match="infinite energy"):
        u([[0.37, 0]])


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        (STRIP, {"flux": "left=1"}, "which is fixed"),
        (STRIP, {"flux": "lid=1"}, "no boundary group 'lid'"),
        (STRIP, {"flux": ["top=1", "top=2"]}, "two values"),
        (STRIP, {"flux": "top=t"}, "cannot depend on t"),
        (STRIP, {"pressure": "top=1"}, "needs an elastic basis"),
        (STRIP, {"load": "1.01,0.5=1"}, "outside the domain"),
        (STRIP, {"load": "0,0.3=1"}, "on a fixed boundary"),
        (STRIP, {"load": "0.5,0.5"}, "a point and a value"),
        ({**PLATE, "dirichlet": "left"}, {"pressure": "right=1"}, "acts on the face"),
        ({**PLATE, "dirichlet": "left"}, {"source": "0, -1"}, "Give one transverse force"),
        ({**PLATE, "dirichlet": "left"}, {"boundary": "left=1"}, "deflection and two slopes"),
        (TUBE, {"flux": "top=1"}, "--periodic joins"),
        (ROLLERS, {"flux": "top=1"}, "--traction or --pressure"),
        (ROLLERS, {"pressure": "left=1"}, "whose normal --hold"),
        (ROLLERS, {"pressure": "top=1", "traction": "top=1,0"}, "two conditions"),
        (ROLLERS, {"boundary": "left=1,0"}, "wholly fixed"),
        (SLIDING, {"traction": "right=5,2"}, r"balanced load, but its total is \(0, 2\)"),
        ({**PLATE, "hold": "left=z"}, {"source": 1}, "net moment"),
        ({"neumann": "all"}, {"flux": "top=1", "load": "0.5,0.5=-0.99"}, "its total is 0.01"),
        ({**SOLID, "neumann": "all"}, {"load": ["0,0=0,1", "1,0=0,-1"]}, "net moment"),
    ],
)
def test_a_load_that_cannot_act_is_refused(built, options, data, message):
    with pytest.raises(InputError, match=message):
        galerkin.solve(built("walls", 8, **options), **data)


@pytest.mark.parametrize(
    ("options", "solution", "wrong"),
    [
        ({"robin": "all=2"}, "1 + 2*x*(1 - x)", None),
        (TUBE, "sin(pi*x/2) * cos(2*pi*y)", "x*y"),
        (ROLLERS, "sin(pi*x/2), 0", "1, 0"),
        ({**PLATE, "hold": "all=z,tangent"}, "0, cos(pi*x)*sin(pi*y), sin(pi*x)*cos(pi*y)", "1, 0, 0"),
    ],
)
def test_samples_respect_each_support(built, options, solution, wrong):
    basis = built("walls", 8, **options)
    assert galerkin.sample(basis, 4, solution=solution, static_correction=True).mean < 1e-2
    by_modes = galerkin.sample(basis, 50).by_modes
    assert by_modes[8] < by_modes[1]
    if wrong:
        with pytest.raises(InputError, match="breaks the basis's"):
            galerkin.sample(basis, 4, solution=wrong)


def test_the_command_takes_loads(built, tmp_path, capsys):
    built("walls", 8, **ROLLERS).save(path := str(tmp_path / "basis.zarr"))
    loads = ["--traction", "right=1,0", "--pressure", "top=2", "--load", "1,1=0,0"]
    assert not cli.main(["solve", path, *loads, "--static-correction", "--probe", "1,0.5", "--json"])
    assert json.loads(capsys.readouterr().out)["probes"][0]["value"] == pytest.approx([1.6, -1.15])
