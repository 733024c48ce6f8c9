"""basisgen info, verify, plot, export, eval and stats: the subcommands that read a store."""

from typing import Any

import click
import numpy as np

import basisgen
from basisgen import store as stores
from basisgen.cli.options import NUMBER, WHOLE, at_option, force_option, store_argument
from basisgen.cli.summary import COLUMNS, phrase, print_modes, print_summary
from basisgen.post import plotting
from basisgen.post.pictures import KINDS
from basisgen.post.selection import chosen_values
from basisgen.results.family import SAMPLES
from basisgen.results.result import hertz_list
from basisgen.support.terminal import FAULT, json_option, print_facts, print_json, print_table

_COMPARISON = {
    "eigenvalues": COLUMNS["eigenvalues"],
    "references": ("reference", "#.10g"),
    "differences": ("difference", ".1e"),
    "errors": ("estimate", ".1e"),
    "reference_errors": ("reference's error", ".1e"),
}


@click.command(short_help="Show a basis's eigenvalues and how it was made.")
@store_argument
@json_option
def info(store: str, as_json: bool) -> None:
    """Show the eigenvalues in STORE (by default basis.zarr), their errors, and how they were found."""
    print_summary(basisgen.load(store).summary(), store, as_json, in_full=True)


@click.command(short_help="Check a store, and compare it with finer finite elements.")
@store_argument
@click.option(
    "--max-time", type=NUMBER, default=60.0, metavar="SECONDS", help="Stop refining there.  [default: 60]"
)
@json_option
def verify(store: str, max_time: float, as_json: bool) -> int:
    """Check the integrity and orthonormality of STORE, and compare it with finer finite elements.

    The geometry file is not needed. The exit status is 1 if a fault is found.
    """
    report = basisgen.verify(store, max_time=max_time)
    summary, checks = report.summary(), report.checks
    if as_json:
        print_json(summary)
    else:
        if "references" in summary:
            print_modes(summary, _COMPARISON)
            click.echo()
        columns = {
            "check": [check.name for check in checks],
            "found": ["" if check.found is None else f"{check.found:.1e}" for check in checks],
            "limit": ["" if check.limit is None else f"{check.limit:.1e}" for check in checks],
            "result": ["ok" if check.passed else "FAULT" for check in checks],
        }
        print_table(columns, left=["check", "result"])
    for fault in report.faults:
        click.echo(f"Fault: {fault}", err=True)
    return 0 if report.ok else FAULT


@click.command(short_help="Draw the modes, the spectrum or the training history.")
@store_argument
@click.option("-o", "--output", metavar="F.png", help="A .png, .pdf, .svg or .jpg file.  [default: KIND.png]")
@click.option("--kind", type=click.Choice(KINDS), default="modes", show_default=True, help="What to draw.")
@click.option(
    "--modes", metavar="N|LIST", help="The first N modes, or a list such as 1,4,10-12.  [default: up to 20]"
)
@at_option
@json_option
def plot(store: str, output: str | None, as_json: bool, **options: Any) -> None:
    """Draw a gallery of the modes in STORE, their spectrum, or the training history."""
    output = f"{options['kind']}.png" if output is None else output
    basisgen.plot(store, output, **options)
    _announce(output, as_json)


@click.command(short_help="Write the modes for ParaView.")
@store_argument
@click.option(
    "-o", "--output", default="modes.vtu", show_default=True, metavar="F.vtu", help="Where to write."
)
@click.option(
    "--modes", metavar="N|LIST", help="The first N modes, or a list such as 1,4,10-12.  [default: all]"
)
@at_option
@json_option
def export(store: str, output: str, as_json: bool, **options: Any) -> None:
    """Write the modes in STORE for ParaView, one point array a mode."""
    basisgen.export(store, output, **options)
    _announce(output, as_json)


def _announce(output: str, as_json: bool) -> None:
    if as_json:
        print_json({"output": output})
    else:
        click.echo(f"Wrote {click.format_filename(output)}")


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
        figure = plotting.charts.family_spectrum(family, np.arange(len(family)), statistics)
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
