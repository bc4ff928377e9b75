"""The sound at one ear, and the powers that metrics take from it. Each is computed when it is first asked for."""

import functools
from functools import cached_property

import numpy as np
from scipy import fft

from ..acoustics.bands import OVERSHOOT_EDGES, a_weighting, band_bins, band_sums
from ..acoustics.powers import squared
from ..numerics.correlation import faded
from ..spec import Spec
from ..support.inputs import Array, fit_length
from .formulas import Powers


class Sound:
    """Signals `(parts, N)` at one microphone: the speech and then the noise, or the noise or the mixture alone.

    The speech may come as two parts, its direct sound and its echoes. The target is then that of the direct sound.

    Args:
        target: The `band_spectrum` of the speech that is wanted.
    """

    def __init__(self, parts: Array, sample_rate: int, target: Array | float = 0.0) -> None:
        self.parts = parts
        self.noise = parts[-1]
        self.sample_rate = sample_rate
        self._target = target

    @cached_property
    def total(self) -> Array:
        return self.parts.sum(0)

    @cached_property
    def noise_spectrum(self) -> Array:
        """Power in each bin of the FFT."""
        return squared(fft.rfft(self.noise))

    @cached_property
    def a_weighted_noise(self) -> float:
        return float(self.noise_spectrum @ _a_curve(len(self.noise), self.sample_rate))

    @cached_property
    def powers(self) -> Powers:
        """Without bands if N samples cannot resolve them."""
        bins = band_bins(len(self.noise), self.sample_rate)
        noise = np.sum(self.noise**2)
        if len(bins) < 2 or not np.diff(bins).all():
            return Powers(noise, *np.zeros((3, 0)))
        speech = band_spectrum(self.parts[0] if len(self.parts) > 1 else np.zeros_like(self.noise), self.sample_rate)
        echoes = band_spectrum(self.parts[1], self.sample_rate) if len(self.parts) > 2 else 0
        spectra = self.noise_spectrum, squared(speech + echoes), squared(speech - self._target)
        return Powers(noise, *(band_sums(part, bins) for part in spectra))

    @cached_property
    def baseline_powers(self) -> Powers:
        """The metrics' denominators: `powers`, with the target's band energies in `error_bands`."""
        if not self.powers.error_bands.size:
            return self.powers
        bins = band_bins(len(self.noise), self.sample_rate)
        return self.powers._replace(error_bands=band_sums(squared(self._target) + np.zeros(bins[-1]), bins))

    @cached_property
    def noise_bands(self) -> Array:
        """Energies in the one-third octaves from 50 Hz to 10 kHz."""
        return band_sums(squared(fft.rfft(faded(self.noise))), overshoot_bins(len(self.noise), self.sample_rate))


def speech_target(speech: Array, reference: int, spec: Spec) -> Array:
    """`alpha x_ref,s(n - delay)`, as long as the `(K+1, N)` speech."""
    return fit_length(np.pad(spec.target_gain * speech[reference], (spec.delay, 0)), speech.shape[-1])


def band_spectrum(audio: Array, sample_rate: int) -> Array:
    """The FFT of `(N,)`, up to the end of the last speech band."""
    top = band_bins(len(audio), sample_rate).max(initial=0)
    return fft.rfft(audio)[:top] if audio.any() else np.zeros(top)


@functools.lru_cache(2)
def _a_curve(samples: int, sample_rate: int) -> Array:
    return a_weighting(fft.rfftfreq(samples, 1 / sample_rate))


def overshoot_bins(samples: int, sample_rate: int) -> Array:
    """As `band_bins`, for those bands of the overshoot that so many samples resolve."""
    return np.unique(band_bins(samples, sample_rate, OVERSHOOT_EDGES))
