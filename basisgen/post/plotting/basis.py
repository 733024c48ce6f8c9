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
    model = basis._model
    with progress_bar("Sampling the modes"):
        view = view_of(model, only(model.modes, indices), indices.max() + basis.first)
    return gallery(view, titles(basis, indices))


def titles(basis: Basis, indices: Array) -> list[str]:
    texts = [mode_title(basis.first - 1 + index, basis.eigenvalues[index]) for index in indices]
    if "hertz" not in basis.summary():
        return texts
    return [
        text + (f"\n${typeset(hertz)}$ Hz" if np.isfinite(hertz) else "\n")
        for text, hertz in zip(texts, basis.hertz[indices], strict=True)
    ]
