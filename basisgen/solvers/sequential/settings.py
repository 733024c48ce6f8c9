"""What a settings file may say to the sequential solver."""

from dataclasses import dataclass
from typing import Literal

from basisgen.networks.layers import Activation
from basisgen.numerics.adam import AdamSettings
from basisgen.support.settings import check_range


@dataclass(frozen=True)
class Settings(AdamSettings):
    network: Literal["mlp", "sine-series"] = "mlp"
    width: int = 20
    depth: int = 2  # hidden layers
    activation: Activation = "tanh"
    terms: int = 10  # of a sine series, along each axis

    # A mode's last epochs begin once its quotient is within `threshold` of the previous eigenvalue, or has
    # fallen by less than `plateau`, relatively, in `patience` epochs. Mode i has epochs + i·epochs_per_mode.
    threshold: float | None = None
    plateau: float = 1e-3
    patience: int = 2000
    epochs: int = 1000
    epochs_per_mode: int = 0
    max_epochs: int = 20_000  # for one mode, all told
    stop_early: bool = True  # leave a mode as soon as it meets the tolerance

    penalty: float = 0.0  # β in β(∫ρu² − 1)²
    logarithmic: bool | None = None  # descend the loss's logarithm; by default only where p ≠ 2
    rule: Literal["gauss", "uniform"] = "gauss"
    points: int | None = None  # about how many the rule has
    batch_size: int | None = None  # points drawn from the rule for each epoch; by default all

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, "width", "terms", at_least=1, at_most=2000)
        check_range(self, "depth", at_least=1, at_most=50)
        check_range(self, "patience", "max_epochs", "points", "batch_size", at_least=1)
        check_range(self, "threshold", "plateau", "epochs", "epochs_per_mode", "penalty", at_least=0)
