"""`plot`: which picture is wanted, and who draws it."""

import os
from typing import TYPE_CHECKING

from basisgen.post import plotting
from basisgen.post.selection import Choice, Source, Values, chosen_member, chosen_modes, opened
from basisgen.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("modes", "spectrum", "history")
PANELS = 20  # in a gallery, unless more are asked for
MOST_PANELS = 200


def plot(
    basis: Source,
    path: str | os.PathLike[str] | None = None,
    *,
    kind: str = "modes",
    modes: Choice = None,
    at: Values = (),
) -> "Figure":
    """A matplotlib figure of a `basis`, which is a result or a store's path.

    path: a .png, .pdf, .svg or .jpg file to save it in.
    kind: the "modes", the "spectrum" or the training "history".
    modes: a count, or a list of modes numbered from 1; a gallery has up to 20 by default.
    at: {name: number}, which chooses a member of a family.

    >>> figure = basisgen.plot(basisgen.build("square.geo", modes=3, method="fem"), "modes.png")
    """
    if kind not in KINDS:
        raise InputError(f"There is no picture '{kind}'. Choose from {', '.join(KINDS)}.")
    if path is not None:
        plotting.style.check_picture(path)
    result = chosen_member(opened(basis), at)
    indices = chosen_modes(modes, len(result), PANELS if kind == "modes" else None)
    if kind == "modes" and len(indices) > MOST_PANELS:
        raise InputError(f"A gallery holds up to {MOST_PANELS} modes. Draw a range, such as --modes 1-100.")
    # A kind of result's module draws its `modes`, and may have its own `spectrum` or `history`.
    draw = getattr(getattr(plotting, result._kind), kind, None) or getattr(plotting.charts, kind)
    figure = draw(result, indices)
    if path is not None:
        plotting.style.save_figure(figure, path)
    return figure
