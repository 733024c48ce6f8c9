"""Pictures of solutions and of their statistics. The names here load matplotlib when they are first used."""

from typing import TYPE_CHECKING

from basisgen.kernel import hooks

if TYPE_CHECKING:
    from galerkin.pictures.drawing import draw_ensemble, draw_response, draw_solution, draw_statistics
else:
    __getattr__, __dir__ = hooks(__name__)
