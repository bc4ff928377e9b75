"""One-third-octave bands, and the frequency weightings of the speech term."""

from typing import TypeAlias

import numpy as np

from ..support.inputs import Array

Weighting: TypeAlias = str | tuple[tuple[float, float], ...]
WEIGHTINGS = ("flat", "importance", "speech")

CENTRES = 1000 * 10 ** (np.arange(-8, 10) / 10)
EDGES = 1000 * 10 ** ((np.arange(-8, 11) - 0.5) / 10)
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
    """Factor on mu at `frequencies`, a uniform grid from 0 Hz to Nyquist. The named curves have mean one."""
    if not isinstance(weighting, str):
        points = np.array(weighting)
        return np.interp(frequencies, points[:, 0], points[:, 1])
    if weighting == "flat":
        return np.ones_like(frequencies)
    levels = SPEECH_LEVEL if weighting == "speech" else 10 * np.log10(IMPORTANCE / np.diff(EDGES))
    octaves, known = np.log2(np.maximum(frequencies, 1.0)), np.log2(CENTRES)
    outside = np.abs(octaves - np.clip(octaves, known[0], known[-1]))
    curve = 10 ** ((np.interp(octaves, known, levels) - _ROLL_OFF_DB_PER_OCTAVE * outside) / 10)
    return curve / curve.mean()
