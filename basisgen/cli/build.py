"""basisgen build"""

import os
from collections.abc import Callable
from typing import Any

import click

import basisgen
from basisgen import store
from basisgen.cli.options import (
    DEFAULT_STORE,
    NUMBER,
    WHOLE,
    compact_option,
    force_option,
    name_option,
    set_option,
    solid_option,
    trust_option,
)
from basisgen.cli.saving import save
from basisgen.cli.summary import print_summary
from basisgen.store import checkpoint
from basisgen.support.terminal import MISSED_TOLERANCE, json_option


def _repeated(name: str, metavar: str, text: str) -> Callable[[Any], Any]:
    return click.option(name, multiple=True, metavar=metavar, help=text)


@click.command(short_help="Learn the first modes of a domain, and store them.")
@click.argument("domain", required=False, type=click.Path(readable=False))
@click.option(
    "-o", "--output", default=DEFAULT_STORE, show_default=True, metavar="STORE", help="Where to write."
)
@force_option
@compact_option
@click.option("--modes", type=WHOLE, metavar="N", help="How many modes.  [default: 15; 1 on a box]")
@click.option("--band", metavar="LO:HI", help="In its place, every mode whose eigenvalue lies in this range.")
@click.option("--band-hertz", metavar="LO:HI", help="The same for its frequency.")
@click.option(
    "--tol",
    type=NUMBER,
    metavar="T",
    help="Relative eigenvalue error to reach.  [default: 1e-6 for linear problems in 1D and 2D, else looser]",
)
@click.option("--max-time", type=NUMBER, metavar="SECONDS", help="Stop there and keep the best basis so far.")
@click.option(
    "--method",
    metavar="M",
    help="auto (default), block, fem or sequential; on a box separable (default) or monte-carlo.",
)
@click.option("--order", type=WHOLE, metavar="P", help="Finite elements of this order, on the mesh as it is.")
@solid_option
@name_option
@_repeated("--dirichlet", "GROUP", "Fix only this physical group: a name, a number or `all`.")
@_repeated("--neumann", "GROUP", "Free this physical group. By default the whole boundary is fixed.")
@_repeated("--hold", "GROUP=DIRECTIONS", "Hold a vector only along these: x, y, z, normal, tangent.")
@_repeated("--periodic", "A=B", "The field on group B repeats that on A, moved or turned.")
@_repeated("--robin", "GROUP=E", "Free this group, and add the integral of E u^2 over it to the energy.")
@click.option(
    "--operator",
    default="laplace",
    metavar="NAME",
    help="laplace (default), vector-laplace, elasticity or plate.",
)
@click.option("--p", type=NUMBER, default=2.0, metavar="P", help="Build a p-harmonic basis, for any p > 1.")
@_repeated(
    "--coefficient",
    "[REGION=]E",
    "c in the energy, the integral of c |grad u|^2 + V u^2; or a tensor [[a, b], [b, c]].",
)
@_repeated("--potential", "[REGION=]E", "V in the energy.")
@_repeated("--density", "[REGION=]E", "The weight in the mass, the integral of density * u^2.")
@_repeated("--young", "[REGION=]E", "Young's modulus, for elasticity and plates.")
@_repeated("--poisson", "[REGION=]NU", "Poisson's ratio, for elasticity and plates.")
@_repeated(
    "--stiffness", "[REGION=]C", "In their place, Voigt's matrix [[...]]: xx yy xy, or xx yy zz yz xz xy."
)
@_repeated("--thickness", "[REGION=]E", "The thickness of a plate.")
@click.option("--plane-strain", is_flag=True, help="Plane strain in 2D, in place of plane stress.")
@set_option
@_repeated("--param", "NAME=LO:HI", "Make a variable a parameter, uniform on a range or on a list A,B,C.")
@click.option("--box", type=WHOLE, metavar="D", help="Use a D-dimensional box in place of a geometry file.")
@click.option("--extent", metavar="LO:HI", help="The ends of each side of the box.  [default: 0:1]")
@click.option("--envelope", metavar="EXPR", help="Your own D(x), which must vanish on the fixed boundary.")
@click.option("--settings", metavar="F.toml", help="The solver's own settings.")
@trust_option
@click.option(
    "--seed", type=WHOLE, default=0, metavar="N", help="The same seed gives the same basis.  [default: 0]"
)
@click.option(
    "--device", default="cpu", show_default=True, metavar="NAME", help="The torch device to train on."
)
@json_option
def build(
    domain: str | None, output: str, force: bool, compact: bool | None, as_json: bool, **options: Any
) -> int:
    """Learn the first modes of DOMAIN, a .geo file, a CAD file or a mesh, and store them.

    Options that name groups, regions or variables may be repeated. E is an expression in x, y and z. After
    Ctrl-C, the same command resumes. The exit status is 3 if a --tol that you gave is missed.
    """
    store.check_target(output, force)
    state = os.path.abspath(store.local_path(output)) + ".checkpoint"
    resumable = os.path.lexists(state)
    try:
        result = basisgen.build(domain, checkpoint=state, **options)
        resumable = True
        save(result, output, force, compact)
    except KeyboardInterrupt as interrupt:
        if os.path.lexists(state):
            interrupt.add_note("Run the same command to resume.")
        raise
    except basisgen.InputError:
        if not resumable:
            checkpoint.discard(state)
        raise
    checkpoint.discard(state)
    print_summary(result.summary(), output, as_json)
    return MISSED_TOLERANCE if options["tol"] is not None and not result.converged else 0
