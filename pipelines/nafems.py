"""NAFEMS's vibration and stress cases, as the tables of docs/nafems.md. Exits with 1 if one misses."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import basisgen
import galerkin
from pipelines.spectra import TAPERED_MEMBRANE_HERTZ

DOMAINS = Path(__file__).parent / "domains"
STEEL = {"young": 200e9, "poisson": 0.3, "density": 8000}
THIN = {"operator": "plate", "thickness": 0.05, "set": {"angle": 90}}
ALLOWED = 3e-4  # of a converged frequency, some of which have only four digits
SOLID_TOLERANCE = 1e-5  # in λ: the default in 3D is too loose for that


class Case(NamedTuple):
    domain: str
    options: dict[str, Any]
    rigid: int  # modes that come first, and are left out
    published: list[float]  # hertz: NAFEMS TNSB Rev. 3, as the Abaqus and OptiStruct manuals quote it
    converged: list[float]  # hertz: NGSolve at orders 7 to 9, with Reissner-Mindlin plates


CASES = {
    "FV12": Case(
        "rhombus",
        {**THIN, "neumann": "all"},
        3,
        [1.622, 2.360, 2.922, 4.233, 4.233, 7.416],
        [1.6185, 2.3592, 2.9218, 4.1822, 4.1822, 7.3532],
    ),
    "FV16": Case(
        "rhombus",
        {**THIN, "dirichlet": "root"},
        0,
        [0.421, 1.029, 2.582, 3.306, 3.753, 6.555],
        [0.4179, 1.0227, 2.5618, 3.2720, 3.7214, 6.5106],
    ),
    "FV22": Case(
        "rhombus",
        {"operator": "plate", "thickness": 1},
        0,
        [133.95, 201.41, 265.81, 283.68, 334.45],
        [133.40, 201.91, 266.92, 280.79, 336.12],
    ),
    "FV32": Case(
        "tapered_membrane",
        {"operator": "elasticity", "dirichlet": "root"},
        0,
        [44.623, 130.03, 162.70, 246.05, 379.90, 391.44],
        TAPERED_MEMBRANE_HERTZ,
    ),
    "FV41": Case(
        "tube_wedge",
        {"operator": "elasticity", "hold": {"cuts": "normal"}, "tol": SOLID_TOLERANCE},
        1,
        [243.53, 377.41, 394.11, 397.72, 405.28],
        [243.50, 377.39, 394.21, 397.84, 405.32],
    ),
    "FV42": Case(
        "sphere_cone",
        {"operator": "elasticity", "hold": {"sides": "normal"}, "tol": SOLID_TOLERANCE},
        0,
        [369.91, 838.03, 1451.2, 2111.7, 2795.8],
        [369.94, 838.03, 1451.2, 2117.0, 2795.8],
    ),
}


class Static(NamedTuple):
    domain: str
    options: dict[str, Any]
    pressure: dict[str, float]  # MPa
    point: list[float]
    published: float  # σ_yy there, in MPa
    allowed: float  # of that


STATICS = {
    "LE1": Static("elliptic_membrane", {"hold": {"cuts": "normal"}}, {"outer": -10}, [2, 0], 92.7, 1e-3),
    "LE10": Static(
        "elliptic_plate",
        {"hold": {"cuts": "normal", "outer": "x,y"}, "dirichlet": "band", "tol": 5e-3},
        {"top": 1},
        [2, 0, 0.3],
        -5.38,
        1e-2,
    ),
}


def stress(case: Static, method: str = "auto") -> tuple[float, float]:
    """σ_yy, and its estimated relative error."""
    material: dict[str, Any] = {"operator": "elasticity", "young": 210e3, "poisson": 0.3}
    basis = basisgen.build(DOMAINS / f"{case.domain}.geo", modes=3, method=method, **material, **case.options)
    u = galerkin.solve(basis, pressure=case.pressure, static_correction=True, probe=[case.point])
    return u.stress([case.point])[0, 1, 1], u.stress_error([case.point])[0]


def hertz(case: Case, method: str = "auto") -> np.ndarray:
    modes = case.rigid + len(case.converged)
    basis = basisgen.build(
        DOMAINS / f"{case.domain}.geo", modes=modes, method=method, **STEEL, **case.options
    )
    return basis.hertz[case.rigid :]


def main(method: str = "auto") -> int:
    print("| Case | Mode | Ours, Hz | Converged | Difference | Published | Difference |")
    print("| --- " * 7 + "|")
    worst = 0.0
    for name, case in CASES.items():
        rows = zip(hertz(case, method), case.converged, case.published, strict=True)
        for mode, (ours, converged, published) in enumerate(rows, 1):
            worst = np.maximum(worst, abs(ours / converged - 1))
            print(
                f"| {name if mode == 1 else ''} | {mode} | {ours:#.6g} | {converged:g} "
                f"| {ours / converged - 1:+.0e} | {published:g} | {ours / published - 1:+.2%} |",
                flush=True,
            )
    print(f"\nThe worst difference from a converged frequency is {worst:.1e}; {ALLOWED:.0e} is allowed.")
    print("\n| Case | Ours, MPa | Estimated error | Published | Difference | Allowed |")
    print("| --- " * 6 + "|")
    met = worst <= ALLOWED
    for name, static in STATICS.items():
        ours, error = stress(static, method)
        met &= abs(gap := ours / static.published - 1) <= static.allowed
        cells = f"{ours:#.5g}", f"{error:.0e}", str(static.published), f"{gap:+.2%}", f"{static.allowed:.1%}"
        print("|", " | ".join([name, *cells]), "|")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
