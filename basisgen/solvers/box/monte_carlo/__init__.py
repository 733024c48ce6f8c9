"""Perceptrons trained on fresh random points at every step."""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.solvers.box.monte_carlo.settings import Settings
    from basisgen.solvers.box.monte_carlo.solver import default_tolerance, solve
else:
    __getattr__, __dir__ = hooks(__name__)
