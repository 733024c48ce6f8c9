"""What `solve` and `response` both take: the loads, and the files to draw and export to."""

from typing import Any

import click

from basisgen import InputError
from basisgen.kernel import check_file, entries, plotting

DATA = ("source", "boundary", "flux", "traction", "pressure", "initial", "velocity")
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


def load_options(function: Any) -> Any:
    for option in reversed(_LOADS):
        function = option(function)
    return function


def refuse_repeats(options: dict[str, Any]) -> None:
    for name in DATA:
        if sum(not group for group, _ in entries(options.get(name))) > 1:
            raise InputError(f'--{name} is given twice. Name a group for each, or write a vector as "0, -1".')


def check_outputs(plot: str | None, export: str | None) -> None:
    if plot is not None:
        plotting.style.check_picture(plot)
    if export is not None:
        check_file(export, (".vtu",))
