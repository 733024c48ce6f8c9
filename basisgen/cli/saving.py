"""Writing a result, for the subcommands that have -o STORE."""

from contextlib import suppress
from typing import Any

import click

import basisgen
from basisgen.store import reading


def save(result: Any, output: str, force: bool, compact: bool | None) -> None:
    """Only a Basis has arrays to leave out."""
    if not isinstance(result, basisgen.Basis):
        result.save(output, force)
        return
    compact = result._is_bulky if compact is None else compact
    result.save(output, force, compact)
    if not compact and result._bulk > reading.LARGE:
        with suppress(OSError):  # a full log is no reason to fail
            click.echo(
                f"Note: --compact would leave out {result._bulk / 1e6:,.0f} MB of arrays at quadrature "
                "points, which basisgen can work out again but xarray cannot.",
                err=True,
            )


def check_compact(output: str | None, compact: bool | None) -> None:
    if output is None and compact is not None:
        raise basisgen.InputError("--compact and --no-compact go with -o. Add -o STORE, or leave them out.")
