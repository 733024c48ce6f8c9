"""Parametric bases against closed forms and finite elements, and against NGSolve remeshing every member.

python -m benchmarks.families [annulus] [rectangle] [plate] [inclusion] [peer]
"""

import json
import sys
import time
from itertools import product

import numpy as np

import basisgen
from benchmarks.common import DOMAINS, heading, row, whole_process
from pipelines import spectra

ANNULI, TIMED, TARGET = 10_000, 100, 1e-4
PLATE = {"operator": "elasticity", "young": spectra.TWO_MATERIAL_YOUNG, "poisson": 0.25}


def worst(found, exact) -> float:
    return float(np.abs(np.asarray(found) / exact - 1).max())


def report(name: str, family: basisgen.Family, error: float, against: str) -> None:
    values = family.stats(256).values
    start = time.perf_counter()
    family.eigenvalues_at(values)
    query = (time.perf_counter() - start) / 256
    figures = f"{family.seconds:.1f}", f"{1e3 * query:.3f}", f"{family.errors.max():.1e}", f"{error:.1e}"
    row(name, len(family), *figures, against)


def by_elements(family: basisgen.Family, domain: str, count: int, **options) -> float:
    """The worst error at random members, each meshed and solved by itself."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(count):
        values = {name: rng.uniform(*ends) for name, ends in family.parameters.items()}
        member = basisgen.build(DOMAINS / domain, modes=len(family), method="fem", set=values, **options)
        errors.append(worst(family.eigenvalues_at(values), member.eigenvalues))
    return max(errors)


def annulus() -> None:
    for given, radii in ("0.25:0.5", np.linspace(0.25, 0.5, 101)), ("0.25,0.5", [0.25, 0.5]):
        family = basisgen.build(DOMAINS / "annulus.geo", modes=9, param={"a": given})
        error = worst(family.eigenvalues_at(a=radii), [spectra.annulus(a, 9) for a in radii])
        report(f"Annulus, a={given}", family, error, f"Bessel zeros, {len(radii)} values")


def rectangle() -> None:
    family, widths = (
        basisgen.build(DOMAINS / "rectangle.geo", modes=8, param="w=1:2.5"),
        np.linspace(1, 2.5, 3001),
    )
    error = worst(family.eigenvalues_at(w=widths), [spectra.box([w, 1], 8) for w in widths])
    report("Rectangle, w=1:2.5", family, error, f"closed form, {len(widths)} values")


def plate() -> None:
    for modes in 1, 15:
        family = basisgen.build(DOMAINS / "square.geo", modes=modes, param="a=0:1", **PLATE)
        known, statistics = spectra.TWO_MATERIAL_PLATE, family.stats(2048)
        error = worst(family.eigenvalues_at(a=list(known))[:, 0], list(known.values()))
        error = max(error, by_elements(family, "square.geo", 8, **PLATE))
        moments = (
            f"λ₁ has mean {statistics.mean[0]:.3f} (28.80) and deviation {statistics.std[0]:.3f} (14.37)"
        )
        report("Two-material plate, a=0:1", family, error, f"NGSolve at 5 values, fem at 8; {moments}")


def inclusion() -> None:
    materials = {"coefficient": ["core=c", "1"], "density": ["core=d", "1"]}
    ranges = {"w": (1, 2), "r": (0.15, 0.35), "c": (1, 5), "d": (0.5, 2)}
    family = basisgen.build(DOMAINS / "inclusion.geo", modes=8, param=ranges, **materials)
    error = by_elements(family, "inclusion.geo", 10, **materials)
    report("Plate with a core, 4 parameters", family, error, "fem, 10 random members")


def radii(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.25, 0.5, count)


def sweep() -> None:
    """Runs in a process of its own, so that its time includes Python's start and every import."""
    family = basisgen.build(DOMAINS / "annulus.geo", modes=9, param="a=0.25:0.5", tol=TARGET)
    print(json.dumps({"eigenvalues": family.eigenvalues_at(a=radii(ANNULI))[:TIMED].tolist()}))


def peer() -> None:
    from benchmarks.peers import netgen

    sample = radii(TIMED)
    exact = np.array([spectra.annulus(a, 9) for a in sample])

    def run(settings: tuple, count: int, threads: bool = False) -> tuple[float, float]:
        start = time.perf_counter()
        found = [netgen.annulus(a, 9, *settings, threads) for a in sample[:count]]
        return (time.perf_counter() - start) / count, worst(found, exact[:count])

    # The eigensolver's target, order, mesh size and curvature safety. A loose target can lose a double mode.
    trials = {each: run(each, 3) for each in product((TARGET, 1e-14), (4, 5, 6, 7), (0.3, 0.5, 1.0), (1, 2))}
    timings = []
    for settings in sorted((each for each in trials if trials[each][1] <= TARGET), key=trials.get):
        if run(settings, 15)[1] <= TARGET and (timing := run(settings, TIMED))[1] <= TARGET:
            timings.append((*timing, settings))
        if len(timings) == 3:
            break
    seconds, error, settings = min(timings)
    if run(settings, 2, threads=True)[0] < seconds:
        seconds, error = min((seconds, error), run(settings, TIMED, threads=True))
    _, order, size, _ = settings
    ours = whole_process("benchmarks.families", "sweep")
    heading(
        f"9 eigenvalues of {ANNULI:,} random annuli, to {TARGET:g}", "Solver", "Seconds", "Error", "Ratio"
    )
    row(
        "basisgen: start, build and evaluate",
        f"{ours['wall']:.1f}",
        f"{worst(ours['eigenvalues'], exact):.1e}",
        "1",
    )
    row(
        f"NGSolve, remeshing each (order {order}, size {size}; {TIMED} solves, scaled up)",
        f"{ANNULI * seconds:.0f}",
        f"{error:.1e}",
        f"{ANNULI * seconds / ours['wall']:.1f}",
    )


def main(names: list[str]) -> None:
    if names == ["sweep"]:
        return sweep()
    cases = [case for case in (annulus, rectangle, plate, inclusion) if case.__name__ in names or not names]
    if cases:
        columns = "Modes", "Build, s", "Query, ms", "Estimate", "Worst error", "Against"
        heading("Families at their default settings", "Family", *columns)
    for case in cases:
        case()
    if "peer" in names or not names:
        peer()


if __name__ == "__main__":
    main(sys.argv[1:])
