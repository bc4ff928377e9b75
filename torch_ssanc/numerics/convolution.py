"""One long signal through many filters."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from ..support.inputs import Array


def convolve(x: Array, taps: Array) -> Array:
    """`(..., N)` through causal `(..., L)` taps, cut to N samples."""
    taps = taps.reshape((1,) * (x.ndim - taps.ndim) + taps.shape)
    return signal.oaconvolve(x, taps, axes=-1)[..., : x.shape[-1]]


class Convolver:
    """`convolve` for a fixed `(..., N)` signal, by overlap and save. The blocks' spectra serve the next filter too."""

    def __init__(self, x: Array) -> None:
        self._x = x
        self._reach = 0
        self._spectra = x[..., :0]

    def __call__(self, taps: Array) -> Array:
        """Through `(L,)` taps. With `(M, L)`, the signal's M channels are each filtered, and then summed."""
        samples = self._x.shape[-1]
        taps = taps[..., :samples]
        if not taps.shape[-1] <= self._reach <= 4 * max(taps.shape[-1], 1024):
            self._prepare(1 << max(taps.shape[-1] - 1, 1023).bit_length())
        responses = fft.rfft(taps, 2 * (self._spectra.shape[-1] - 1))
        spectra = (
            self._spectra * responses if taps.ndim == 1 else np.einsum("...mbf,mf->...bf", self._spectra, responses)
        )
        blocks = fft.irfft(spectra, overwrite_x=True)
        return blocks[..., self._reach :].reshape(*blocks.shape[:-2], -1)[..., :samples]

    def _prepare(self, reach: int) -> None:
        """Cut the signal into blocks that overlap by `reach` samples, for filters of up to so many taps."""
        samples = self._x.shape[-1]
        count = math.ceil(samples / (4 * reach))
        least_size = reach + math.ceil(samples / count)
        size = 2 * fft.next_fast_len(math.ceil(least_size / 2), real=True)
        hop = size - reach
        padded = np.pad(self._x, [(0, 0)] * (self._x.ndim - 1) + [(reach, count * hop - samples)])
        self._reach = reach
        self._spectra = fft.rfft(sliding_window_view(padded, size, axis=-1)[..., ::hop, :])
