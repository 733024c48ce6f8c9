"""The `galerkin` command's entry. It imports nothing slow, so that Ctrl-C is handled from the start."""

from collections.abc import Sequence

from basisgen.kernel import launch


def main(arguments: Sequence[str] | None = None) -> int:
    return launch("galerkin.cli.command", arguments)
