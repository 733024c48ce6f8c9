from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.results.family_module import FamilyModule
    from basisgen.results.layer import SpectralModule
else:
    __getattr__, __dir__ = hooks(__name__)
