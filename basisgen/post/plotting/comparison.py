"""The MAC matrix of two bases."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from basisgen.post.plotting.style import BLUE, FONT, GREY, INK, RED, label, new_figure
from basisgen.support.arrays import Array

_MOST_NUMBERS, _FAINT = 16, 0.05  # more modes leave no room for their numbers, and a fainter MAC gets none
_DARK = 0.6  # a MAC from which its number is white


def draw(mac: Array, pairs: list[dict[str, Any]]) -> Figure:
    """The matrix, with repeated sets framed, and beside it how the pairs' eigenvalues differ."""
    figure, (left, right) = new_figure(1, 2, panel=(4.6, 4.0), width_ratios=(5, 4))
    rows, columns = mac.shape
    extent = (0.5, columns + 0.5, rows + 0.5, 0.5)
    image = left.imshow(mac, "Blues", vmin=0, vmax=1, extent=extent, aspect="auto", interpolation="nearest")
    figure.colorbar(image).ax.tick_params(labelsize=FONT - 1)
    for i, j in np.argwhere(mac >= _FAINT) if max(mac.shape) <= _MOST_NUMBERS else ():
        colour, text = "white" if mac[i, j] > _DARK else INK, f"{mac[i, j]:.2f}".lstrip("0")
        left.text(j + 1, i + 1, text, ha="center", va="center", fontsize=FONT - 3, color=colour)
    sets = {(tuple(pair["subspace_a"]), tuple(pair["subspace_b"])) for pair in pairs}
    framed = [(a, b) for a, b in sets if len(a) * len(b) > 1]
    for a, b in framed:
        left.add_patch(Rectangle((b[0] - 0.5, a[0] - 0.5), len(b), len(a), fill=False, color=RED, lw=0.8))
    label(
        left,
        "mode of B",
        "mode of A",
        "MAC" + ", with repeated eigenvalues framed" * bool(framed),
        whole=True,
    )
    left.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    left.grid(False)
    right.axhline(0, color=GREY, linewidth=0.8)
    differences = np.array([pair["relative"] for pair in pairs], dtype=float)
    right.plot([pair["a"] for pair in pairs], differences, "o", color=BLUE, markersize=3.5)
    right.set_xlim(0.5, rows + 0.5)
    label(
        right, "mode of A", r"$(\lambda_B - \lambda_A)\,/\,|\lambda_A|$", "Each pair's difference", whole=True
    )
    return figure
