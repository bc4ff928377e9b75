"""What a writer of one format is given, and what it hands back."""

from collections.abc import Sequence
from typing import NamedTuple

from ..filters.base import Filter
from ..support.inputs import Array
from .latency import DeviceLatency


class ExportOptions(NamedTuple):
    name: str  # of the file, without its ending
    bits: int | None
    level: float  # dB of full scale
    feedback_model: Array | None  # (K, L_f) at the filter's rate, with the hardware's delay
    device_latency: DeviceLatency | None = None  # None if the caller has not said
    microphone_gain: float | None = None  # dB

    @property
    def amplitude(self) -> float:
        """The level as a share of full scale."""
        return 10 ** (self.level / 20)


class Export(NamedTuple):
    content: bytes
    control: Filter  # as written
    cautions: Sequence[str] = ()
    feedback_model: Array | None = None  # as written, if the file holds it
    alternatives: Sequence[Filter] = ()  # other roundings of the filter that the file holds too
