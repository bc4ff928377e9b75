"""Every filter here as plain arrays: on each channel, FIR taps and then second-order sections."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, optimize, signal

from ..support.inputs import Array
from .convolution import convolve

B0, B1, B2, A0, A1, A2 = range(6)  # a section's coefficients, in SciPy's order
PASS_THROUGH = (1.0, 0.0, 0.0, 1.0, 0.0, 0.0)
_OVERSAMPLING = 16
_MOST_PEAKS = 16


def is_used(sos: Array) -> Array:
    """`(...)` for sections `(..., 6)`: whether each does more than pass the signal through."""
    return np.any(sos != PASS_THROUGH, -1)


def is_audible(sos: Array) -> Array:
    """`(...)` for cascades `(..., S, 6)`: whether none of its numerators is zero."""
    return np.all(sos[..., :3].any(-1), -1)


class Stages(NamedTuple):
    taps: Array  # (M, L), with the latencies in front
    sos: Array  # (M, S, 6) in SciPy's order, with a0 = 1; S may be 0

    def filter(self, x: Array) -> Array:
        """`(..., M, N)` through each channel, from silence."""
        y = convolve(x, self.taps)
        for channel, sections in enumerate(self.sos if self.sos.size else []):
            y[..., channel, :] = signal.sosfilt(sections, y[..., channel, :])
        return y

    def at(self, angles: Array) -> Array:
        """Responses `(M, F)` at any frequencies, in radians a sample."""
        lags = np.flatnonzero(self.taps.any(0))
        return self.taps[:, lags] @ np.exp(-1j * np.outer(lags, angles)) * self.sections_at(angles)

    def sections_at(self, angles: Array) -> Array:
        offset = np.expm1(-1j * angles)
        response = np.ones((len(self.sos), len(angles)), dtype=complex)
        for section in self.sos.swapaxes(0, 1):
            response *= quadratic(section[:, :3], offset) / quadratic(section[:, 3:], offset)
        return response

    def on_grid(self, size: int) -> Array:
        """Responses `(M, size // 2 + 1)` on the grid of an FFT that is at least as long as the taps."""
        return fft.rfft(self.taps, size) * self.sections_at(2 * np.pi * fft.rfftfreq(size))

    def sections(self) -> list[int]:
        """How many each channel needs: none for a silent one, and none that only pass the signal through."""
        return (is_used(self.sos).sum(-1) * is_audible(self.sos)).tolist()

    def last_used(self) -> Array:
        """`(M,)`: how many sections of each channel have to run, since only pass-through ones come after them."""
        return (is_used(self.sos) * np.arange(1, self.sos.shape[1] + 1)).max(-1)

    def poles(self) -> Array:
        """`(M, S, 2)`."""
        a1 = self.sos[..., A1, None]
        return -a1 / 2 + np.sqrt((a1 / 2) ** 2 - self.sos[..., A2, None] + 0j) * [1, -1]

    def is_stable(self) -> bool:
        """Whether every pole is inside the unit circle, by the stability triangle."""
        return bool(np.all((self.sos[..., A2] < 1) & (np.abs(self.sos[..., A1]) - 1 < self.sos[..., A2])))

    def decay(self, level: float) -> float:
        """Samples in which the slowest pole falls to `level`, and the sections' own length."""
        radius = np.clip(np.abs(self.poles()).max(initial=0), 1e-9, 1 - 1e-12)
        return float(np.log(level) / np.log(radius)) + 2 * self.sos.shape[1] + 1

    def near_poles(self) -> Array:
        """Frequencies, in radians a sample, that resolve every resonance however sharp."""
        poles = self.poles().ravel()
        offsets = np.sinh(np.linspace(-7, 7, 281))
        angles = np.abs(np.angle(poles))[:, None] + np.abs(1 - np.abs(poles))[:, None] * offsets
        return angles[(angles > 0) & (angles < np.pi)]

    def peaks(self, lowest: float = 0.0, relative_to: "Curve | None" = None) -> Array:
        """Each channel's largest magnitude `(M,)` from the angle `lowest` up, by searching round a fine grid's tops."""
        size = 1 << max(_OVERSAMPLING * self.taps.shape[-1], 4095).bit_length()
        curve = relative_to or Curve(np.ones_like, np.zeros(0))
        extra = np.concatenate([self.near_poles(), [lowest], curve.corners[curve.corners < np.pi]])
        angles, order = np.unique(np.concatenate([2 * np.pi * fft.rfftfreq(size), extra]), return_index=True)
        levels = np.abs(np.hstack([self.on_grid(size), self.at(extra)]))[:, order[angles >= lowest]]
        angles = angles[angles >= lowest]
        levels /= curve.at(angles)
        peaks = levels.max(-1)
        for channel, level in enumerate(levels):
            around = np.pad(level, 1)
            tops = np.flatnonzero((level > around[:-2]) & (level >= around[2:]) & (level > 0.995 * peaks[channel]))
            tops = tops[np.argsort(-level[tops])[:_MOST_PEAKS]]
            own = Stages(self.taps[[channel]], self.sos[[channel]])
            for top in tops.tolist():
                low = angles[max(top - 1, 0)]
                high = angles[min(top + 1, len(angles) - 1)]
                peaks[channel] = max(peaks[channel], own._top(low, high, curve))
        return peaks

    def _top(self, low: float, high: float, curve: "Curve") -> float:
        def depth(share: float) -> float:
            angle = np.array([low + share * (high - low)])
            return -abs(self.at(angle)[0, 0]) / curve.at(angle)[0]

        return -float(optimize.minimize_scalar(depth, bounds=(0, 1), method="bounded", options={"xatol": 1e-3}).fun)


class Curve(NamedTuple):
    """A magnitude as a function of the angle in radians a sample, smooth between its corners."""

    at: Callable[[Array], Array]
    corners: Array


def as_stages(sos: Array) -> Stages:
    """Cascades `(M, S, 6)` with no taps before them."""
    return Stages(np.ones((len(sos), 1)), sos)


def quadratic(coefficients: Any, offset: Any) -> Any:
    """`c0 + c1 / z + c2 / z^2` from `(..., 3)` and `offset = 1/z - 1` `(F,)`: `(..., F)`, for arrays or tensors.

    Expanded about z = 1, where a low pole at a high rate would otherwise lose most of its digits.
    """
    first, second, third = (coefficients[..., index, None] for index in range(3))
    return (first + second + third) + offset * (second + 2 * third + offset * third)
