"""The settings of a design."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .acoustics.bands import NOISE_WEIGHTINGS, WEIGHTINGS, Weighting
from .errors import InputError
from .support.inputs import as_array, finite, flag, non_negative, one_of, positive, whole

MAX_TAPS = 2**18
_MOST_SENSITIVITY = 80  # dB
_LARGEST = {"mu": 1e50, "alpha": 1e25, "beta_ff": 1e150, "beta_fb": 1e150, "delay": 2**26}  # beyond, numbers overflow


@dataclass(frozen=True)
class Spec:
    """Settings of a design. The defaults are the paper's, for 40 kHz.

    Attributes:
        taps: Length of each channel's FIR filter.
        mu: Weight of the speech term. Larger values keep the talker and cancel less noise.
        alpha: Gain of the talker at the ear, relative to the reference microphone.
        delay: Delay of the talker at the ear, in samples.
        latency_ff: Processing delay of the outer channels, in samples.
        latency_fb: Processing delay of the leakage channel, in samples.
        beta_ff: Penalty on the outer channels' taps. `None` means `lambda_max / 1e4`.
        beta_fb: Penalty on the leakage channel's taps. `None` means `30 beta_ff`.
        normalize: Divide the mixture by its RMS at the reference microphone, so that recording gain does not matter.
        feedforward_only: Keep the leakage channel's taps at zero.
        weighting: How mu varies with frequency: "flat", "importance" (band importance), "speech" (long-term speech
            spectrum), or `(Hz, factor)` points, joined by straight lines and held beyond the ends.
        noise_weighting: How the power at the ear is weighted: "flat", "a" (IEC 61672), "half_a" (half of that
            curve's decibels), or `(Hz, factor)` points. `normalize` and the default betas use the weighted audio.
        hear_through: Make all outside sound arrive as at the reference microphone, in place of cancelling it. The
            design then sets mu, alpha, delay and the weighting itself, and needs no talker.
        inner_sensitivity: dB by which the inner microphone gives more signal than the reference one for the same
            sound pressure. Targets, default betas and every score that compares the ear with outside allow for it.

    >>> Spec(taps=64, weighting=[[0, 1], [4000, 0.1]]).weighting
    ((0.0, 1.0), (4000.0, 0.1))
    """

    taps: int = 1800
    mu: float = 150.0
    alpha: float = 2.0
    delay: int = 240
    latency_ff: int = 2
    latency_fb: int = 3
    beta_ff: float | None = None
    beta_fb: float | None = None
    normalize: bool = True
    feedforward_only: bool = False
    weighting: Weighting = "flat"
    noise_weighting: Weighting = "flat"
    hear_through: bool = False
    inner_sensitivity: float = 0.0

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "taps": whole(self.taps, "taps", 1),
            "mu": non_negative(self.mu, "mu"),
            "alpha": positive(self.alpha, "alpha"),
            "delay": whole(self.delay, "delay"),
            "latency_ff": whole(self.latency_ff, "latency_ff"),
            "latency_fb": whole(self.latency_fb, "latency_fb"),
            "beta_ff": None if self.beta_ff is None else non_negative(self.beta_ff, "beta_ff"),
            "beta_fb": None if self.beta_fb is None else non_negative(self.beta_fb, "beta_fb"),
            "normalize": flag(self.normalize, "normalize"),
            "feedforward_only": flag(self.feedforward_only, "feedforward_only"),
            "hear_through": flag(self.hear_through, "hear_through"),
            "inner_sensitivity": finite(self.inner_sensitivity, "inner_sensitivity"),
            "weighting": _checked_weighting(self.weighting, "weighting", WEIGHTINGS),
            "noise_weighting": _checked_weighting(self.noise_weighting, "noise_weighting", NOISE_WEIGHTINGS),
        }
        for name, value in checked.items():
            if name in _LARGEST and value is not None and value > _LARGEST[name]:
                raise InputError(f"{name} must be at most {_LARGEST[name]:g}, got {value:g}")
            object.__setattr__(self, name, value)
        if abs(self.inner_sensitivity) > _MOST_SENSITIVITY:
            raise InputError(f"inner_sensitivity must be within {_MOST_SENSITIVITY} dB, got {self.inner_sensitivity:g}")
        if self.span(1) > MAX_TAPS:
            raise InputError(f"taps plus latency come to {self.span(1)} samples; the limit is {MAX_TAPS}")

    @property
    def inner_gain(self) -> float:
        """The inner microphone's signal over the reference one's, for the same sound."""
        return 10 ** (self.inner_sensitivity / 20)

    @property
    def target_gain(self) -> float:
        """`alpha` between the two microphones' signals."""
        return self.alpha * self.inner_gain

    def latencies(self, channels: int) -> list[int]:
        """The latency of each outer channel, then of the leakage channel."""
        return [self.latency_ff] * (channels - 1) + [self.latency_fb]

    def span(self, path_taps: int) -> int:
        """`L`: how many past samples of a microphone reach the ear through filter, latency and path."""
        return path_taps + self.taps - 1 + max(self.latency_ff, self.latency_fb)


def _checked_weighting(weighting: Weighting, name: str, named: tuple[str, ...]) -> Weighting:
    if isinstance(weighting, str):
        one_of(weighting, name, named)
        return weighting
    points = as_array(weighting, name, ("points", "2"))
    if points.shape[1] != 2 or points.min() < 0 or (np.diff(points[:, 0]) <= 0).any():
        raise InputError(f"{name} must be (Hz, factor) points with rising frequencies and factors of at least 0")
    if points[:, 1].max() > _LARGEST["mu"]:
        raise InputError(f"{name}'s factors must be at most {_LARGEST['mu']:g}")
    return tuple((float(frequency), float(factor)) for frequency, factor in points)
