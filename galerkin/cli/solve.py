"""`galerkin solve`: one problem, or many samples."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import click
import numpy as np

import galerkin
from basisgen import BasisWarning, InputError
from basisgen.kernel import (
    MISSED_TOLERANCE,
    NUMBER,
    WHOLE,
    is_elastic,
    json_option,
    print_json,
    store,
    von_mises,
)
from galerkin.cli.options import DATA, check_outputs, load_options, refuse_repeats
from galerkin.cli.printing import show_ensemble, show_solution, show_statistics
from galerkin.equations import EQUATIONS
from galerkin.manufactured import FAMILIES
from galerkin.sampling import OWN_PROBLEM
from galerkin.solving import probes_of
from galerkin.spaces.projection import as_basis

_SAMPLES_ONLY = ("seed", "family", "envelope", "solution", "param", "workers", "scheduler", "random", "keep")
_OWN_ONLY = (*DATA, "load", "time", "tol", "no_estimate", "probe", "export", "keep")


@click.command()
@click.argument("basis", metavar="[STORE]", default="basis.zarr")
@click.option("--pde", metavar="NAME", help=f"{', '.join(EQUATIONS)}. By default the other options decide.")
@click.option("--modes", type=WHOLE, metavar="N", help="Use the first N modes, not all.")
@click.option("--coefficient", multiple=True, metavar="[REGION=]EXPR", help="Replaces the basis's own c.")
@click.option("--wavenumber", type=NUMBER, metavar="K", help="Of the Helmholtz equation.")
@click.option("--p", type=NUMBER, metavar="P", help="The exponent of the p-Laplace equation.")
@click.option("--static-correction", is_flag=True, help="Add the static responses to the load, for accuracy.")
@load_options
@click.option("--initial", multiple=True, metavar="[REGION=]EXPR", help="u at t = 0, for heat and wave.")
@click.option("--velocity", multiple=True, metavar="[REGION=]EXPR", help="du/dt at t = 0, for wave.")
@click.option("--time", type=NUMBER, metavar="T", help="The time at which heat and wave stop.")
@click.option("--tol", type=NUMBER, metavar="T", help="Relative L2 error to stay within.  [default: 0.01]")
@click.option("--no-estimate", is_flag=True, help="Skip the error estimate, which takes most of the time.")
@click.option("--probe", multiple=True, metavar="X,Y", help="Print the solution at this point; repeats.")
@click.option("--export", metavar="F.vtu", help="Write the solution for ParaView.")
@click.option(
    "--samples",
    type=WHOLE,
    metavar="S",
    help="Solve S problems: yours with --random, or else manufactured ones.",
)
@click.option(
    "--random",
    multiple=True,
    metavar="NAME=LAW",
    help="A random input for your expressions: LO:HI, normal(mean, std) or matern(length, smoothness, std).",
)
@click.option("--keep", is_flag=True, help="Store every random sample's inputs and coefficients at -o.")
@click.option("--seed", type=WHOLE, help="Of the samples.  [default: 0]")
@click.option("--family", metavar="NAME", help=f"{', '.join(FAMILIES)}.  [default: polynomial]")
@click.option("--envelope", metavar="EXPR", help="The family's D(x), which vanishes on the fixed boundary.")
@click.option("--solution", metavar="EXPR", help="A manufactured solution of your own, with random symbols.")
@click.option(
    "--param", multiple=True, metavar="a=LO:HI", help="A random symbol, on a range or a list a=1,2."
)
@click.option("--workers", type=WHOLE, metavar="N", help="Run the samples on N local processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the samples on this dask cluster.")
@click.option("-o", "--output", metavar="RESULTS.zarr", help="Store the result. Interrupted samples resume.")
@click.option("--force", is_flag=True, help="Replace earlier results at -o.")
@click.option("--plot", metavar="F.png", help="Draw the solution, or the errors' histogram and convergence.")
@json_option
def solve(basis: str, plot: str | None, as_json: bool, **options: Any) -> int:
    """Solves your own problem (--source, --boundary, loads, --initial), or measures the basis (--samples).

    \b
      galerkin solve --source "exp(x + y)" --static-correction --probe 0,0.5
      galerkin solve --pde heat --initial "y*(1 - x^2 - y^2)" --time 0.1 --plot u.png
      galerkin solve beam.zarr --pressure top=1e5 --load "2,0=0,-500" --static-correction
      galerkin solve --samples 10000 --source 1 --coefficient "exp(g)" --random "g=matern(0.3, 2.5, 1)"
      galerkin solve --samples 10000
    """
    given = {name: value for name, value in options.items() if value is not False and value not in (None, ())}
    sampling = "samples" in given
    unsuited = _SAMPLES_ONLY if not sampling else () if "random" in given else _OWN_ONLY
    if stray := [name for name in unsuited if name in given]:
        flag = "--" + stray[0].replace("_", "-")
        raise InputError(
            f"{flag} {OWN_PROBLEM}"
            if sampling
            else f"{flag} goes with --samples. Add --samples S, or leave it out."
        )
    written_to = (plot, given.get("output"), given.get("export"))
    paths = [os.path.realpath(os.path.expanduser(path)) for path in written_to if path]
    if len(set(paths)) < len(paths):
        raise InputError("Two of -o, --plot and --export name the same path. Give each its own.")
    check_outputs(plot, given.get("export"))
    refuse_repeats(given)
    return (_random if "random" in given else _sample if sampling else _solve)(basis, plot, as_json, **given)


def _random(
    basis: str,
    plot: str | None,
    as_json: bool,
    random: Sequence[str],
    export: str | None = None,
    no_estimate: bool = False,
    **options: Any,
) -> int:
    if "keep" in options and "output" not in options:
        raise InputError("--keep stores the samples at -o. Add -o RESULTS.zarr, or leave it out.")
    result = galerkin.sample(basis, random=random, estimate=not no_estimate, **options)
    if export is not None:
        result.export(export)
    if plot is not None:
        result.plot(plot)
    if as_json:
        print_json(result.summary())
    else:
        show_ensemble(result, options.get("probe", ()))
    return MISSED_TOLERANCE if "tol" in options and not result.converged else 0


def _sample(basis: str, plot: str | None, as_json: bool, samples: int, **options: Any) -> int:
    result = galerkin.sample(basis, samples, **options)
    if plot is not None:
        result.plot(plot)
    if as_json:
        print_json(result.summary())
    else:
        show_statistics(result)
    return 0


def _solve(
    path: str,
    plot: str | None,
    as_json: bool,
    probe: Sequence[str] = (),
    export: str | None = None,
    output: str | None = None,
    force: bool = False,
    no_estimate: bool = False,
    **options: Any,
) -> int:
    if output is not None:
        store.check_target(output, force, "solution")
    basis = as_basis(path)
    points = probes_of(probe, basis._model)
    solution = galerkin.solve(basis, estimate=not no_estimate, probe=points, **options)
    values = solution(points) if probe else np.empty(0)
    for text, value in zip(probe, values, strict=True):
        if np.isnan(value).any():
            warnings.warn(
                f"--probe {text} is outside the domain, so it has no value.", BasisWarning, stacklevel=1
            )
    stresses = {}
    if probe and is_elastic(basis._model.problem):
        tensors = solution._checked(points)
        stresses = {
            "stress": solution._stress.trimmed(tensors),
            "von_mises": von_mises(tensors),
            "stress_error": solution.stress_error(points),
        }
    if output is not None:
        solution.save(output, force)
    if export is not None:
        solution.export(export)
    if plot is not None:
        solution.plot(plot)
    if as_json:
        columns = {"point": points, "value": values, **stresses}
        probes = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        print_json(solution.summary() | ({"probes": probes} if probes else {}))
    else:
        show_solution(solution, probe, values, stresses)
    return MISSED_TOLERANCE if "tol" in options and not solution.converged else 0
