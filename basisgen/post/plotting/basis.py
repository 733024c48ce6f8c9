"""The modes of a basis on a mesh."""

import numpy as np
from matplotlib.figure import Figure

from basisgen.post.plotting.gallery import gallery, mode_title
from basisgen.post.plotting.style import typeset
from basisgen.post.plotting.views import view_of
from basisgen.post.selection import only
from basisgen.results.basis import Basis
from basisgen.support.arrays import Array
from basisgen.support.progress import progress_bar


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
