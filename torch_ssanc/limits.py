"""The physical limits that a design must keep."""

from dataclasses import dataclass

from .errors import InputError
from .support.inputs import finite, positive


@dataclass(frozen=True)
class Limits:
    """Physical limits in dB; `None` is no limit.

    Attributes:
        gain: On every channel's magnitude response, at every frequency.
        overshoot: On the noise at each design ear, in each one-third octave from 50 Hz to 10 kHz, over the louder of
            the control off and a perfect hear-through; without a talker, over the control off.
    """

    gain: float | None = None
    overshoot: float | None = None

    def __post_init__(self) -> None:
        if self.gain is not None and abs(finite(self.gain, "gain")) > 200:
            raise InputError(f"gain is in dB, and must be -200 to 200; got {self.gain:g}")
        if self.overshoot is not None and positive(self.overshoot, "overshoot") > 200:
            raise InputError(f"overshoot is in dB, and must be at most 200; got {self.overshoot:g}")

    def __bool__(self) -> bool:
        return self.gain is not None or self.overshoot is not None

    def stated(self) -> dict[str, float]:
        return {name: float(value) for name, value in vars(self).items() if value is not None}
