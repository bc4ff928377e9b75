"""What a writer of one format is given, and what it hands back."""

from collections.abc import Sequence
from typing import NamedTuple

from ..filters import Filter
from ..inputs import Array


class Job(NamedTuple):
    name: str  # of the file, without its ending
    bits: int | None
    level: float  # dB of full scale
    feedback_model: Array | None  # (K, L_f) at the filter's rate

    @property
    def amplitude(self) -> float:
        """The level as a share of full scale."""
        return 10 ** (self.level / 20)


class Export(NamedTuple):
    content: bytes
    control: Filter  # as written
    cautions: Sequence[str] = ()
    feedback_model: Array | None = None  # as written, if the file holds it
