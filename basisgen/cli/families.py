"""basisgen eval and stats: the subcommands that read a family."""

import click
import numpy as np

import basisgen
from basisgen import store as stores
from basisgen.cli.options import WHOLE, at_option, force_option, store_argument
from basisgen.cli.summary import COLUMNS, phrase, print_modes, print_summary
from basisgen.post import plotting
from basisgen.post.selection import chosen_values
from basisgen.results.result import hertz_list
from basisgen.results.statistics import SAMPLES
from basisgen.support.terminal import json_option, print_facts, print_json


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
@json_option
def evaluate(store: str, at: tuple[str, ...], output: str | None, force: bool, as_json: bool) -> None:
    """Show the eigenvalues of the family in STORE at one value of its parameters.

    Nothing is meshed or trained, and the geometry file is not needed.
    """
    values, family = chosen_values(at), _family(store)
    eigenvalues = family.eigenvalues_at(values)
    if output is not None:
        stores.check_target(output, force)
        basis = family.at(values)
        basis.save(output, force)
        print_summary(basis.summary() | {"at": values}, output, as_json)
        return
    family._doubt(
        errors := family._errors_at(values), "With -o the member is solved for, often more closely."
    )
    summary = {"eigenvalues": eigenvalues.tolist(), "errors": errors.tolist()}
    if "hertz" in family.summary():
        summary["hertz"] = hertz_list(eigenvalues)
    if as_json:
        print_json({**summary, "converged": max(summary["errors"]) <= family.tolerance, "at": values})
    else:
        print_modes(summary, COLUMNS)


@click.command(short_help="Show each eigenvalue's statistics over the parameters.")
@store_argument
@click.option(
    "--samples", type=WHOLE, default=SAMPLES, show_default=True, metavar="S", help="How many values."
)
@click.option("--seed", type=WHOLE, default=0, show_default=True, metavar="N", help="Of the Sobol sequence.")
@click.option("--plot", metavar="F.png", help="Draw the eigenvalues against each parameter.")
@json_option
def stats(store: str, samples: int, seed: int, plot: str | None, as_json: bool) -> None:
    """Show the mean, standard deviation and quantiles of each eigenvalue of the family in STORE.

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
    click.echo()
    print_facts({"parameters": phrase(family.summary()["parameters"]), "samples": samples, "plot": plot})
