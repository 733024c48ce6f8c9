"""Pictures, drawn without pyplot or any other global state. The modules below this one import matplotlib."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from basisgen.errors import InputError
from basisgen.selection import Choice, Source, Values, chosen_member, chosen_modes, opened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("modes", "spectrum", "history")
PANELS = 20  # in a gallery, unless more are asked for
MOST_PANELS = 200

# For each class of result, the module whose `modes(result, indices)` draws its gallery. It may also have a
# `spectrum` or a `history`, in place of those in `charts`.
PICTURES = {"Basis": "basis", "BoxBasis": "box", "Family": "family"}


def plot(
    basis: Source,
    path: str | os.PathLike[str] | None = None,
    *,
    kind: str = "modes",
    modes: Choice = None,
    at: Values = (),
) -> "Figure":
    """Draws the "modes", the "spectrum" or the training "history" of a basis or a store.

    The figure is saved if `path` is given. `modes` is a count, or a list of modes numbered from 1.
    `at` chooses a member of a family.
    """
    if kind not in KINDS:
        raise InputError(f"There is no picture '{kind}'. Choose from {', '.join(KINDS)}.")
    style = import_module("basisgen.plotting.style")
    if path is not None:
        style.check_picture(path)
    result = chosen_member(opened(basis), at)
    indices = chosen_modes(modes, len(result), PANELS if kind == "modes" else None)
    if kind == "modes" and len(indices) > MOST_PANELS:
        raise InputError(f"A gallery holds up to {MOST_PANELS} modes. Draw a range, such as --modes 1-100.")
    own = import_module(f"basisgen.plotting.{PICTURES[type(result).__name__]}")
    draw = getattr(own, kind, None) or getattr(import_module("basisgen.plotting.charts"), kind)
    figure = draw(result, indices)
    if path is not None:
        style.save_figure(figure, path)
    return figure
