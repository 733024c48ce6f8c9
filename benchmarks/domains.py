"""`basisgen build` at its defaults on every domain with a known spectrum: error, estimate, time and memory.

python -m benchmarks.domains
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import DOMAINS, heading, row, whole_process
from pipelines import spectra

STEEL = "--operator elasticity --young 200e9 --poisson 0.3 --density 8000 --dirichlet root"
# The file, further options, the true eigenvalues, and their own uncertainty.
CASES = [
    ("semicircle", "", spectra.semicircle(15), 0),
    ("annulus", "", spectra.annulus(0.25, 15), 0),
    ("square", "", spectra.box([1, 1], 15), 0),
    ("disk", "", spectra.disk(15), 0),
    ("l_shape", "", spectra.L_SHAPE, 0),
    ("l_shape", "--neumann all", spectra.FREE_L_SHAPE, 1e-10),
    ("drum", "", spectra.DRUM, 1e-10),
    ("serpentine", "", spectra.SERPENTINE, 5e-9),
    ("perforated_plate", "", spectra.PERFORATED_PLATE, 1e-7),
    ("interval", "--tol 1e-8", spectra.box([1], 200), 0),
    ("semicircle", "--tol 1e-9", spectra.semicircle(15), 0),
    ("semicircle", "", spectra.semicircle(100), 0),
    ("semicircle", "", spectra.semicircle(300), 0),
    ("ball", "", spectra.ball(10), 0),
    ("thick_l", "", spectra.thick_l(10), 0),
    ("tapered_membrane", STEEL, (2 * np.pi * np.array(spectra.TAPERED_MEMBRANE_HERTZ)) ** 2, 3e-8),
]


def main(store: Path) -> None:
    heading(
        "The test domains", "Domain", "Modes", "Error", "Estimate", "Error / estimate", "Seconds", "Peak MB"
    )
    for name, options, exact, uncertainty in CASES:
        exact = np.array(exact)
        arguments = [DOMAINS / f"{name}.geo", "--modes", len(exact), *options.split(), "-o", store, "--force"]
        run = whole_process("basisgen", "build", *arguments, "--json")
        errors = np.abs(run["eigenvalues"] - exact) / np.where(exact == 0, exact[-1], exact)
        row(
            f"{name} {'(elastic)' if options == STEEL else options}".strip()
            + " (missed)" * (not run["converged"]),
            len(exact),
            f"{errors.max():.1e}",
            f"{max(run['errors']):.1e}",
            f"{((errors - uncertainty) / run['errors']).max():.2f}",
            f"{run['wall']:.1f}",
            f"{run['megabytes']:.0f}",
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder) / "basis.zarr")
