"""The talker as the speech term sees it: relative impulse responses and their weighted correlations."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .acoustics.bands import Weighting, weighting_curve
from .numerics.correlation import correlate, cross_periodogram
from .spec import Spec
from .support.inputs import Array, fit_length

_WEIGHTED_GRID = 2**16  # a weighting has no finite response, so it is sampled far finer than any ReIR resolves


class SpeechTerm(NamedTuple):
    """`||H a - alpha delta||^2 = a' T a - 2 a' cross + constant`, with `T` the Toeplitz matrix of `correlation`."""

    correlation: Array  # (K+1, K+1, lags)
    cross: Array  # (K+1, 2 lags - 1), from lag 1 - lags on
    constant: float


class Talker:
    """ReIRs `(K+1, anticausal + causal)`; tap `anticausal` is lag zero. A set `(D, K+1, taps)` averages the term."""

    def __init__(self, reirs: Array, anticausal: int, sample_rate: int) -> None:
        self.reirs = reirs
        self.anticausal = anticausal
        self.sample_rate = sample_rate
        self._weighted: dict[tuple[Weighting, int], tuple[Array, Array, int, float]] = {}

    def term(self, spec: Spec, lags: int) -> SpeechTerm:
        """The speech term, without mu, for responses from microphone to ear of up to `lags` taps."""
        key = (spec.weighting, lags)
        if key not in self._weighted:
            self._weighted[key] = self._weigh(*key)
        correlation, responses, origin, mean_weight = self._weighted[key]
        taps = origin + spec.delay - np.arange(1 - lags, lags)
        inside = (taps >= 0) & (taps < responses.shape[-1])
        cross = np.zeros((len(responses), len(taps)))
        cross[:, inside] = spec.target_gain * responses[:, taps[inside]]
        return SpeechTerm(correlation, cross, spec.target_gain**2 * mean_weight)

    def _weigh(self, weighting: Weighting, lags: int) -> tuple[Array, Array, int, float]:
        """The weighted correlation, the weighted mean ReIRs, their tap of lag zero, and the weighting's mean."""
        members = self.reirs.reshape(-1, *self.reirs.shape[-2:])
        mean = members.mean(0)
        if weighting == "flat":
            return np.mean([correlate(reirs, lags) for reirs in members], axis=0), mean, self.anticausal, 1.0
        size = max(_WEIGHTED_GRID, 1 << (4 * self.reirs.shape[-1]).bit_length())
        curve = weighting_curve(weighting, fft.rfftfreq(size, 1 / self.sample_rate))
        spectra = sum(cross_periodogram(reirs, size) for reirs in members) / len(members)
        correlation = fft.irfft(curve * spectra)[..., : size // 2]
        responses = np.roll(fft.irfft(curve * fft.rfft(mean, size)), size // 2 - self.anticausal, axis=-1)
        return fit_length(correlation, lags), responses, size // 2, float(fft.irfft(curve)[0])
