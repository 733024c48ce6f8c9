"""A sum of products of one-dimensional networks, whose integrals are all one-dimensional."""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.solvers.box.separable.settings import Settings
    from basisgen.solvers.box.separable.solver import default_tolerance, solve
else:
    __getattr__, __dir__ = hooks(__name__)
