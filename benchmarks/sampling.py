"""Manufactured samples in 15 modes of the semicircle: memory, workers, and scikit-fem solving each one.

python -m benchmarks.sampling [--scale 0.01]
"""

import argparse
import logging
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import skfem
from distributed import LocalCluster
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

import basisgen
import galerkin
from benchmarks.common import DOMAINS, heading, row, whole_process
from galerkin.manufactured import Stage
from galerkin.manufactured.coefficient import RandomCoefficient, splines_at

DOMAIN = DOMAINS / "semicircle.geo"
ENVELOPE = "y*(1 - x^2 - y^2)"
EXPONENTS = [(total - j, j) for total in range(4) for j in range(total + 1)]
TRIED = 200  # samples by which the peer's meshes are judged


def command(store: Path, samples: int, *options: str) -> dict[str, float]:
    return whole_process("galerkin", "solve", store, "--samples", samples, "--json", *options)


def linear(store: Path, scale: float) -> None:
    heading(
        "Linear samples, whole process",
        "Samples",
        "Seconds",
        "Peak MB",
        "Memory over the first",
        "Mean error",
    )
    first = None
    for samples in (round(1e7 * scale), round(1e8 * scale)):
        result = command(store, samples)
        first = first or result["megabytes"]
        ratio = result["megabytes"] / first
        row(
            f"{samples:,}",
            f"{result['wall']:.2f}",
            f"{result['megabytes']:.0f}",
            f"{ratio:.2f}",
            f"{result['mean']:.4e}",
        )


def nonlinear(store: Path, scale: float) -> None:
    title = "p-Laplace samples (p = 3), whole process, the cluster's start included"
    heading(title, "Run on", "Samples", "Seconds", "Speed over one worker", "Failed", "Mean error")
    for samples in (round(10_000 * scale), round(50_000 * scale)):
        one = None
        for name, options in (
            ("1 worker", ["--workers", "1"]),
            ("2 workers", ["--workers", "2"]),
            ("threads", []),
        ):
            result = command(store, samples, "--p", "3", *options)
            one = one or result["wall"]
            speed = f"{one / result['wall']:.2f}"
            row(
                name,
                f"{samples:,}",
                f"{result['wall']:.2f}",
                speed,
                result["failed"],
                f"{result['mean']:.4e}",
            )


def on_a_running_cluster(basis: basisgen.Basis, scale: float) -> None:
    samples, one = round(10_000 * scale), None
    title = f"{samples:,} p-Laplace samples on a cluster that is already running"
    heading(title, "Workers", "Seconds", "Speed over one worker")
    for workers in (1, 2):
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
        with LocalCluster(n_workers=workers, threads_per_worker=1, **loopback) as cluster:
            galerkin.sample(basis, 1, p=3, scheduler=cluster)  # the workers import galerkin
            seconds = galerkin.sample(basis, samples, p=3, scheduler=cluster).seconds
        one = one or seconds
        row(workers, f"{seconds:.2f}", f"{one / seconds:.2f}")


def half_disk(rings: int, order: int) -> skfem.Mesh:
    """Rings of near-equilateral triangles, 3·rings² of them, with curved edges above order 1."""
    arcs = [ring / rings * np.exp(1j * np.linspace(0, np.pi, 3 * ring + 1)) for ring in range(rings + 1)]
    nodes = np.concatenate(arcs)
    points = np.array([nodes.real, nodes.imag.round(14)])
    mesh = skfem.MeshTri1(points, np.ascontiguousarray(Delaunay(points.T).simplices.T))
    if order == 1:
        return mesh
    curved = skfem.MeshTri2.from_mesh(mesh)
    places = curved.doflocs.copy()
    on_arc = mesh.p.shape[1] + np.flatnonzero((np.hypot(*points)[mesh.facets] > 1 - 1e-9).all(axis=0))
    places[:, on_arc] /= np.hypot(*places[:, on_arc])
    return skfem.MeshTri2(places, curved.t)


def peer(family: RandomCoefficient, rings: int, order: int) -> Callable[[np.ndarray], float]:
    """One sample's error. The mesh, the shape functions and the family's terms are prepared once, untimed."""
    element = (skfem.ElementTriP1, skfem.ElementTriP2, skfem.ElementTriP3)[order - 1]()
    basis = skfem.Basis(half_disk(rings, order), element, intorder=2 * order + 2)
    x, y = np.asarray(basis.global_coordinates())
    envelope, slope = y * (1 - x * x - y * y), np.array([-2 * x * y, 1 - x * x - 3 * y * y])
    powers = 3 * np.array([x**i * y**j for i, j in EXPONENTS])
    partials = 3 * np.array(
        [[i * x ** max(i - 1, 0) * y**j, j * x**i * y ** max(j - 1, 0)] for i, j in EXPONENTS]
    )
    values, gradients = envelope * powers, envelope * partials + slope * powers[:, None]
    splines = splines_at(np.column_stack([x.ravel(), y.ravel() - 0.5]))[family.nodes].toarray()
    stiffness = skfem.BilinearForm(lambda u, v, w: w.c * dot(grad(u), grad(v)))
    load = skfem.LinearForm(lambda v, w: dot(w.flux, grad(v)))
    free = basis.complement_dofs(basis.get_dofs())

    def error(draws: np.ndarray) -> float:
        terms, field = (part[0] for part in family.amounts(draws[None]))
        c, exact = (field @ splines).reshape(x.shape), np.tensordot(terms, values, 1)
        matrix, vector = (
            stiffness.assemble(basis, c=c),
            load.assemble(basis, flux=c * np.tensordot(terms, gradients, 1)),
        )
        found = np.zeros(basis.N)
        found[free] = np.linalg.solve(
            matrix.toarray()[np.ix_(free, free)], vector[free]
        )  # quicker than sparse
        gap = np.asarray(basis.interpolate(found)) - exact
        return float((gap**2 * basis.dx).sum() / (exact**2 * basis.dx).sum())

    return error


def random_coefficient(basis: basisgen.Basis, scale: float) -> None:
    samples, model = round(10_000 * scale), basis._model
    galerkin.sample(basis, 1, envelope=ENVELOPE)  # imports dask and sympy, untimed like scikit-fem
    start = time.perf_counter()
    ours = galerkin.sample(basis, samples, family="coefficient", envelope=ENVELOPE)
    seconds = time.perf_counter() - start
    family = RandomCoefficient(Stage(model, model.problem, ENVELOPE))
    draws, best = np.random.default_rng(0).random((max(samples, TRIED), family.draws)), None
    for order in (1, 2, 3):  # for each order the coarsest mesh that is as accurate, and of those the quickest
        for rings in range(1 + (order == 1), 20):
            solver, start = peer(family, rings, order), time.perf_counter()
            if np.mean([solver(sample) for sample in draws[:TRIED]]) <= 1.1 * ours.mean:
                found = (time.perf_counter() - start, order, rings, solver)
                best = found if best is None or found[0] < best[0] else best
                break
    assert best is not None
    _, order, rings, solver = best
    start = time.perf_counter()
    errors = [solver(sample) for sample in draws[:samples]]
    theirs = time.perf_counter() - start
    title = f"{samples:,} random-coefficient samples, without imports"
    heading(title, "Solver", "Seconds", "Time over ours", "Mean error")
    row(f"galerkin, assembly included, {os.cpu_count()} threads", f"{seconds:.3f}", "1", f"{ours.mean:.2e}")
    name = f"scikit-fem, P{order} on {3 * rings**2} triangles, 1 thread"
    row(name, f"{theirs:.2f}", f"{theirs / seconds:.1f}", f"{np.mean(errors):.2e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every number of samples")
    scale = parser.parse_args().scale
    basis = basisgen.build(DOMAIN)
    with tempfile.TemporaryDirectory() as folder:
        basis.save(store := Path(folder, "basis.zarr"))
        linear(store, scale)
        nonlinear(store, scale)
    on_a_running_cluster(basis, scale)
    random_coefficient(basis, scale)


if __name__ == "__main__":
    main()
