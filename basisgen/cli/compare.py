"""basisgen compare"""

from typing import Any

import click

import basisgen
from basisgen.cli.options import NUMBER, at_option
from basisgen.cli.summary import phrase
from basisgen.post import plotting
from basisgen.support.terminal import json_option, print_facts, print_json, print_table

_COLUMNS = {
    "a": ("mode of A", "d"),
    "b": ("mode of B", "d"),
    "mac": ("MAC", ".4f"),
    "eigenvalue_a": ("eigenvalue of A", "#.8g"),
    "eigenvalue_b": ("eigenvalue of B", "#.8g"),
    "relative": ("relative difference", "+.2e"),
}


@click.command(short_help="Pair the modes of two bases, and compare their eigenvalues.")
@click.argument("a", type=click.Path(readable=False))
@click.argument("b", type=click.Path(readable=False))
@click.option(
    "--repeated",
    type=NUMBER,
    metavar="R",
    help="Eigenvalues within this relative spread are one.  [default: their error, from 1e-3 to 2e-2]",
)
@click.option("--plot", metavar="F.png", help="Draw the MAC matrix.")
@at_option
@json_option
def compare(a: str, b: str, plot: str | None, as_json: bool, **options: Any) -> None:
    """Pair the modes in the stores A and B by the modal assurance criterion (MAC).

    Their meshes may differ. The modes of a repeated eigenvalue are compared as a subspace.
    """
    if plot is not None:
        plotting.style.check_picture(plot)
    result = basisgen.compare(a, b, **options)
    summary, pairs = result.summary(), result.pairs
    if plot is not None:
        result.plot(plot)
    if as_json:
        print_json(summary | {"plot": plot})
        return
    table = {
        heading: ["-" if pair[key] is None else format(pair[key], style).rstrip(".") for pair in pairs]
        for key, (heading, style) in _COLUMNS.items()
    }
    for side in "ab":
        if any(spans := [f"{s[0]}-{s[-1]}" * (len(s) > 1) for s in (p[f"subspace_{side}"] for p in pairs)]):
            table[f"repeated in {side.upper()}"] = spans
    print_table(table)
    click.echo()
    unpaired = {f"unpaired in {side.upper()}": phrase(summary[f"unpaired_{side}"]) or None for side in "ab"}
    print_facts(unpaired | {"overlap": f"{result.overlap:.1%} of the larger domain", "plot": plot})
