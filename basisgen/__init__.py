"""Ordered harmonic bases on any domain, learned by a neural network.

The names in `__all__` are the public interface. The modules below this one are not.
"""

from basisgen.basis import Basis
from basisgen.building import build
from basisgen.errors import BasisWarning, InputError, StoreError
from basisgen.loading import load

__all__ = ["Basis", "BasisWarning", "InputError", "StoreError", "build", "load"]
