"""Each equation against closed forms. Every case checks the error estimate against the true error too."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import galerkin
from basisgen import BasisWarning, InputError
from basisgen.operators import OPERATORS
from basisgen.operators.laplace import Laplace
from basisgen.problem.forms import integral

pytestmark = pytest.mark.filterwarnings("ignore:The estimated truncation error", "ignore:--boundary jumps")

ODD = np.arange(1, 4001, 2)[:, None] * pi
ROD, SQUARE = ("rod", 40, {}), ("plate", 30, {})
FREE_ROD = ("rod", 40, {"neumann": "all"})
HEAVY_ROD = ("rod", 40, {"coefficient": "3", "potential": "5", "density": "2"})
SOLID = {
    "operator": "elasticity",
    "young": "2.5",
    "poisson": "0.25",
}  # μ = 1, and λ = 1 or 2/3 in plane stress
CORRECTED = {"static_correction": True}


def torsion(p, radius, dimension):
    """−Δ_p u = 1 on a ball, as a function of the distance from its centre."""
    q = p / (p - 1)
    return lambda r: (radius**q - abs(r) ** q) / q / dimension ** (q - 1)


# The basis, the problem, the exact solution and the error to stay below.
CASES = {
    "poisson": (ROD, {"source": "1"}, lambda x: x * (1 - x) / 2, 4e-5),
    "poisson, corrected": (ROD, {"source": "x^2", **CORRECTED}, lambda x: (x - x**4) / 12, 1e-9),
    "a jump in the source": (
        ROD,
        {"source": "x < 0.3"},
        lambda x: np.where(x < 0.3, 0.255 * x - x * x / 2, 0.045 * (1 - x)),
        2e-4,
    ),
    "a spike between the quadrature points": (
        ROD,
        {"source": "exp(-((x - 0.3) / 2e-4)^2) / (2e-4 * sqrt(pi))"},
        lambda x: np.minimum(0.7 * x, 0.3 * (1 - x)),
        4e-3,
    ),
    "a source by region": (
        ROD,
        {"source": {"near": 1}},
        lambda x: np.where(x < 0.4, 0.32 * x - x * x / 2, 0.08 * (1 - x)),
        2e-4,
    ),
    "a coefficient by region": (
        ROD,
        {"boundary": "right=1", "coefficient": ["near=1", "far=6"]},
        lambda x: np.where(x < 0.4, 2 * x, 0.8 + (x - 0.4) / 3),
        1e-10,
    ),
    "a jump that the mesh does not follow": (
        ROD,
        {"boundary": "x", "coefficient": "where(x < 0.3, 1, 10)"},
        lambda x: np.where(x < 0.3, x, 0.27 + x / 10) / 0.37,
        2e-2,
    ),
    "a variable coefficient": (
        ROD,
        {"source": "1", "coefficient": "1 + x"},
        lambda x: np.log1p(x) / np.log(2) - x,
        1e-4,
    ),
    "the basis's own materials": (
        HEAVY_ROD,
        {"source": "(3*pi^2 + 5)*sin(pi*x)"},
        lambda x: sin(pi * x),
        1e-8,
    ),
    "a negative potential": (
        ("rod", 40, {"potential": "-25"}),
        {"source": "1"},
        lambda x: (cos(5 * x - 2.5) / cos(2.5) - 1) / 25,
        1e-4,
    ),
    "nothing fixed": (FREE_ROD, {"source": "x - 0.5"}, lambda x: x * x / 4 - x**3 / 6 - 1 / 24, 1e-5),
    "nothing fixed, corrected": (
        FREE_ROD,
        {"source": "x - 0.5", **CORRECTED},
        lambda x: x * x / 4 - x**3 / 6 - 1 / 24,
        1e-9,
    ),
    "one piece fixed and one free": (
        ("pair", 20, {"dirichlet": "left"}),
        {"source": {"first": "1", "second": "x - 2.5"}, **CORRECTED},
        lambda x, y: np.where(x < 1.5, x - x * x / 2, (x - 2) ** 2 / 4 - (x - 2) ** 3 / 6 - 1 / 24),
        1e-7,
    ),
    "boundary values": (
        SQUARE,
        {"source": "-2*exp(x + y)", "boundary": "exp(x + y)"},
        lambda x, y: exp(x + y),
        1e-3,
    ),
    "boundary values that jump": (
        ("semicircle", 15, {}),
        {"boundary": {"arc": 1}},
        lambda x, y: 2 / pi * np.arctan2(2 * y, 1 - x * x - y * y),
        1e-2,
    ),
    "a tilted plane": (
        ("tilted", 6, {}),
        {"source": "2*pi^2*sin(pi*x)*sin(2*pi*y)"},
        lambda x, y, z: sin(pi * x) * sin(2 * pi * y),
        1e-5,
    ),
    "a millimetre far from the origin": (
        ("tiny", 30, {}),
        {"source": "-4", "boundary": "(x - 0.05)^2 + (y - 0.02)^2"},
        lambda x, y: (x - 0.05) ** 2 + (y - 0.02) ** 2,
        3e-3,
    ),
    "a sphere's surface": (
        ("sphere", 16, {"tol": 1e-4}),
        {"source": "6*x*y + 2*z"},
        lambda x, y, z: x * y + z,
        1e-3,
    ),
    "a solid": (
        ("cube", 11, {"tol": 1e-3}),
        {"source": "-3*exp(x + y + z)", "boundary": "exp(x + y + z)"},
        lambda x, y, z: exp(x + y + z),
        1e-2,
    ),
    "helmholtz": (
        ROD,
        {"source": "1", "wavenumber": 20},
        lambda x: (cos(20 * x - 10) / cos(10) - 1) / 400,
        1e-3,
    ),
    "helmholtz, driven at the boundary": (
        SQUARE,
        {"boundary": "sin(3*x + 4*y)", "wavenumber": 5, **CORRECTED},
        lambda x, y: sin(3 * x + 4 * y),
        2e-3,
    ),
    "helmholtz needs no balance": (FREE_ROD, {"source": "1", "wavenumber": 2}, lambda x: 0 * x - 0.25, 1e-9),
    "heat with a density": (
        HEAVY_ROD,
        {"initial": "sin(pi*x)", "time": 0.1},
        lambda x: exp(-(3 * pi**2 + 5) / 20) * sin(pi * x),
        1e-8,
    ),
    "heat, just after a quench": (
        ROD,
        {"initial": "1", "time": 1e-4},
        lambda x: (4 / ODD * exp(-1e-4 * ODD**2) * sin(ODD * x)).sum(0),
        1e-2,
    ),
    "heat that cannot leave": (
        FREE_ROD,
        {"source": "2", "initial": "x", "time": 1e6},
        lambda x: 0 * x + 2e6 + 0.5,
        1e-9,
    ),
    "heat, switched off": (
        ROD,
        {"pde": "heat", "source": "sin(pi*x)*(t < 0.123)", "time": 0.2},
        lambda x: (exp(-0.077 * pi**2) - exp(-0.2 * pi**2)) / pi**2 * sin(pi * x),
        1e-7,
    ),
    "heat from a small source that fades": (
        ROD,
        {"source": "(abs(x - 0.3) < 5e-4)*1000*exp(-t)", "time": 3},
        lambda x: exp(-3) * sin(np.minimum(x, 0.3)) * sin(1 - np.maximum(x, 0.3)) / sin(1),
        4e-3,
    ),
    "heat with a moving boundary value": (
        SQUARE,
        {"initial": "exp(x + y)", "boundary": "exp(x + y + 2*t)", "time": 0.5},
        lambda x, y: exp(x + y + 1),
        1e-3,
    ),
    "a standing wave": (
        SQUARE,
        {"pde": "wave", "initial": "sin(pi*x)*sin(pi*y)", "velocity": "sin(2*pi*x)*sin(pi*y)", "time": 3},
        lambda x, y: (
            (cos(3 * 2**0.5 * pi) * sin(pi * x) + sin(3 * 5**0.5 * pi) / 5**0.5 / pi * sin(2 * pi * x))
            * sin(pi * y)
        ),
        1e-5,
    ),
    "a plucked string": (
        ROD,
        {"pde": "wave", "initial": "min(x, 1 - x)", "time": 0.37},
        lambda x: np.minimum(np.minimum(x, 1 - x), 0.13),
        4e-3,
    ),
    "a travelling wave": (
        ROD,
        {"initial": "sin(3*x)", "velocity": "-3*cos(3*x)", "boundary": "sin(3*(x - t))", "time": 2},
        lambda x: sin(3 * x - 6),
        1e-5,
    ),
    "a wave driven at resonance": (
        ROD,
        {"pde": "wave", "source": "sin(pi*x)*cos(pi*t)", "time": 10.5},
        lambda x: 10.5 / 2 / pi * sin(pi * x),
        1e-7,
    ),
    "a free string falls": (
        FREE_ROD,
        {"source": "2", "velocity": "1", "time": 3},
        lambda x: 0 * x + 12,
        1e-9,
    ),
    **{
        f"p = {p}": (ROD, {"source": "1", "p": p}, lambda x, p=p: torsion(p, 0.5, 1)(x - 0.5), bound)
        for p, bound in ((1.2, 1e-3), (1.5, 1e-4), (2, 4e-5), (3, 2e-4), (30, 4e-3), (100, 6e-3))
    },
    "p = 3 on a disk": (
        ("disk", 30, {}),
        {"source": "1", "p": 3},
        lambda x, y: torsion(3, 1, 2)(np.hypot(x, y)),
        2e-2,
    ),
    "p = 4 with a tiny source": (
        ROD,
        {"source": "1e-30", "p": 4},
        lambda x: 1e-10 * torsion(4, 0.5, 1)(x - 0.5),
        1e-3,
    ),
    "p = 3 with boundary values": (
        SQUARE,
        {"boundary": "hypot(x + 0.5, y + 0.5)^0.5", "p": 3},
        lambda x, y: np.hypot(x + 0.5, y + 0.5) ** 0.5,
        1e-4,
    ),
    "p = 3 with materials": (
        HEAVY_ROD,
        {"source": "5*exp(2*x) - 6*exp(2*x)", "boundary": "exp(x)", "p": 3},
        lambda x: exp(x),
        1e-5,
    ),
    "p = 3 with nothing fixed": (
        FREE_ROD,
        {"source": "2*x*(1 - x)*(2*x - 1)", "p": 3},
        lambda x: x * x / 2 - x**3 / 3 - 1 / 12,
        1e-4,
    ),
    "the vector laplacian": (
        ("plate", 12, {"operator": "vector-laplace"}),
        {"source": "2*pi^2*sin(pi*x)*sin(pi*y), 0", "boundary": "0, x*y"},
        lambda x, y: (sin(pi * x) * sin(pi * y), x * y),
        1e-5,
    ),
    "plane stress": (
        ("plate", 30, SOLID),
        {"source": "-16/3, -2", "boundary": "x^2, x^2"},
        lambda x, y: (x * x, x * x),
        1e-2,
    ),
    "plane strain, corrected": (
        ("plate", 12, {**SOLID, "plane_strain": True}),
        {"source": (-6, -2), "boundary": "x^2, x^2", **CORRECTED},
        lambda x, y: (x * x, x * x),
        1e-5,
    ),
    "a bar under its weight": (
        ("plate", 30, {**SOLID, "poisson": "0", "dirichlet": "left", "tol": 1e-4}),
        {"source": "1, 0"},
        lambda x, y: ((x - x * x / 2) / 2.5, 0 * x),
        5e-3,
    ),
    "a free plate pulled apart": (
        ("plate", 30, {**SOLID, "poisson": "0", "neumann": "all", "tol": 1e-4}),
        {"source": "x - 0.5, 0"},
        lambda x, y: ((x * x / 4 - x**3 / 6 - 1 / 24) / 2.5, 0 * x),
        2e-2,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_form_and_honest_estimate(name, built, true_error):
    (shape, modes, options), problem, exact, bound = CASES[name]
    solution = galerkin.solve(built(shape, modes, **options), **problem)
    error = true_error(solution, exact)
    assert error < bound
    slack = 20 if "mesh does not follow" in name else 2
    assert error / 2 - 1e-9 < solution.error < slack * error + 1e-7


def test_coefficients_are_the_sine_series(built):
    basis = built("rod", 40)
    solution = galerkin.solve(basis, "x < 0.3", modes=10)
    k = pi * np.arange(1, 11)
    signs = np.sign(basis.gradient([[0.0]])[:10, 0, 0])
    assert solution.coefficients == pytest.approx(signs * 2**0.5 * (1 - cos(0.3 * k)) / k**3, rel=1e-6)


def test_a_wavenumber_near_resonance_warns_and_one_on_it_is_refused(built, recwarn):
    basis = built("rod", 40)
    galerkin.solve(basis, "1", wavenumber=2.5 * pi)
    assert not recwarn.list
    with pytest.warns(BasisWarning, match="near the resonance of mode 3, at k = 9.42477"):
        galerkin.solve(basis, "1", wavenumber=3.001 * pi)
    with pytest.warns(BasisWarning, match="beyond the last mode"):
        assert galerkin.solve(basis, "1", wavenumber=6.5 * pi, modes=4).error > 0.5
    with pytest.raises(InputError, match="resonance of mode 40"):
        galerkin.solve(basis, "1", wavenumber=basis.eigenvalues[-1] ** 0.5)


def test_an_unbalanced_load_on_a_free_body_is_refused(built):
    with pytest.raises(InputError, match=r"balanced --source, but its mean is 0\.5\."):
        galerkin.solve(built("rod", 40, neumann="all"), "x")
    with pytest.raises(InputError, match="balanced --source"):
        galerkin.solve(built("rod", 40, neumann="all"), "x - 0.499", p=3)
    with pytest.raises(InputError, match=r"the piece with the point \(2"):
        galerkin.solve(built("pair", 20, dirichlet="left"), "1")
    plate = built("plate", 30, **{**SOLID, "poisson": "0", "neumann": "all", "tol": 1e-4})
    with pytest.raises(InputError, match="net moment"):
        galerkin.solve(plate, "0.5 - y, x - 0.5")
    with pytest.raises(InputError, match="only move a free piece"):
        galerkin.solve(plate, "x - 0.5, 0", modes=3)


def test_an_operators_own_spring_holds_a_free_body(built, monkeypatch):
    """−u″ + 2u = 1 with free ends is 1/2, and heat rises to it as 1 − exp(−2t)."""

    class Bedded(Laplace):
        def energy(self, u):
            return super().energy(u) + integral(u, lambda points: np.full(len(points), 2.0))

    monkeypatch.setitem(OPERATORS, "bedded", Bedded)
    basis = built("rod", 4, operator="bedded", neumann="all")
    assert galerkin.solve(basis, 1).values == pytest.approx(0.5)
    assert galerkin.solve(basis, 1, time=1).values == pytest.approx((1 - np.exp(-2)) / 2)
