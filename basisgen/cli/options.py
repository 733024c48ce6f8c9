"""Arguments and options that several subcommands take."""

import click

DEFAULT_STORE = "basis.zarr"

store_argument = click.argument("store", default=DEFAULT_STORE, type=click.Path(readable=False))
set_option = click.option(
    "--set", multiple=True, metavar="NAME=VALUE", help="Set a variable of the .geo file or of an expression."
)
trust_option = click.option("--trust", is_flag=True, help="Allow the geometry file to run other programs.")
force_option = click.option("--force", is_flag=True, help="Replace an existing basis; anything else, never.")
at_option = click.option(
    "--at",
    multiple=True,
    metavar="NAME=VALUE",
    help="Choose a member of a family: give each parameter's value.",
)
