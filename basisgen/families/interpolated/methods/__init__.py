"""The ways to solve a family. Each is a module that is a `Method`, and is loaded when it is first used."""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.families.interpolated.methods import block, fem, sequential
else:
    __getattr__, __dir__ = hooks(__name__)
