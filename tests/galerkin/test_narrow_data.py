"""Steps, pulses and patches that fall between the points of a rule."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import galerkin
from basisgen import BasisWarning

HEAT = {  # the source, the time, and its integral
    "a step near the start": ("t < 1", 3600, 1),
    "a step beside a panel's edge": ("t < 50.01", 100, 50.01),
    "a step near the end": ("t > 99.98", 100, 0.02),
    "a callable's step near the start": (lambda x, t: 1.0 * (t < 1), 3600, 1),
    "a callable's step beside an edge": (lambda x, t: 1.0 * (49.97 < t < 51), 100, 1.03),
    "a callable's step near the end": (lambda x, t: 1.0 * (t > 99.98), 100, 0.02),
    "a short pulse": ("(t > 37.1 and t < 37.1001)/1e-4", 100, 1),
    "a tall pulse on a wave": ("cos(t) + (abs(t - 37.1) < 2^-21)*2^20", 100, 1 + sin(100)),
    "a smooth pulse": ("exp(-((t - 37.1)/1e-5)^2)/1e-5", 100, pi**0.5),
    "a pulse with no root": ("exp(-1e3*(t*t - 2*t + 1.001))", 99, (pi / 1e3) ** 0.5 / exp(1)),
    "a train of pulses": ("mod(t, 1) < 0.001", 300, 0.3),
    "a pulse that travels": ("exp(-((t - 37.1 - 1e-3*x)/1e-2)^2)", 100, pi**0.5 / 100),
    "a removable pole": ("sin(t - 5)/(t - 5)", 10, 3.099862489889348),
    "an integrable pole": ("1/sqrt(t)", 1, 2),
}


@pytest.mark.parametrize("name", HEAT)
def test_an_insulated_rod_keeps_all_the_heat(name, built):
    source, time, total = HEAT[name]
    solution = galerkin.solve(built("rod", 4, neumann="all"), source, initial=1, time=time)
    assert solution.values == pytest.approx(1 + total, rel=1e-7)
    assert solution.error < 1e-6


def test_a_wave_starts_when_its_source_does(built, true_error):
    solution = galerkin.solve(built("rod", 15), "sin(pi*x)*(t > 50.28)", time=100.5, pde="wave")
    assert true_error(solution, lambda x: sin(pi * x) * (1 - cos(pi * 50.22)) / pi**2) < 1e-6


def test_a_late_step_on_the_boundary(built, true_error):
    solution = galerkin.solve(built("rod", 15), boundary={"right": "t > 99.98"}, time=100)
    k = pi * np.arange(1, 30)[:, None]
    assert true_error(solution, lambda x: x + (2 * cos(k) / k * sin(k * x) * exp(-0.02 * k**2)).sum(0)) < 1e-5


@pytest.mark.filterwarnings("ignore:The estimated truncation error")
def test_more_pulses_than_can_be_followed_are_owned_up_to(built):
    with pytest.warns(BasisWarning, match="too quickly in time"):
        solution = galerkin.solve(built("rod", 4, neumann="all"), "mod(t, 1) < 1e-6", time=9000.5)
    assert not solution.converged


PATCHES = {  # each has the integral 1, around x = 0.371
    "narrow": "(x > 0.37 and x < 0.372)/0.002",
    "very narrow": "(abs(x - 0.371) < 5e-7)/1e-6",
    "smooth": "exp(-((x - 0.371)/1e-6)^2)/1e-6/sqrt(pi)",
    "switched on": "(t > 1)*(abs(x - 0.371) < 5e-7)/1e-6",
}


@pytest.mark.filterwarnings("ignore:The estimated truncation error")
@pytest.mark.parametrize("name", [*PATCHES, "callable"])
def test_a_patch_on_the_boundary_is_integrated_and_counted(name, built):
    boundary = (
        f"1 + (y < 1e-9)*{PATCHES[name]}"
        if name in PATCHES
        else lambda x, y: 1 + (y < 1e-9) * (abs(x - 0.371) < 0.001) / 0.002
    )
    with pytest.warns(BasisWarning, match="--boundary jumps"):
        solution = galerkin.solve(
            built("plate", 15), boundary=boundary, time=10 if name == "switched on" else None
        )
    k = pi * np.arange(1, 30)
    middle = 1 + (sin(0.371 * k) * sin(k / 2) / np.cosh(k / 2)).sum()
    assert solution([[0.5, 0.5]]) == pytest.approx(middle, rel=1e-3)
    assert solution.error > 0.1


def test_a_strip_on_a_face_is_integrated(built):
    with pytest.warns(BasisWarning, match="--boundary jumps"):
        solution = galerkin.solve(
            built("cube", 4), boundary="(z < 1e-9)*(0.37 < x < 0.372)/0.002", estimate=False
        )
    k = pi * np.arange(1, 30, 2)
    terms = sin(0.371 * k) * sin(k / 2) * (4 * sin(k / 2) / k)[:, None] / np.cosh(np.hypot(k, k[:, None]) / 2)
    assert solution([[0.5, 0.5, 0.5]]) == pytest.approx(terms.sum(), rel=0.02)


SQUARE = "((x - 0.371)^2 + (y - 0.613)^2)"
POINT = f"exp(-{SQUARE}/0.0002^2)/(pi*0.0002^2)"  # its integral is 1
AT_SPOT, LOWEST = 2 * sin(0.371 * pi) * sin(0.613 * pi), 2 * pi**2  # of the plate's first mode
SPOTS = {  # the options, and the first coefficient
    "a disk": ({"source": f"1 + 1e5*({SQUARE} < 0.002^2)"}, (8 / pi**2 + 0.4 * pi * AT_SPOT) / LOWEST),
    "a Gaussian": ({"source": f"1 + {POINT}"}, (8 / pi**2 + AT_SPOT) / LOWEST),
    "at the start": ({"initial": POINT, "time": 0.05}, AT_SPOT * exp(-0.05 * LOWEST)),
    "a blow": (
        {"velocity": POINT, "time": 0.1, "pde": "wave"},
        AT_SPOT * sin(0.1 * LOWEST**0.5) / LOWEST**0.5,
    ),
    "a flash": (
        {"source": f"{POINT}*(0.3 < t < 0.31)", "time": 0.32},
        AT_SPOT * (exp(-0.01 * LOWEST) - exp(-0.02 * LOWEST)) / LOWEST,
    ),
}


@pytest.mark.filterwarnings("ignore:The estimated truncation error")
@pytest.mark.parametrize("name", SPOTS)
def test_a_spot_inside_is_integrated(name, built):
    options, exact = SPOTS[name]
    assert galerkin.solve(built("plate", 15), **options).coefficients[0] == pytest.approx(exact, rel=1e-4)


def test_a_spot_on_a_face_is_integrated(built):
    with pytest.warns(BasisWarning, match="--boundary jumps"):
        solution = galerkin.solve(built("cube", 4), boundary=f"(z < 1e-9)*{POINT}", estimate=False)
    k = pi * np.arange(1, 30)
    terms = np.outer(sin(0.371 * k) * sin(k / 2), sin(0.613 * k) * sin(k / 2))
    exact = (2 * terms / np.cosh(np.hypot(k, k[:, None]) / 2)).sum()
    assert solution([[0.5, 0.5, 0.5]]) == pytest.approx(exact, rel=0.02)


@pytest.mark.filterwarnings("ignore:The estimated truncation error")
def test_a_soft_spot_in_the_coefficient_counts_in_the_estimate(built):
    """Within it the true solution rises by (r² − ρ²) / 4c, which no mode has."""
    coefficient = f"1e-8 if {SQUARE} < 0.001^2 else 1"
    solution = galerkin.solve(built("plate", 15), "1", coefficient=coefficient, static_correction=True)
    bump, rest = 25 * (pi * 1e-6 / 3) ** 0.5, 0.04126
    assert solution.error == pytest.approx(bump / np.hypot(bump, rest), rel=0.3)


@pytest.mark.filterwarnings("ignore:The estimated truncation error")
def test_a_line_too_thin_to_follow_is_owned_up_to(built):
    with pytest.warns(BasisWarning, match="--source may have a feature too narrow"):
        solution = galerkin.solve(built("plate", 15), "1 + 1e7*(abs(x + y - 0.7) < 1e-7)")
    assert solution.error > 1
