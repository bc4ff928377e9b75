"""Where a refinement runs."""

from dataclasses import dataclass

from ..errors import InputError


@dataclass(frozen=True)
class Devices:
    """Lightning's `accelerator` and `devices`, and "64" or "32" bits. Several devices run as spawned DDP."""

    accelerator: str = "cpu"
    devices: int | list[int] | str = 1
    precision: str = "64"

    def __post_init__(self) -> None:
        if str(self.precision) not in ("64", "32"):
            raise InputError(f"precision must be 64 or 32, got {self.precision!r}")
