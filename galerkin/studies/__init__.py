"""Many samples: how each is solved, where they run, and what is kept. `cluster` loads on first use."""

from typing import TYPE_CHECKING

from basisgen.kernel import hooks

if TYPE_CHECKING:
    from galerkin.studies import cluster
else:
    __getattr__, __dir__ = hooks(__name__)
