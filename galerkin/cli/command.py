"""The `galerkin` command."""

from functools import partial

import click

from basisgen.kernel import CONTEXT, run_command
from galerkin.cli.response import response
from galerkin.cli.solve import solve


@click.group(context_settings=CONTEXT, commands=[solve, response])
@click.version_option(package_name="basisgen")
def command() -> None:
    """Solves partial differential equations in a basis that `basisgen build` made."""


run = partial(run_command, command, "galerkin")
