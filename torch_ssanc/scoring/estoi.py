"""ESTOI (J. Jensen and C. H. Taal, IEEE/ACM TASLP 24(11), 2016), with the values of pystoi.

The clean speech is analysed once for all signals, and sums are vectorised; pystoi itself would double a run's time.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.signal import firwin

from ..support.inputs import Array

RATE = 10_000
_FRAME = 256
_HOP = 128
_SIZE = 512
_SEGMENT = 30
_SILENT = 1e-4  # a frame this much weaker in energy than the loudest is dropped
_WINDOW = np.hanning(_FRAME + 2)[1:-1]
_EDGES = np.rint(150 * 2 ** ((np.arange(16) - 0.5) / 3) * _SIZE / RATE).astype(int)  # of 15 one-third octaves


class Estoi:
    """Scores `(N,)` signals at 10 kHz against one clean `reference`.

    Raises:
        ValueError: If the reference has too little speech for one segment.
    """

    def __init__(self, reference: Array) -> None:
        energies = np.sum(_frames(reference) ** 2, axis=-1)
        self._spoken = energies > _SILENT * energies.max()
        self._clean = self._segments(reference)

    def __call__(self, signal: Array) -> float:
        return float(np.einsum("sbt,sbt->", self._clean, self._segments(signal))) / (_SEGMENT * len(self._clean))

    def _segments(self, signal: Array) -> Array:
        """Band envelopes `(segments, bands, frames)` without the pauses, normalised over time and then over bands."""
        halves = _frames(signal)[self._spoken].reshape(-1, 2, _HOP)
        joined = (np.pad(halves[:, 0], [(0, 1), (0, 0)]) + np.pad(halves[:, 1], [(1, 0), (0, 0)])).ravel()
        spectra = fft.rfft(_frames(joined), _SIZE)[:, : _EDGES[-1]]
        envelopes = np.sqrt(np.add.reduceat(spectra.real**2 + spectra.imag**2, _EDGES[:-1], axis=-1))
        segments = sliding_window_view(np.ascontiguousarray(envelopes.T), _SEGMENT, axis=1).swapaxes(0, 1)
        for axis, squares in ((2, "sbt,sbt->sb"), (1, "sbt,sbt->st")):
            segments = segments - segments.mean(axis, keepdims=True)
            segments /= np.expand_dims(np.sqrt(np.einsum(squares, segments, segments)), axis) + 1e-300
        return segments


def lowpass(factor: int) -> Array:
    """The filter with which the reference code goes to 10 kHz, that of Octave's `resample`.

    It is a Kaiser design with 60 dB of rejection, whose transition is a tenth of the cut-off wide.
    """
    half = math.ceil((60 - 8) / (28.714 * 0.05 / factor))
    return firwin(2 * half + 1, 1 / factor, window=("kaiser", 0.1102 * (60 - 8.7)))


def _frames(signal: Array) -> Array:
    return sliding_window_view(signal[:-1], _FRAME)[::_HOP] * _WINDOW
