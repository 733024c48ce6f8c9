"""Ordered harmonic bases on any domain, learned by a neural network.

The names in `__all__` are the public interface. The modules below this one are not.
"""

from typing import TYPE_CHECKING

from basisgen.lazy import hooks

if TYPE_CHECKING:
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
else:  # so that the commands can take charge of Ctrl-C before numpy and scipy load
    _HOMES = {
        "Basis": "basis",
        "BoxBasis": "box.basis",
        "build": "building",
        "BasisWarning": "errors",
        "InputError": "errors",
        "StoreError": "errors",
        "export": "exporting",
        "Family": "families.family",
        "inspect": "inspection",
        "load": "loading",
        "plot": "plotting",
        "verify": "verification",
    }
    __getattr__, __dir__ = hooks(__name__, _HOMES)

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
