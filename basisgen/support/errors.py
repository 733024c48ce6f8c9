"""What can go wrong, as far as a caller needs to tell the cases apart."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy, in a line or two."""


class StoreError(InputError):
    """A store is missing, damaged, incomplete or too new, or cannot be written."""


class DamageError(StoreError):
    """A store of ours is not as it was written."""


class BasisWarning(UserWarning):
    """The result is usable, but there is something that its user must know."""
