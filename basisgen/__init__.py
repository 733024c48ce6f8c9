"""Ordered harmonic bases on any domain, learned by a neural network.

The names in `__all__` are the public interface. The modules below this one are not.
"""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.building import build
    from basisgen.post.comparison import compare
    from basisgen.post.exporting import export
    from basisgen.post.inspection import inspect
    from basisgen.post.pictures import plot
    from basisgen.post.tuning import tune
    from basisgen.post.verification.verifying import verify
    from basisgen.results.basis import Basis
    from basisgen.results.box import BoxBasis
    from basisgen.results.family import Family
    from basisgen.results.loading import load
    from basisgen.support.errors import BasisWarning, InputError, StoreError
else:  # so that the commands can take charge of Ctrl-C before numpy and scipy load
    __getattr__, __dir__ = hooks(__name__)

__all__ = [
    "Basis",
    "BasisWarning",
    "BoxBasis",
    "Family",
    "InputError",
    "StoreError",
    "build",
    "compare",
    "export",
    "inspect",
    "load",
    "plot",
    "tune",
    "verify",
]
