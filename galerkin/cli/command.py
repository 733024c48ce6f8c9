"""The `galerkin` command."""

import os
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import click
import numpy as np

import galerkin
from basisgen import Basis, BasisWarning, InputError
from basisgen.kernel import (
    CONTEXT,
    MISSED_TOLERANCE,
    NUMBER,
    WHOLE,
    Array,
    as_points,
    check_file,
    entries,
    json_option,
    parse_vector,
    plotting,
    print_facts,
    print_json,
    print_table,
    run_command,
    store,
)
from galerkin.data.given import written
from galerkin.equations import EQUATIONS
from galerkin.manufactured import FAMILIES
from galerkin.spaces.projection import as_basis

_SAMPLES_ONLY = ("seed", "family", "envelope", "solution", "param", "workers", "scheduler")
_OWN_ONLY = ("source", "boundary", "initial", "velocity", "time", "tol", "no_estimate", "probe", "export")
_SHOWN = 20  # coefficients in the table


@click.group(context_settings=CONTEXT)
@click.version_option(package_name="basisgen")
def command() -> None:
    """Solves partial differential equations in a basis that `basisgen build` made."""


@command.command()
@click.argument("basis", metavar="[STORE]", default="basis.zarr")
@click.option("--pde", metavar="NAME", help=f"{', '.join(EQUATIONS)}. By default the other options decide.")
@click.option("--modes", type=WHOLE, metavar="N", help="Use the first N modes, not all.")
@click.option("--coefficient", multiple=True, metavar="[REGION=]EXPR", help="Replaces the basis's own c.")
@click.option("--wavenumber", type=NUMBER, metavar="K", help="Of the Helmholtz equation.")
@click.option("--p", type=NUMBER, metavar="P", help="The exponent of the p-Laplace equation.")
@click.option("--static-correction", is_flag=True, help="Add the static responses to polynomial loads.")
@click.option(
    "--source", multiple=True, metavar="[REGION=]EXPR", help='The right-hand side; a vector is "0, -1".'
)
@click.option("--boundary", multiple=True, metavar="GROUP=EXPR", help="Values on a fixed boundary, not zero.")
@click.option("--initial", multiple=True, metavar="[REGION=]EXPR", help="u at t = 0, for heat and wave.")
@click.option("--velocity", multiple=True, metavar="[REGION=]EXPR", help="du/dt at t = 0, for wave.")
@click.option("--time", type=NUMBER, metavar="T", help="The time at which heat and wave stop.")
@click.option("--tol", type=NUMBER, metavar="T", help="Relative L2 error to stay within.  [default: 0.01]")
@click.option("--no-estimate", is_flag=True, help="Skip the error estimate, which takes most of the time.")
@click.option("--probe", multiple=True, metavar="X,Y", help="Print the solution at this point; repeats.")
@click.option("--export", metavar="F.vtu", help="Write the solution for ParaView.")
@click.option(
    "--samples", type=WHOLE, metavar="S", help="Solve S manufactured problems and report their errors."
)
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
    """Solves your own problem (--source, --boundary, --initial), or measures the basis (--samples).

    \b
      galerkin solve --source "exp(x + y)" --static-correction --probe 0,0.5
      galerkin solve --pde heat --initial "y*(1 - x^2 - y^2)" --time 0.1 --plot u.png
      galerkin solve --samples 10000
    """
    given = {name: value for name, value in options.items() if value is not False and value not in (None, ())}
    sampling = "samples" in given
    if stray := [name for name in (_OWN_ONLY if sampling else _SAMPLES_ONLY) if name in given]:
        flag = "--" + stray[0].replace("_", "-")
        raise InputError(
            f"{flag} is for a problem of your own, and --samples manufactures its problems. Leave one out."
            if sampling
            else f"{flag} goes with --samples. Add --samples S, or leave it out."
        )
    written_to = (plot, given.get("output"), given.get("export"))
    paths = [os.path.realpath(os.path.expanduser(path)) for path in written_to if path]
    if len(set(paths)) < len(paths):
        raise InputError("Two of -o, --plot and --export name the same path. Give each its own.")
    if plot is not None:
        plotting.style.check_picture(plot)
    return (_sample if sampling else _solve)(basis, plot, as_json, **given)


def _sample(basis: str, plot: str | None, as_json: bool, samples: int, **options: Any) -> int:
    result = galerkin.sample(basis, samples, **options)
    if plot is not None:
        result.plot(plot)
    if as_json:
        print_json(result.summary())
        return 0
    print_facts({
        "equation": _equation(result.settings),
        "family": result.settings["family"],
        "modes": result.modes,
        "samples": f"{result.samples:,}",
        "failed": f"{result.failed:,}" if result.failed else None,
        "seconds": f"{result.seconds:.2f}",
    })  # fmt: skip
    click.echo()
    rows = {"mean": result.mean, "standard deviation": result.std, "standard error": result.standard_error}
    rows |= {f"{level:.0%} quantile": value for level, value in result.quantiles.items()}
    numbers = [f"{value:.4e}" for value in rows.values()]
    print_table({"statistic": list(rows), "relative squared error": numbers}, left=["statistic"])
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
    if export is not None:
        check_file(export, (".vtu",))
    if output is not None:
        store.check_target(output, force, "solution")
    for name in ("source", "boundary", "initial", "velocity"):
        if sum(not group for group, _ in entries(options.get(name))) > 1:
            raise InputError(f'--{name} is given twice. Name a group for each, or write a vector as "0, -1".')
    basis = as_basis(path)
    points = np.array([_point(basis, text) for text in probe])
    solution = galerkin.solve(basis, estimate=not no_estimate, **options)
    values = solution(points) if probe else np.empty(0)
    for text, value in zip(probe, values, strict=True):
        if np.isnan(value).any():
            warnings.warn(
                f"--probe {text} is outside the domain, so it has no value.", BasisWarning, stacklevel=1
            )
    if output is not None:
        solution.save(output, force)
    if export is not None:
        solution.export(export)
    if plot is not None:
        solution.plot(plot)
    if as_json:
        probes = [{"point": point, "value": value} for point, value in zip(points, values, strict=True)]
        print_json(solution.summary() | ({"probes": probes} if probes else {}))
    else:
        _show(solution, probe, values)
    return MISSED_TOLERANCE if "tol" in options and not solution.converged else 0


def _show(solution: galerkin.Solution, probes: Sequence[str], values: Array) -> None:
    count = len(solution.coefficients)
    print_facts({
        "equation": _equation(solution.settings),
        "modes": count,
        "components along": " and ".join(map(written, solution.settings.get("component_axes", ()))) or None,
        "estimated error": None if solution.error is None else f"{solution.error:.1e} (relative, in L2)",
        "seconds": f"{solution.seconds:.2f}",
    })  # fmt: skip
    click.echo()
    shown = solution.coefficients[:_SHOWN]
    print_table({"mode": range(1, len(shown) + 1), "coefficient": [f"{value:.8e}" for value in shown]})
    if count > _SHOWN:
        click.echo(f"and {count - _SHOWN} more, which --json and -o give")
    if probes:
        click.echo()
        cells = [", ".join(f"{entry:.8e}" for entry in np.ravel(value)) for value in values]
        print_table({"point": probes, "solution": cells}, left=["point"])


def _equation(settings: Any) -> str:
    numbers = [f"{name} = {settings[name]:g}" for name in ("p", "wavenumber", "time") if name in settings]
    return ", ".join([settings["pde"], *numbers, *["static correction"] * settings["static_correction"]])


def _point(basis: Basis, text: str) -> Array:
    expressions, frame = parse_vector(text), basis._model.mesh.frame
    for expression in expressions:
        expression.require((), "--probe")
    try:
        return as_points(frame, [[float(expression({})) for expression in expressions]])[0]
    except InputError:
        raise InputError(
            f"--probe {text} must have {len(frame.origin)} coordinates, between commas."
        ) from None


run = partial(run_command, command, "galerkin")
