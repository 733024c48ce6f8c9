"""The modes of a basis on a mesh."""

import numpy as np
from matplotlib.figure import Figure

from basisgen.arrays import Array
from basisgen.basis import Basis
from basisgen.plotting.gallery import gallery, mode_title
from basisgen.plotting.style import typeset
from basisgen.plotting.views import view_of
from basisgen.progress import progress_bar
from basisgen.selection import only


def modes(basis: Basis, indices: Array) -> Figure:
    titles = [mode_title(index, basis.eigenvalues[index]) for index in indices]
    if "hertz" in basis.summary():
        titles = [
            title + (f"\n${typeset(hertz)}$ Hz" if np.isfinite(hertz) else "\n")
            for title, hertz in zip(titles, basis.hertz[indices], strict=True)
        ]
    model = basis._model
    with progress_bar("Sampling the modes"):
        view = view_of(model, only(model.modes, indices), indices.max() + 1)
    return gallery(view, titles)
