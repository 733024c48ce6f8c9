"""The separable solver's own settings."""

from dataclasses import dataclass

from basisgen.networks.layers import Activation
from basisgen.support.settings import check_range

WIDEST = 1000


@dataclass(frozen=True)
class Settings:
    width: int | None = None  # hidden units on each axis; without it they are added as needed
    activation: Activation = "tanh"
    rank: int | None = None  # the most products that cross any cut between axes
    epochs: int = 25  # training steps on each axis in each round
    rounds: int = 30
    panels: int = 8  # the fewest panels of each axis's rule, with 10 Gauss points each

    def __post_init__(self) -> None:
        check_range(self, "width", at_least=2, at_most=WIDEST)
        check_range(self, "rank", "rounds", "panels", at_least=1, at_most=500)
        check_range(self, "epochs", at_least=0)
