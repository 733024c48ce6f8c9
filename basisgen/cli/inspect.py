"""basisgen inspect"""

from typing import Any

import click

import basisgen
from basisgen.cli.options import name_option, set_option, solid_option, trust_option
from basisgen.cli.summary import phrase
from basisgen.support.terminal import json_option, print_facts, print_json, print_table

_MEASURES = ("points", "length", "area", "volume")


@click.command(short_help="Show a geometry file's size, pieces, groups and variables.")
@click.argument("domain", type=click.Path(readable=False))
@solid_option
@name_option
@set_option
@trust_option
@json_option
def inspect(domain: str, as_json: bool, **options: Any) -> None:
    """Show the dimension, size, pieces and physical groups of DOMAIN, and the variables that can be set."""
    found = basisgen.inspect(domain, **options)
    if as_json:
        print_json(found)
        return
    dimension = found["dimension"]
    bounds = zip("xyz", *found["bounds"], strict=False)
    print_facts({
        "domain": found["domain"],
        "dimension": f"{dimension}" + ", curved" * found["curved"],
        "unit of length": "; ".join(map(_unit, found["cad_files"])) or None,
        _MEASURES[dimension]: f"{found['size']:.7g}",
        f"boundary {_MEASURES[dimension - 1]}": f"{found['boundary_size']:.7g}",
        "bounds": ", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, low, high in bounds),
        "mesh": "{vertices} vertices, {cells} simplices".format(**found) if "cells" in found else None,
        "pieces": found["pieces"],
        "variables": phrase(found["variables"]) or "none",
    })  # fmt: skip
    for key, heading, measure in (
        ("boundary_groups", "boundary group", _MEASURES[dimension - 1]),
        ("regions", "region", _MEASURES[dimension]),
    ):
        click.echo()
        if not (groups := found[key]):
            click.echo(f"No physical {heading}s.")
            continue
        names = [(group["name"] or "-") + " (interior)" * group.get("interior", False) for group in groups]
        sizes = [f"{group['size']:.7g}" for group in groups]
        print_table(
            {heading: names, "number": [group["number"] for group in groups], measure: sizes}, [heading]
        )


def _unit(file: dict[str, Any]) -> str:
    if file["unit"] is None:
        return f"not stated in {file['name']}"
    how = "as in" if file["unit"] == file["read_in"] else f"converted from {file['unit']} in"
    return f"{file['read_in']}, {how} {file['name']}"
