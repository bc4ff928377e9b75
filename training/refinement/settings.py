"""How and where a refinement runs."""

from dataclasses import dataclass

from torch_ssanc import InputError
from torch_ssanc.inputs import non_negative, one_of, whole

ROUND = 10  # optimiser iterations between updates of the penalties; a checkpoint can resume from each


@dataclass(frozen=True)
class Devices:
    """Lightning's `accelerator` and `devices`, and "64" or "32" bits. Several devices run as spawned DDP."""

    accelerator: str = "cpu"
    devices: int | list[int] | str = 1
    precision: str = "64"

    def __post_init__(self) -> None:
        if str(self.precision) not in ("64", "32"):
            raise InputError(f"precision must be 64 or 32, got {self.precision!r}")


@dataclass(frozen=True)
class Schedule:
    """The optimiser's settings, as `refine` documents them."""

    optimizer: str
    iterations: int
    learning_rate: float
    samples: int | None
    seed: int

    def __post_init__(self) -> None:
        one_of(self.optimizer, "optimizer", ("newton", "lbfgs", "adam"))
        non_negative(self.learning_rate, "learning_rate")
        whole(self.iterations, "iterations")
        whole(self.seed, "seed")
        if self.samples is not None:
            whole(self.samples, "samples", 1)
