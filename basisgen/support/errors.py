"""What can go wrong, as far as a caller needs to tell the cases apart."""

import warnings


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy, in a line or two."""


class StoreError(InputError):
    """A store is missing, damaged, incomplete or too new, or cannot be written."""


class DamageError(StoreError):
    """A store of ours is not as it was written."""


class BasisWarning(UserWarning):
    """The result is usable, but there is something that its user must know."""


def warn(message: str, stacklevel: int = 2) -> None:
    """Gives a BasisWarning. `stacklevel` counts from the caller, as that of `warnings.warn` does."""
    warnings.warn(message, BasisWarning, stacklevel=stacklevel + 1)
