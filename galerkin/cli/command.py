"""The `galerkin` command."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import click
import numpy as np

import galerkin
from basisgen import BasisWarning, InputError
from basisgen.kernel import (
    CONTEXT,
    MISSED_TOLERANCE,
    NUMBER,
    WHOLE,
    Array,
    check_file,
    entries,
    is_elastic,
    json_option,
    plotting,
    print_facts,
    print_json,
    print_table,
    run_command,
    store,
    von_mises,
    written,
)
from galerkin.equations import EQUATIONS
from galerkin.manufactured import FAMILIES
from galerkin.sampling import OWN_PROBLEM
from galerkin.solving import probes_of
from galerkin.spaces.projection import as_basis

_SAMPLES_ONLY = ("seed", "family", "envelope", "solution", "param", "workers", "scheduler", "random", "keep")
_DATA = ("source", "boundary", "flux", "traction", "pressure", "initial", "velocity")
_OWN_ONLY = (*_DATA, "load", "time", "tol", "no_estimate", "probe", "export", "keep")
_SHOWN = 20  # coefficients in the table


_LOADS = (
    click.option(
        "--source", multiple=True, metavar="[REGION=]EXPR", help='The right-hand side; a vector is "0, -1".'
    ),
    click.option(
        "--boundary", multiple=True, metavar="GROUP=EXPR", help="Values on a fixed boundary, not zero."
    ),
    click.option(
        "--flux",
        multiple=True,
        metavar="GROUP=EXPR",
        help="c du/dn + beta u, on a boundary that is not fixed.",
    ),
    click.option("--traction", multiple=True, metavar="GROUP=VECTOR", help="Force per area on a boundary."),
    click.option(
        "--pressure", multiple=True, metavar="GROUP=EXPR", help="Force per area that pushes into the body."
    ),
    click.option("--load", multiple=True, metavar="X,Y=VALUE", help="A point source or force; repeats."),
)


def _load_options(function: Any) -> Any:
    for option in reversed(_LOADS):
        function = option(function)
    return function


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
@click.option("--static-correction", is_flag=True, help="Add the static responses to the load, for accuracy.")
@_load_options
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
    if plot is not None:
        plotting.style.check_picture(plot)
    if "export" in given:
        check_file(given["export"], (".vtu",))
    _refuse_repeats(given)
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
        _show_ensemble(result, options.get("probe", ()))
    return MISSED_TOLERANCE if "tol" in options and not result.converged else 0


def _show_ensemble(result: galerkin.Ensemble, probes: Sequence[str]) -> None:
    left_out = {
        name: f", of whose variance the modes leave out {100 * share:.2g}%"
        for name, share in result.variance_left_out.items()
    }
    sizes = [
        np.sqrt((result.weights @ part**2).sum() / result.weights.sum()) for part in (result.mean, result.std)
    ]
    print_facts({
        "equation": _equation(result.settings),
        "modes": result.modes,
        "components along": " and ".join(map(written, result.settings.get("component_axes", ()))) or None,
        **{f"random {name}": law + left_out.get(name, "") for name, law in result.settings["random"].items()},
        "samples": f"{result.samples:,}",
        "failed": f"{result.failed:,}, which the statistics leave out" if result.failed else None,
        "root mean square": f"{sizes[0]:.4e} of the mean, {sizes[1]:.4e} of the deviation",
        "truncation error": None if result.error is None else
        f"{result.error:.1e} in the samples, {result.std_error:.1e} in their deviation (relative, in L2)",
        "seconds": f"{result.seconds:.2f}",
    })  # fmt: skip

    def cell(value: Any, digits: int) -> str:
        return "" if value is None else ", ".join(f"{entry:.{digits}e}" for entry in np.ravel(value))

    for text, probe in zip(probes, result.probes, strict=True):
        rows = [("mean", *(probe[key] for key in ("mean", "standard_error", "truncation_error")))]
        rows += [
            (
                "standard deviation",
                *(probe[key] for key in ("std", "std_standard_error", "std_truncation_error")),
            )
        ]
        rows += [(f"{level:.0%} quantile", value, None, None) for level, value in probe["quantiles"].items()]
        table = {f"at {text}": [row[0] for row in rows], "solution": [cell(row[1], 4) for row in rows]}
        table["sampling error"] = [cell(row[2], 1) for row in rows]
        if result.error is not None:
            table["truncation error"] = [cell(row[3], 1) for row in rows]
        click.echo()
        print_table(table, left=[f"at {text}"])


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
        _show(solution, probe, values, stresses)
    return MISSED_TOLERANCE if "tol" in options and not solution.converged else 0


def _show(
    solution: galerkin.Solution, probes: Sequence[str], values: Array, stresses: dict[str, Array]
) -> None:
    count, of = len(solution.coefficients), ", of the displacement" if stresses else ""
    print_facts({
        "equation": _equation(solution.settings),
        "modes": count,
        "components along": " and ".join(map(written, solution.settings.get("component_axes", ()))) or None,
        "estimated error": None if solution.error is None else f"{solution.error:.1e} (relative, in L2{of})",
        "point loads": "u and its energy are infinite there" if len(solution._poles) else None,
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
    if stresses:
        click.echo()
        pairs = combinations_with_replacement(range(stresses["stress"].shape[1]), 2)
        columns = {f"stress {'xyz'[i]}{'xyz'[j]}": stresses["stress"][:, i, j] for i, j in pairs}
        columns |= {"von Mises": stresses["von_mises"], "stress error": stresses["stress_error"]}
        print_table({"point": probes, **_formatted(columns)}, left=["point"])


def _formatted(columns: dict[str, Any]) -> dict[str, list[str]]:
    """Errors have two digits, and are left out if there are none."""
    return {
        name: [
            ", ".join(f"{entry:.{1 if 'error' in name else 4}e}" for entry in np.ravel(row)) for row in rows
        ]
        for name, rows in columns.items()
        if rows is not None and not ("error" in name and np.isnan(rows).all())
    }


def _refuse_repeats(options: dict[str, Any]) -> None:
    for name in _DATA:
        if sum(not group for group, _ in entries(options.get(name))) > 1:
            raise InputError(f'--{name} is given twice. Name a group for each, or write a vector as "0, -1".')


@command.command()
@click.argument("basis", metavar="[STORE]", default="basis.zarr")
@click.option("--hertz", required=True, metavar="LO:HI", help="The range of frequencies, or one frequency.")
@click.option("--steps", type=WHOLE, metavar="N", help="Frequencies in it, with both ends.  [default: 200]")
@click.option("--damping", required=True, type=NUMBER, metavar="Z", help="Modal damping ratio: 0.02 is 2%.")
@click.option("--probe", multiple=True, metavar="X,Y", help="Give the response at this point; repeats.")
@click.option("--modes", type=WHOLE, metavar="N", help="Use the first N modes, not all.")
@_load_options
@click.option("--tol", type=NUMBER, metavar="T", help="Relative error to stay within.  [default: 0.01]")
@click.option("--no-estimate", is_flag=True, help="Skip the error estimate.")
@click.option("--export", metavar="F.vtu", help="Write the body for ParaView, where a probe moves most.")
@click.option("--plot", metavar="F.png", help="Draw amplitude, phase and stress against frequency.")
@json_option
def response(
    basis: str, plot: str | None, export: str | None, no_estimate: bool, as_json: bool, **options: Any
) -> int:
    """The steady response to loads that swing as cos(2 pi f t), over a range of frequencies f.

    \b
      galerkin response beam.zarr --traction "tip=0, -1e4" --hertz 0:500 --damping 0.02 --probe 2,0
    """
    given = {name: value for name, value in options.items() if value not in (None, ()) or name == "probe"}
    _refuse_repeats(given)
    if plot is not None:
        plotting.style.check_picture(plot)
    if export is not None:
        check_file(export, (".vtu",))
    result = galerkin.response(basis, estimate=not no_estimate, **given)
    if plot is not None:
        result.plot(plot)
    if export is not None:
        result.at(largest := result._largest).export(export)
    if as_json:
        print_json(result.summary() | ({} if export is None else {"exported_hertz": largest}))
    else:
        _show_response(result, given["probe"], export and f"{export}, at {largest:.6g} Hz")
    return MISSED_TOLERANCE if "tol" in given and not result.converged else 0


def _show_response(result: galerkin.Response, probes: Sequence[str], exported: str | None) -> None:
    many, elastic = len(result.hertz) > _SHOWN, is_elastic(result._model.problem)
    print_facts({
        "modes": f"{result.settings['modes']}, and the static share of the rest",
        "damping": f"{result.settings['damping']:g} of critical",
        "components along": " and ".join(map(written, result.settings.get("component_axes", ()))) or None,
        "frequencies": f"{len(result.hertz):,} in --json; here, the ends and resonances" if many else None,
        "exported": exported,
        "seconds": f"{result.seconds:.2f}",
    })  # fmt: skip
    peaks = list({f"{each:.6g}": each for each in result._peaks}.values())  # a repeated one gets one row
    shown = replace(result, hertz=np.union1d(result.hertz[[0, -1]] if many else result.hertz, peaks))
    curves = {"amplitude": shown.amplitude, "error": shown.error}
    curves |= {"von Mises": shown.von_mises, "stress error": shown.stress_error} if elastic else {}
    for index, text in enumerate(probes):
        click.echo(f"\nAt {text}")
        columns = _formatted({name: None if rows is None else rows[index] for name, rows in curves.items()})
        phases = [", ".join(f"{entry:+.2f}" for entry in np.ravel(row)) for row in shown.phase[index]]
        first = {"hertz": [f"{each:.6g}" for each in shown.hertz], "amplitude": columns.pop("amplitude")}
        print_table(first | {"phase, radians": phases} | columns)


def _equation(settings: Any) -> str:
    numbers = [f"{name} = {settings[name]:g}" for name in ("p", "wavenumber", "time") if name in settings]
    return ", ".join([settings["pde"], *numbers, *["static correction"] * settings["static_correction"]])


run = partial(run_command, command, "galerkin")
