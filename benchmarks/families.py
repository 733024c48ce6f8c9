"""Parametric bases against closed forms and finite elements, and against NGSolve remeshing every member.

python -m benchmarks.families [annulus] [rectangle] [plate] [inclusion] [many] [network] [peer]
"""

import json
import sys
import time
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

import basisgen
from benchmarks.common import DOMAINS, heading, row, whole_process
from pipelines import spectra

MEMBERS, TIMED, TARGET = 10_000, 30, 1e-4
BLOCKS = {"coefficient": {f"b{k}": f"c{k}" for k in range(1, 10)}}
CASES = {  # modes, ranges and materials
    "annulus": (9, {"a": (0.25, 0.5)}, {}),
    "blocks": (6, {f"c{k}": (0.5, 2) for k in range(1, 10)}, BLOCKS),
    "profile": (6, {f"h{k}": (0.85, 1.15) for k in range(1, 9)}, {}),
    "ridge": (6, {f"h{k}": (0.85, 1.15) for k in range(1, 21)}, {}),
}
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


@cache
def built(name: str, tol: float | None = None) -> basisgen.Family:
    modes, ranges, materials = CASES[name]
    return basisgen.build(DOMAINS / f"{name}.geo", modes=modes, param=ranges, tol=tol, **materials)


def members(name: str, count: int) -> np.ndarray:
    """(member, parameter), at random. Of the first TIMED, every third is a corner."""
    shares = np.random.default_rng(0).random((count, len(CASES[name][1])))
    shares[:TIMED:3] = shares[:TIMED:3].round()
    low, high = np.array([*CASES[name][1].values()]).T
    return np.clip(low + shares * (high - low), low, high)


def single(name: str, point: np.ndarray, tol: float) -> basisgen.Basis:
    modes, ranges, materials = CASES[name]
    values = dict(zip(ranges, point, strict=True))
    return basisgen.build(
        DOMAINS / f"{name}.geo", modes=modes, method="fem", set=values, tol=tol, **materials
    )


@cache
def truth(name: str) -> np.ndarray:
    if name == "annulus":
        return np.array([spectra.annulus(a, 9) for (a,) in members(name, TIMED)])
    return np.array([single(name, point, 3e-8).eigenvalues for point in members(name, TIMED)])


def query(spectrum, name: str) -> tuple[float, np.ndarray]:
    """Milliseconds for each of a batch, and the (member, mode) errors of its first members."""
    points, start = members(name, 1000), time.perf_counter()
    found = spectrum(points)
    return time.perf_counter() - start, np.abs(found[:TIMED] / truth(name) - 1)


def many() -> None:
    columns = "Tolerance", "Method", "Functions", "Build, s", "Estimate", "Worst error", "Error / estimate"
    heading("Many parameters", "Family", *columns, "Query, ms", "Queries in one `fem` build")
    for name, tol in (
        ("blocks", None),
        ("blocks", 1e-6),
        ("profile", None),
        ("profile", 1e-6),
        ("ridge", None),
    ):
        (spectrum,) = (family := built(name, tol))._spectra
        milliseconds, errors = query(spectrum, name)
        one = np.median([single(name, point, family.tolerance).seconds for point in members(name, 5)])
        row(
            f"{name}, {len(family.parameters)} parameters",
            f"{family.tolerance:.0e}",
            family.method,
            len(spectrum.functions),
            f"{family.seconds:.0f}",
            *(f"{value:.1e}" for value in (family.errors.max(), errors.max())),
            *(f"{value:.2f}" for value in ((errors / family.errors).max(), milliseconds)),
            f"{1e3 * one / milliseconds:.0f}",
        )


def network() -> None:
    heading("The network beside its subspace", "Family", "Answer", "Worst error", "Median", "Query, ms")
    for name in CASES:
        (spectrum,) = built(name, None)._spectra
        trained, size = spectrum.network, len(spectrum.functions)
        last = np.zeros_like(trained.arrays["layer_2"])
        last[-1] = np.eye(size, trained.options["vectors"]).ravel()  # as it starts
        untrained, used = (
            replace(trained, arrays={**trained.arrays, "layer_2": last}),
            trained.options["corrections"],
        )
        answers = {
            f"{label}, {count} correction{'s' * (count != 1)}": replace(
                weights, options={**weights.options, "corrections": count}
            )
            for count in sorted({0, used})
            for label, weights in (("untrained", untrained), ("trained", trained))
        }
        for label, weights in (answers | {f"dense, of size {size}": None}).items():
            milliseconds, errors = query(replace(spectrum, network=weights), name)
            row(
                name,
                label,
                f"{errors.max():.1e}",
                f"{np.median(errors.max(axis=1)):.1e}",
                f"{milliseconds:.2f}",
            )


def sweep(name: str) -> None:
    """Runs in a process of its own, so that its time includes Python's start and every import."""
    found = built(name, TARGET).eigenvalues_at(
        dict(zip(CASES[name][1], members(name, MEMBERS).T, strict=True))
    )
    print(json.dumps({"eigenvalues": found[:TIMED].tolist()}))


def quickest(name: str) -> tuple[float, float, tuple]:
    """NGSolve's seconds for a member and its error, with the quickest settings that meet the target."""
    from benchmarks.peers import netgen

    sample, exact = members(name, TIMED), truth(name)

    def run(settings: tuple, count: int, threads: bool = False) -> tuple[float, float]:
        start = time.perf_counter()
        found = [getattr(netgen, name)(point, CASES[name][0], *settings, threads) for point in sample[:count]]
        return (time.perf_counter() - start) / count, worst(found, exact[:count])

    # The eigensolver's target, order, mesh size, and curvature safety or layers. A loose one can lose a mode.
    last = (1, 2) if name == "annulus" else (1, 2, 3, 4)
    trials = {each: run(each, 2) for each in product((TARGET, 1e-14), (3, 4, 5, 6, 7), (0.3, 0.5, 1.0), last)}
    timings = []
    for settings in sorted((each for each in trials if trials[each][1] <= TARGET), key=trials.get):
        if run(settings, 10)[1] <= TARGET and (timing := run(settings, TIMED))[1] <= TARGET:
            timings.append((*timing, settings))
        if len(timings) == 3:
            break
    seconds, error, settings = min(timings)
    if run(settings, 2, threads=True)[0] < seconds:
        seconds, error = min((seconds, error), run(settings, TIMED, threads=True))
    return seconds, error, settings


def peer() -> None:
    columns = "Ours, s", "Error", "NGSolve, s", "Error", "Its order", "Ratio"
    heading(f"{MEMBERS:,} members to {TARGET:g}", "Family", *columns)
    for name in "annulus", "blocks", "profile":
        (seconds, error, settings), ours = quickest(name), whole_process("benchmarks.families", "sweep", name)
        own = f"{ours['wall']:.1f}", f"{worst(ours['eigenvalues'], truth(name)):.1e}"
        row(
            name,
            *own,
            f"{MEMBERS * seconds:.0f}",
            f"{error:.1e}",
            settings[1],
            f"{MEMBERS * seconds / ours['wall']:.0f}",
        )


def main(names: list[str]) -> None:
    if names[:1] == ["sweep"]:
        return sweep(names[1])
    cases = [case for case in (annulus, rectangle, plate, inclusion) if case.__name__ in names or not names]
    if cases:
        columns = "Modes", "Build, s", "Query, ms", "Estimate", "Worst error", "Against"
        heading("Families at their default settings", "Family", *columns)
    for case in [*cases, *(part for part in (many, network, peer) if part.__name__ in names or not names)]:
        case()


if __name__ == "__main__":
    main(sys.argv[1:])
