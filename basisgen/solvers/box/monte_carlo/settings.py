"""The Monte Carlo solver's own settings."""

from dataclasses import dataclass
from typing import Literal

from basisgen.networks.layers import Activation
from basisgen.numerics.adam import AdamSettings
from basisgen.support.settings import check_range


@dataclass(frozen=True)
class Settings(AdamSettings):
    learning_rate: float = 1e-2
    schedule: Literal["constant", "step", "cosine"] = "cosine"
    network: Literal["exponential", "mlp"] = "exponential"  # "mlp" is the paper's: envelope times perceptron
    width: int | None = None  # 24, and more for several modes
    depth: int = 2
    activation: Activation = "tanh"
    epochs: int | None = None  # for each network; without it, more follow while they are needed and help
    batch_size: int = 512
    sampling: Literal["importance", "uniform"] = "importance"
    quotient: Literal["laplacian", "gradient"] = "laplacian"  # the energy as −∫ u·Δu, or as ∫ |∇u|²
    together: bool = True  # one network for all the modes, or one each, in turn
    average: int = 200  # the last steps whose mean quotient is reported beside the estimate
    samples: int | None = None  # points of the final estimate; without it, as many as are needed

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, "width", at_least=1, at_most=1000)
        check_range(self, "depth", at_least=1, at_most=20)
        check_range(self, "epochs", "average", at_least=1)
        check_range(self, "batch_size", at_least=2)
        check_range(self, "samples", at_least=4096)
