"""`galerkin response`: a sweep over frequencies."""

from typing import Any

import click

import galerkin
from basisgen.kernel import MISSED_TOLERANCE, NUMBER, WHOLE, json_option, print_json
from galerkin.cli.options import check_outputs, load_options, refuse_repeats
from galerkin.cli.printing import show_response


@click.command()
@click.argument("basis", metavar="[STORE]", default="basis.zarr")
@click.option("--hertz", required=True, metavar="LO:HI", help="The range of frequencies, or one frequency.")
@click.option("--steps", type=WHOLE, metavar="N", help="Frequencies in it, with both ends.  [default: 200]")
@click.option("--damping", required=True, type=NUMBER, metavar="Z", help="Modal damping ratio: 0.02 is 2%.")
@click.option("--probe", multiple=True, metavar="X,Y", help="Give the response at this point; repeats.")
@click.option("--modes", type=WHOLE, metavar="N", help="Use the first N modes, not all.")
@load_options
@click.option("--tol", type=NUMBER, metavar="T", help="Relative error to stay within.  [default: 0.01]")
@click.option("--no-estimate", is_flag=True, help="Skip the error estimate.")
@click.option("--export", metavar="F.vtu", help="Write the body for ParaView, where a probe moves most.")
@click.option("--plot", metavar="F.png", help="Draw amplitude, phase and stress against frequency.")
@json_option
def response(
    basis: str, plot: str | None, export: str | None, no_estimate: bool, as_json: bool, **options: Any
) -> int:
    """The steady response to loads that swing as cos(2 pi f t), over a range of frequencies f.

    \b
      galerkin response beam.zarr --traction "tip=0, -1e4" --hertz 0:500 --damping 0.02 --probe 2,0
    """
    given = {name: value for name, value in options.items() if value not in (None, ()) or name == "probe"}
    refuse_repeats(given)
    check_outputs(plot, export)
    result = galerkin.response(basis, estimate=not no_estimate, **given)
    if plot is not None:
        result.plot(plot)
    if export is not None:
        result.at(largest := result._largest).export(export)
    if as_json:
        print_json(result.summary() | ({} if export is None else {"exported_hertz": largest}))
    else:
        show_response(result, given["probe"], export and f"{export}, at {largest:.6g} Hz")
    return MISSED_TOLERANCE if "tol" in given and not result.converged else 0
