"""basisgen eval, stats and tune: the subcommands that read a family."""

from typing import Any

import click
import numpy as np

import basisgen
from basisgen import store as stores
from basisgen.cli.options import NUMBER, WHOLE, at_option, compact_option, force_option, store_argument
from basisgen.cli.saving import check_compact, save
from basisgen.cli.summary import COLUMNS, phrase, print_modes, print_summary
from basisgen.post import plotting
from basisgen.post.selection import chosen_values
from basisgen.results.result import hertz_list
from basisgen.results.statistics import SAMPLES
from basisgen.support.arrays import Array
from basisgen.support.terminal import MISSED_TOLERANCE, json_option, print_facts, print_json, print_table


def _family(store: str) -> basisgen.Family:
    if not isinstance(family := basisgen.load(store), basisgen.Family):
        raise basisgen.InputError(
            f"{store} has no parameters. Build it with --param, or see its eigenvalues with `basisgen info`."
        )
    return family


@click.command("eval", short_help="Evaluate a parametric basis at one value.")
@store_argument
@at_option
@click.option("-o", "--output", metavar="STORE", help="Write that member as an ordinary basis.")
@force_option
@compact_option
@json_option
def evaluate(
    store: str, at: tuple[str, ...], output: str | None, force: bool, compact: bool | None, as_json: bool
) -> None:
    """Show the eigenvalues of the family in STORE, and their derivatives, at one value of its parameters.

    Nothing is meshed or trained, and the geometry file is not needed.
    """
    check_compact(output, compact)
    values, family = chosen_values(at), _family(store)
    eigenvalues = family.eigenvalues_at(values)
    slopes = {"derivatives": (derivatives := family.derivatives_at(values)).tolist()}
    if output is not None:
        stores.check_target(output, force)
        basis = family.at(values)
        save(basis, output, force, compact)
        print_summary(basis.summary() | {"at": values} | (slopes if as_json else {}), output, as_json)
        return
    family._doubt(
        errors := family._errors_at(values), "With -o the member is solved for, often more closely."
    )
    summary = {"eigenvalues": eigenvalues.tolist(), "errors": errors.tolist()}
    if "hertz" in family.summary():
        summary["hertz"] = hertz_list(eigenvalues)
    if as_json:
        print_json(
            {**summary, **slopes, "converged": max(summary["errors"]) <= family.tolerance, "at": values}
        )
    else:
        print_modes(summary, COLUMNS)
        _print_by_parameter("Derivatives of the eigenvalues", family, derivatives, ".5g")


def _print_by_parameter(title: str, family: basisgen.Family, values: Array, style: str) -> None:
    """(mode, parameter), with a row for each of whichever are more."""
    cells = np.array([["-" if np.isnan(value) else format(value, style) for value in row] for row in values])
    click.echo(f"\n{title}")
    if len(family.parameters) <= len(family):
        columns = {
            f"by {name}": column for name, column in zip(family.parameters, cells.T.tolist(), strict=True)
        }
        print_table({"mode": range(1, len(family) + 1), **columns})
    else:
        columns = {f"mode {number}": row for number, row in enumerate(cells.tolist(), 1)}
        print_table({"by": list(family.parameters), **columns}, left=["by"])


@click.command(short_help="Show each eigenvalue's statistics over the parameters.")
@store_argument
@click.option(
    "--samples", type=WHOLE, default=SAMPLES, show_default=True, metavar="S", help="How many values."
)
@click.option("--seed", type=WHOLE, default=0, show_default=True, metavar="N", help="Of the Sobol sequence.")
@click.option("--plot", metavar="F.png", help="Draw the eigenvalues against each parameter, and the indices.")
@json_option
def stats(store: str, samples: int, seed: int, plot: str | None, as_json: bool) -> None:
    """Show the mean, deviation, quantiles and Sobol indices of each eigenvalue of the family in STORE.

    Each parameter is uniform on its range or its list, and independent of the others.
    """
    if plot is not None:
        plotting.style.check_picture(plot)
    family = _family(store)
    statistics = family.stats(samples, seed=seed)
    if plot is not None:
        figure = plotting.family.spectrum(family, np.arange(len(family)), statistics)
        plotting.style.save_figure(figure, plot)
    summary = statistics.summary()
    summary.update(errors=family.errors.tolist(), seed=seed)
    if as_json:
        print_json(summary)
        return
    levels = {level: (f"{float(level):.0%}", "#.6g") for level in summary["quantiles"]}
    columns = {"mean": ("mean", "#.6g"), "std": ("deviation", "#.6g"), **levels, "errors": COLUMNS["errors"]}
    print_modes(summary | summary["quantiles"], columns)
    if len(family.parameters) > 1:
        _print_by_parameter("Total Sobol indices", family, statistics.sensitivity, ".3f")
    click.echo()
    print_facts({"parameters": phrase(family.summary()["parameters"]), "samples": samples, "plot": plot})


@click.command(short_help="Find the parameter values that give the eigenvalues you want.")
@store_argument
@click.option("--target", multiple=True, metavar="K=VALUE", help="Mode K's eigenvalue; repeats.")
@click.option("--target-hertz", multiple=True, metavar="K=F", help="Mode K's frequency; repeats.")
@click.option("--ratio", multiple=True, metavar="K/J=R", help="Mode K's frequency over mode J's; repeats.")
@click.option("--maximise", type=WHOLE, metavar="K", help="Make mode K's eigenvalue largest.")
@click.option("--minimise", type=WHOLE, metavar="K", help="Make it least. With both, open the gap.")
@click.option("--at", multiple=True, metavar="NAME=VALUE", help="Hold a parameter at this value; repeats.")
@click.option("--tol", type=NUMBER, metavar="T", help="The relative miss to allow.  [default: the family's]")
@click.option("--seed", type=WHOLE, default=0, show_default=True, metavar="N", help="Of the search's starts.")
@click.option("-o", "--output", metavar="STORE", help="Write the design as an ordinary basis.")
@click.option("--plot", metavar="F.png", help="Draw its values, its shape and its modes.")
@force_option
@compact_option
@json_option
def tune(
    store: str,
    output: str | None,
    plot: str | None,
    force: bool,
    compact: bool | None,
    as_json: bool,
    **options: Any,
) -> int:
    """Find the member of the family in STORE that meets the targets, and check it with a build of its own.

    \b
      basisgen tune --target-hertz 1=440 --ratio 2/1=4
      basisgen tune --target 1=20 --maximise 2

    Targets out of reach give the nearest design, and exit status 3.
    """
    check_compact(output, compact)
    if plot is not None:
        plotting.style.check_picture(plot)
    if output is not None:
        stores.check_target(output, force)
    design = basisgen.tune(_family(store), **options)
    if output is not None:
        save(design.basis, output, force, compact)
    if plot is not None:
        design.plot(plot)
    if as_json:
        print_json(design.summary())
    else:
        values = [f"{value:.8g}" for value in design.parameters.values()]
        print_table({"parameter": list(design.parameters), "value": values}, left=["parameter"])
        click.echo()
        print_modes(design.summary(), COLUMNS)
        click.echo()
        misses = {name: f"off by {miss:+.1e} in the eigenvalue" for name, miss in design.misses.items()}
        met = f"{'yes' if design.met else 'no'}, to {design.tolerance:g}" if misses else None
        print_facts({**misses, "met": met, "checked by": "a build by fem", "store": output, "plot": plot})
    return 0 if design.met else MISSED_TOLERANCE
