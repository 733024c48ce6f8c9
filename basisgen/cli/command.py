"""The `basisgen` command. A subcommand parses options, calls one public function and prints."""

from functools import partial

import click

from basisgen.cli.build import build
from basisgen.cli.compare import compare
from basisgen.cli.families import evaluate, stats, tune
from basisgen.cli.inspect import inspect
from basisgen.cli.stores import export, info, plot, verify
from basisgen.support.terminal import CONTEXT, run_command


@click.group(
    context_settings=CONTEXT,
    commands=[build, inspect, info, verify, compare, plot, export, evaluate, stats, tune],
)
@click.version_option(package_name="basisgen")
def command() -> None:
    """Ordered, orthonormal harmonic bases on any domain, learned by a neural network.

    \b
      basisgen build domain.geo      writes basis.zarr
      basisgen plot -o modes.png     draws its modes
    """


run = partial(run_command, command, "basisgen")
