"""One contender's quickest way to an accuracy, found in a process of its own and printed as JSON.

python -m benchmarks.contender search|time|once NAME DOMAIN MODES TARGET [SETTING...]

`search` finds the setting. With it, `time` repeats the solve, and `once` is for timing the whole process.
Times count meshing and child processes, but not imports.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from types import ModuleType

import numpy as np
from threadpoolctl import ThreadpoolController

from benchmarks.common import DOMAINS, ROOT

PEERS = {"NGSolve": "netgen", "scikit-fem": "scikit"}
AREAS = {"semicircle": 1.57, "l_shape": 3, "ball": 4.19}
# The paper's network and rate, each mode stopped as soon as it is within the tolerance.
RECIPE = ROOT / "pipelines" / "paper" / "settings" / "semicircle.toml"
RUNGS = 0.9  # between one mesh size and the next


def ours(name: str, domain: str, modes: int, target: float, tolerance: float) -> np.ndarray:
    import tomllib

    import basisgen

    options = {"method": name}
    if name == "sequential-paper":
        recipe = tomllib.loads(RECIPE.read_text()) | {"stop_early": True, "max_epochs": 6000}
        options = {"method": "sequential", "settings": recipe, "envelope": "y*(1-x^2-y^2)"}
    with warnings.catch_warnings(action="ignore"):
        return basisgen.build(DOMAINS / f"{domain}.geo", modes=modes, tol=tolerance, **options).eigenvalues


def theirs(
    peer: ModuleType,
    pools: ThreadpoolController,
    domain: str,
    modes: int,
    target: float,
    order: int,
    size: float,
    threads: int | None = None,
) -> np.ndarray:
    """ARPACK's small products are often quicker on one thread."""
    with pools.limit(limits=threads, user_api="blas"):
        return peer.eigenvalues(domain, modes, target, order, size)


def search(
    measure: Callable[..., dict], orders: tuple[int, ...], first: float, target: float
) -> Iterator[dict]:
    """For each order, the coarsest mesh that meets the target. An order that is far behind is given up."""
    quickest = np.inf
    for order in sorted(orders, key=lambda order: abs(order + np.log10(target) * 1.6)):
        size = min(first * order, 2.0)
        while (run := measure(order, size))["error"] > target and run["seconds"] < min(1.5 * quickest, 100):
            ideal = (target / min(run["error"], 1)) ** (1 / (2 * order))
            size *= np.clip(0.97 * ideal, 0.15, RUNGS if order > 2 else 0.97)
        while run["error"] <= target:
            yield run
            quickest = min(quickest, run["seconds"])
            if size > 2 or run["error"] > target * RUNGS ** (2 * order + 4):
                break
            run = measure(order, size := size / RUNGS)


def main(job: str, name: str, domain: str, modes: int, target: float, setting: list[float]) -> dict:
    peer = import_module(f"benchmarks.peers.{PEERS[name]}") if name in PEERS else None
    solve = partial(theirs, peer, ThreadpoolController()) if peer else partial(ours, name)
    if job == "once":
        solve(domain, modes, target, *setting)
        return {}
    from pipelines import spectra

    exact = np.array(spectra.L_SHAPE[:modes] if domain == "l_shape" else getattr(spectra, domain)(modes))

    def measure(*setting: float) -> dict:
        start = time.perf_counter()
        values = solve(domain, modes, target, *setting)
        seconds = time.perf_counter() - start
        return {"seconds": seconds, "error": float(np.abs(values / exact - 1).max()), "setting": setting}

    if not peer:
        import_module("basisgen.building")
        if "sequential" in name:
            import_module("basisgen.solvers.sequential.solver")
    if job == "time" or not peer:
        runs = [measure(*(setting or [target]))]
    else:
        spacing = (AREAS[domain] / (modes + 5)) ** (1 / (3 if domain == "ball" else 2))
        found = search(measure, peer.ORDERS[domain], 0.4 * spacing, target)
        runs = sorted(found, key=lambda run: run["seconds"])[:2]
        runs += [measure(*run["setting"], 1) for run in runs]
    runs += [measure(*run["setting"]) for run in runs for _ in range(min(4, int(3 / run["seconds"])))]
    return min(runs, key=lambda run: run["seconds"], default={})


if __name__ == "__main__":
    job, name, domain, modes, target, *setting = sys.argv[1:]
    print(json.dumps(main(job, name, domain, int(modes), float(target), list(map(json.loads, setting)))))
