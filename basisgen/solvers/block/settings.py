"""The keys of a --settings file for `block`."""

from dataclasses import dataclass, replace

from basisgen.solvers.block.sizing import Size
from basisgen.support import limits
from basisgen.support.errors import InputError
from basisgen.support.settings import check_range


@dataclass(frozen=True)
class Settings:
    """What is left as None adapts to the problem."""

    width: int | None = None  # trial functions in all
    envelopes: int | None = None  # for each piece and component
    epochs: int | None = None  # L-BFGS steps on the frequencies, for each width
    degree: int | None = None  # of the training rule

    def __post_init__(self) -> None:
        check_range(self, "width", at_least=3, at_most=limits.WIDTH)
        check_range(self, "envelopes", at_least=1, at_most=200)
        check_range(self, "epochs", at_least=0)
        check_range(self, "degree", at_least=1, at_most=50)

    def fitted(self, size: Size, count: int) -> Size:
        """The size, but for what is set here."""
        if self.width is not None and self.width < count:
            raise InputError(f"A width of {self.width} cannot hold {count} modes. Set a larger one.")
        return replace(
            size, width=min(self.width or size.width, limits.WIDTH), loads=self.envelopes or size.loads
        )
