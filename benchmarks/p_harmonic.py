"""p-harmonic bases beside closed forms, the radial equation and known bounds.

python -m benchmarks.p_harmonic [first] [nine]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import basisgen
from benchmarks.common import DOMAINS, heading, row, whole_process
from pipelines import spectra

TARGETS = {1.5: 1e-5, 3: 1e-4, 5: 1e-3}


def build(folder: Path, domain: str, p: float, modes: int) -> tuple[dict, Path]:
    store = folder / f"{domain}-{p}-{modes}.zarr"
    options = ["--p", p, "--modes", modes, "-o", store, "--json"]
    return whole_process("basisgen", "build", DOMAINS / f"{domain}.geo", *options), store


def first(folder: Path) -> None:
    columns = ["reference", "ours", "error", "estimate", "target", "error / target", "seconds"]
    heading("The first eigenvalue (the square's reference is an upper bound)", "domain", "p", *columns)
    cases = [("disk", p, spectra.p_ball(p), target) for p, target in TARGETS.items()]
    cases += [("interval", p, spectra.p_interval(p), target) for p, target in TARGETS.items()]
    cases += [("square", p, bound, 1e-3) for p, bound in spectra.P_SQUARE_BOUNDS.items()]
    cases += [("disk", 2, spectra.disk(1)[0], 1e-6)]
    for domain, p, reference, target in cases:
        result, _ = build(folder, domain, p, 1)
        value, estimate = result["eigenvalues"][0], result["errors"][0]
        error = value / reference - 1
        figures = f"{error:+.1e}", f"{estimate:.1e}", f"{target:.0e}", f"{error / target:.2f}"
        row(domain, p, f"{reference:.8g}", f"{value:.8g}", *figures, f"{result['wall']:.1f}")


def nine(folder: Path) -> None:
    columns = ["ordered", "orthonormal to", "worst estimate", "converged", "seconds", "Galerkin's mean error"]
    heading("Nine modes for p = 3", "domain", *columns)
    for domain in ("square", "l_shape"):
        result, store = build(folder, domain, 3, 9)
        basis = basisgen.load(store)
        skew = np.abs(basis.values * basis.weights @ basis.values.T - np.eye(9)).max()
        mean = whole_process("galerkin", "solve", store, "--samples", 1000, "--json")["mean"]
        ordered = bool((np.diff(basis.eigenvalues) >= 0).all())
        figures = f"{skew:.0e}", f"{basis.errors.max():.1e}", basis.converged, f"{result['wall']:.1f}"
        row(domain, ordered, *figures, f"{mean:.1e}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in (first, nine):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(scratch))
