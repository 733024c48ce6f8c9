"""The networks that stand for modes. The names here load torch when they are first used."""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.networks.catalogue import to_function
else:
    __getattr__, __dir__ = hooks(__name__)
