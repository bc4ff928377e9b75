"""One-third-octave bands, and the frequency weightings of the speech term and of the noise."""

import math
from typing import TypeAlias

import numpy as np
from scipy import fft

from ..numerics.correlation import correlate
from ..support.inputs import Array

Weighting: TypeAlias = str | tuple[tuple[float, float], ...]
WEIGHTINGS = ("flat", "importance", "speech")
NOISE_WEIGHTINGS = ("flat", "a", "half_a")

CENTRES = 1000 * 10 ** (np.arange(-8, 10) / 10)
EDGES = 1000 * 10 ** ((np.arange(-8, 11) - 0.5) / 10)
CURVE_EDGES = 1000 * 10 ** ((np.arange(-23, 15) - 0.5) / 10)  # 5 Hz to 20 kHz
OVERSHOOT_EDGES = 1000 * 10 ** ((np.arange(-13, 12) - 0.5) / 10)  # 50 Hz to 10 kHz
# ANSI S3.5-1997, 160 Hz to 8 kHz: band importance, and the speech spectrum level at normal effort in dB.
# fmt: off
IMPORTANCE = np.array([.0083, .0095, .0150, .0289, .0440, .0578, .0653, .0711, .0818,
                       .0844, .0882, .0898, .0868, .0844, .0771, .0527, .0364, .0185])
SPEECH_LEVEL = np.array([32.41, 34.48, 34.75, 33.98, 34.59, 34.27, 32.06, 28.30, 25.01,
                         23.00, 20.15, 17.32, 13.18, 11.55, 9.33, 5.31, 2.59, 1.13])
# fmt: on
_ROLL_OFF_DB_PER_OCTAVE = 12


def band_bins(size: int, sample_rate: float, edges: Array = EDGES) -> Array:
    """First bin of each band below Nyquist in a `size`-point FFT, and one past the last band's: `(bands + 1,)`."""
    return np.ceil(edges[sample_rate / 2 >= edges] * size / sample_rate).astype(np.int64)


def band_sums(power: Array, bins: Array) -> Array:
    """Sum `(..., F)` into `(..., bands)`. Every band must hold a bin."""
    if len(bins) < 2:
        return power[..., :0]
    return np.add.reduceat(power[..., : bins[-1]], bins[:-1], axis=-1)


def band_shares(bands: Array, cells: Array) -> Array:
    """`(bands, cells)`: the share of each cell that lies in each band, both given by their rising edges."""
    overlap = np.minimum(bands[1:, None], cells[1:]) - np.maximum(bands[:-1, None], cells[:-1])
    return np.maximum(overlap, 0) / np.diff(cells)


def importance_mean(levels: Array) -> Array:
    """Average `(..., bands)` with the band importance, renormalised over the bands that are there."""
    importance = IMPORTANCE[: levels.shape[-1]]
    return levels @ (importance / importance.sum())


def weighting_curve(weighting: Weighting, frequencies: Array) -> Array:
    """Factor on power at `frequencies`, a uniform grid from 0 Hz to Nyquist. The speech curves have mean one."""
    if not isinstance(weighting, str):
        points = np.array(weighting)
        return np.interp(frequencies, points[:, 0], points[:, 1])
    if weighting == "flat":
        return np.ones_like(frequencies)
    if weighting in NOISE_WEIGHTINGS:
        return a_weighting(frequencies) ** (1.0 if weighting == "a" else 0.5)
    levels = SPEECH_LEVEL if weighting == "speech" else 10 * np.log10(IMPORTANCE / np.diff(EDGES))
    octaves = np.log2(np.maximum(frequencies, 1.0))
    known = np.log2(CENTRES)
    outside = np.abs(octaves - np.clip(octaves, known[0], known[-1]))
    curve = 10 ** ((np.interp(octaves, known, levels) - _ROLL_OFF_DB_PER_OCTAVE * outside) / 10)
    return curve / curve.mean()


def a_weighting(frequencies: Array) -> Array:
    """IEC 61672's A curve as a factor on power; 1 at 1 kHz.

    >>> (10 * np.log10(a_weighting(np.array([100.0, 1000, 10_000])))).round(1) + 0
    array([-19.1,   0. ,  -2.5])
    """

    def unscaled(hertz: Array | float) -> Array:
        square = np.square(hertz)
        poles = (square + 20.598997**2) ** 2 * (square + 107.65265**2) * (square + 737.86223**2)
        return square**4 / (poles * (square + 12194.217**2) ** 2)

    return unscaled(frequencies) / unscaled(1000.0)


def weighted_correlation(audio: Array, lags: int, weighting: Weighting, sample_rate: int, tail: int) -> Array:
    """As `correlate`, for `(M, N)` audio whose power is weighted. The weighting is cut off after `tail` lags."""
    if weighting == "flat":
        return correlate(audio, lags)
    size = fft.next_fast_len(audio.shape[-1] + lags + tail, real=True)
    spectra = fft.rfft(audio, size)
    weighted = spectra * weighting_curve(weighting, fft.rfftfreq(size, 1 / sample_rate))
    return np.stack([fft.irfft(row.conj() * weighted, size)[:, :lags] for row in spectra])


def weighting_taps(weighting: Weighting, sample_rate: int) -> Array:
    """The weighting as a causal filter, for a device that adapts: minimum phase, 30 ms long, and at most 80 dB down."""
    if weighting == "flat":
        return np.ones(1)
    size = 1 << sample_rate.bit_length()
    curve = weighting_curve(weighting, fft.rfftfreq(size, 1 / sample_rate))
    cepstrum = fft.irfft(np.log(np.maximum(curve, 1e-8 * curve.max())) / 2)
    cepstrum[1 : size // 2] *= 2
    return fft.irfft(np.exp(fft.rfft(cepstrum[: size // 2 + 1], size)))[: math.ceil(0.03 * sample_rate)]
