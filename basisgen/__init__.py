"""Ordered harmonic bases on any domain, learned by a neural network.

The names in `__all__` are the public interface. The modules below this one are not.
"""

from basisgen.basis import Basis
from basisgen.box.basis import BoxBasis
from basisgen.building import build
from basisgen.errors import BasisWarning, InputError, StoreError
from basisgen.exporting import export
from basisgen.families.family import Family
from basisgen.inspection import inspect
from basisgen.loading import load
from basisgen.plotting import plot
from basisgen.verification import verify

__all__ = [
    "Basis",
    "BasisWarning",
    "BoxBasis",
    "Family",
    "InputError",
    "StoreError",
    "build",
    "export",
    "inspect",
    "load",
    "plot",
    "verify",
]
