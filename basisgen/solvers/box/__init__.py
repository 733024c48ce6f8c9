"""Modes of −Δ + V on a box of any dimension, with its whole boundary fixed."""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.solvers.box.module import BoxModule
else:
    __getattr__, __dir__ = hooks(__name__)
