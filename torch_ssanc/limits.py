"""The physical limits that a design must keep, and the tolerances within which it must keep its margin."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .errors import InputError
from .support.inputs import Array, as_array, finite, non_negative, positive

GainLimit: TypeAlias = float | Sequence[Sequence[float]]


@dataclass(frozen=True)
class Limits:
    """Physical limits in dB; `None` is no limit.

    Attributes:
        gain: On every channel's magnitude response, at every frequency. One number, or `(Hz, dB)` points that are
            joined by straight lines in log frequency, and held beyond the ends.
        overshoot: On the noise at each design ear, in each one-third octave from 50 Hz to 10 kHz, over the louder of
            the control off and a perfect hear-through; without a talker, over the control off.
        hiss: On the microphones' own noise at each design ear, A-weighted, over that of one microphone.
    """

    gain: GainLimit | None = None
    overshoot: float | None = None
    hiss: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.gain, list | tuple) or len(getattr(self.gain, "shape", ())) > 0:
            object.__setattr__(self, "gain", _checked_points(self.gain))
        elif self.gain is not None:
            _require_decibels(self.gain, "gain")
        if self.overshoot is not None and positive(self.overshoot, "overshoot") > 200:
            raise InputError(f"overshoot is in dB, and must be at most 200; got {self.overshoot:g}")
        if self.hiss is not None:
            _require_decibels(self.hiss, "hiss")

    def __bool__(self) -> bool:
        return bool(self.stated())

    def stated(self) -> dict[str, Any]:
        """Those that are set, as plain numbers and lists."""
        return {name: np.asarray(value, float).tolist() for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Tolerance:
    """How far a unit's paths may lie from the measured ones.

    Attributes:
        gain, delay: Of the secondary path, to either side, in dB and in microseconds. The margin holds within them.
        leakage: dB by which a primary path may be quieter, as on an ear that the shell seals better than any that was
            measured. The overshoot limit holds for such ears too.
    """

    gain: float = 0.0
    delay: float = 0.0
    leakage: float = 0.0

    def __post_init__(self) -> None:
        if non_negative(self.gain, "gain") > 40 or non_negative(self.delay, "delay") > 1e4:
            raise InputError(f"gain must be at most 40 dB and delay 10000 µs, got {self.gain:g} and {self.delay:g}")
        if non_negative(self.leakage, "leakage") > 40:
            raise InputError(f"leakage must be at most 40 dB, got {self.leakage:g}")

    @property
    def affects_loop(self) -> bool:
        return bool(self.gain or self.delay)

    def __str__(self) -> str:
        return f"{self.gain:g} dB and {self.delay:g} µs"


def gain_limit_at(limit: GainLimit, frequencies: Array) -> Array:
    """In dB, at `frequencies` in Hz.

    >>> gain_limit_at([[10, 10], [40, 20]], np.array([0, 20, 1000]))
    array([10., 15., 20.])
    """
    points = np.asarray(limit, dtype=float)
    if not points.ndim:
        return np.full(np.shape(frequencies), points)
    return np.interp(np.log(np.maximum(frequencies, points[0, 0])), np.log(points[:, 0]), points[:, 1])


def _checked_points(values: Any) -> tuple[tuple[float, float], ...]:
    points = as_array(values, "gain")
    if points.shape[1:] != (2,) or points[0, 0] <= 0 or (np.diff(points[:, 0]) <= 0).any():
        raise InputError("gain must be a number, or [[Hz, dB], ...] with frequencies that rise from above 0")
    for level in points[:, 1]:
        _require_decibels(level, "gain")
    return tuple((float(frequency), float(level)) for frequency, level in points)


def _require_decibels(value: Any, name: str) -> None:
    if abs(finite(value, name)) > 200:
        raise InputError(f"{name} is in dB, and must be -200 to 200; got {value:g}")
