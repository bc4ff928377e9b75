"""Correlations of multichannel signals, and their spectra.

A correlation is `(M, M, lags)` with `r[k, l, t] = sum_n x_k(n) x_l(n + t)`; negative lags are its transpose.
"""

import functools

import numpy as np
import torch
from scipy import fft, signal

from ..support.inputs import Array, fit_length

_FADED_SHARE = 0.02
_SAMPLES_PER_PASS = 2**16  # keeps the working set in cache, and memory independent of the duration


def correlate(signals: Array, lags: int) -> Array:
    """Lagged products of `(M, N)` signals, summed over time: `(M, M, lags)`. Time is linear in N."""
    channels, length = signals.shape
    block = fft.next_fast_len(max(lags, 256), real=True)
    per_pass = max(_SAMPLES_PER_PASS // block, 8)
    # A block followed by its successor has the spectrum X_b + (-1)^f X_(b+1), so one FFT per block is enough.
    alternating = (-1.0) ** np.arange(block + 1)[:, None, None]
    total = torch.zeros(block + 1, channels, channels, dtype=torch.complex128)
    for start in range(0, length, per_pass * block):
        count = min(per_pass, -(-(length - start) // block))
        blocks = fit_length(signals[:, start:], (count + 1) * block).reshape(channels, count + 1, block)
        spectra = np.ascontiguousarray(fft.rfft(blocks, 2 * block).transpose(2, 0, 1))
        extended = spectra[..., :-1] + alternating * spectra[..., 1:]
        total += torch.from_numpy(spectra[..., :-1]).conj() @ torch.from_numpy(extended).mT
    return fft.irfft(total.numpy().transpose(1, 2, 0), 2 * block)[..., :lags]


def cross_spectra(correlation: Array, size: int) -> Array:
    """`conj(X_k) X_l` on a `size`-point grid, from `(M, M, lags)` with `lags <= size`: `(M, M, size // 2 + 1)`."""
    causal = fft.rfft(correlation, size)
    return causal + causal.conj().swapaxes(0, 1) - correlation[..., :1]


def cross_periodogram(signals: Array, size: int) -> Array:
    """`conj(X_k) X_l` of `(M, N)` signals themselves: `(M, M, size // 2 + 1)`."""
    spectra = fft.rfft(signals, size)
    return spectra.conj()[:, None] * spectra


def binned_periodogram(signals: Array, size: int) -> Array:
    """`conj(X_k) X_l` of `(M, N)` signals, summed around each frequency of a `size`-point grid: `(M, M, F)`."""
    ratio = -(-signals.shape[-1] // size) | 1  # odd, so that each group is centred on its frequency
    spectra = fft.rfft(signals, ratio * size)
    spectra[:, [0, -1]] *= np.sqrt(0.5)  # these two have no mirror image
    groups = np.pad(spectra, [(0, 0), (ratio // 2, ratio // 2)]).reshape(len(signals), -1, ratio)
    return np.einsum("kfr,lfr->klf", groups.conj(), groups)


def faded(noise: Array) -> Array:
    """With soft ends. Cut off hard, loud bass would spill into the quiet bands in which overshoot is found."""
    return noise * _fade(noise.shape[-1])


@functools.lru_cache(2)
def _fade(samples: int) -> Array:
    return signal.windows.tukey(samples, _FADED_SHARE)


def delay_response(samples: Array | float, size: int) -> Array:
    """Frequency response of delays `(...)` on a `size`-point grid: `(..., size // 2 + 1)`."""
    return np.exp(-2j * np.pi * np.multiply.outer(samples, fft.rfftfreq(size)))
