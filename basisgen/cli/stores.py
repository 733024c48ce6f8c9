"""basisgen info, verify, plot and export: the subcommands that read a store."""

from typing import Any

import click

import basisgen
from basisgen.cli.options import NUMBER, at_option, store_argument
from basisgen.cli.summary import COLUMNS, print_modes, print_summary
from basisgen.post.pictures import KINDS
from basisgen.support.terminal import FAULT, json_option, print_json, print_table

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
    "-o", "--output", default="modes.vtu", show_default=True, metavar="F.vtu", help="A .vtu or .gii file."
)
@click.option(
    "--fine", is_flag=True, help="Write a mesh's modes on a finer grid, in place of its own vertices."
)
@click.option("--stress", is_flag=True, help="Add each elastic mode's stress tensor and von Mises stress.")
@click.option(
    "--modes", metavar="N|LIST", help="The first N modes, or a list such as 1,4,10-12.  [default: all]"
)
@at_option
@json_option
def export(store: str, output: str, as_json: bool, **options: Any) -> None:
    """Write the modes in STORE for ParaView or as GIFTI, one point array a mode."""
    basisgen.export(store, output, **options)
    _announce(output, as_json)


def _announce(output: str, as_json: bool) -> None:
    if as_json:
        print_json({"output": output})
    else:
        click.echo(f"Wrote {click.format_filename(output)}")
