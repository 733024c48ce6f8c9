"""The state of a long build, kept so that the same command can go on from it."""

from collections.abc import Mapping

from basisgen.support.arrays import Array


class Checkpoint:
    """Named stages, each a set of arrays. This one keeps nothing; `store.checkpoint` has one on disk."""

    def load(self, stage: str) -> dict[str, Array]:
        """Empty where the stage has not been reached."""
        return {}

    def save(self, stage: str, arrays: Mapping[str, Array]) -> None:
        """Replaces the stage."""
