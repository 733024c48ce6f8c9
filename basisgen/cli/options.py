"""Arguments and options that several subcommands take."""

import re
from contextlib import suppress
from typing import Any

import click

from basisgen.expressions.options import number
from basisgen.support.errors import InputError


class _Number(click.ParamType):
    """Any constant expression, such as 1/3."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        return number(param.opts[-1] if param else "It", value)


class _Whole(_Number):
    """Such as 10000 or 1e4. The function that takes it refuses a fraction."""

    name = "integer"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if param and re.fullmatch(r"[1-9]\d{0,2}([.,'’\s]\d{3})+", text := str(value).strip()):
            plain = re.sub(r"\D", "", text)
            raise InputError(f"{param.opts[-1]} {text} seems to have a thousands separator. Write {plain}.")
        with suppress(ValueError):
            return int(value)
        try:
            found = float(value)
        except ValueError:
            found = super().convert(value, param, ctx)
        return int(found) if found.is_integer() else found


NUMBER, WHOLE = _Number(), _Whole()

DEFAULT_STORE = "basis.zarr"

store_argument = click.argument("store", default=DEFAULT_STORE, type=click.Path(readable=False))
set_option = click.option(
    "--set", multiple=True, metavar="NAME=VALUE", help="Set a variable of the .geo file or of an expression."
)
trust_option = click.option("--trust", is_flag=True, help="Allow the geometry file to run other programs.")
solid_option = click.option("--solid", is_flag=True, help="Take the volume that a closed surface encloses.")
name_option = click.option(
    "--name",
    multiple=True,
    metavar="G=CONDITION",
    help="Name the boundary where a condition holds: base=z<1e-6.",
)
force_option = click.option("--force", is_flag=True, help="Replace an existing basis; anything else, never.")
compact_option = click.option(
    "--compact/--no-compact",
    default=None,
    help="Leave the arrays at quadrature points out of the store.  [default: only for a dense mesh's]",
)
at_option = click.option(
    "--at",
    multiple=True,
    metavar="NAME=VALUE",
    help="Choose a member of a family: give each parameter's value.",
)
