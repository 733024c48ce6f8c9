"""Pictures, drawn without pyplot or other global state. A module here loads matplotlib when first used."""

from typing import TYPE_CHECKING

from basisgen.support.lazy import hooks

if TYPE_CHECKING:
    from basisgen.post.plotting import basis, box, charts, family, style, views
else:
    __getattr__, __dir__ = hooks(__name__)
