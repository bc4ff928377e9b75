"""An ear's secondary path and its uncertainty, from a probe played over the scene's own sound."""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, signal

from ..measuring.identification import regression
from ..numerics.correlation import correlate
from ..support.inputs import Array

_PRIOR_SPREAD = 0.7  # of the internal model's amplitude; a loose fit loses about that share of its bass
_WHITENING_ORDER = 128
_LOWEST_OCTAVE = 40.0  # Hz


class PathPosterior(NamedTuple):
    """A normal distribution over `(L_g,)` paths with covariance `factor @ factor.T`."""

    mean: Array
    factor: Array

    def deviations(self, count: int, rng: np.random.Generator) -> Array:
        """`(count, L_g)` draws, less the mean."""
        return rng.standard_normal((count, len(self.mean))) @ self.factor.T


def infer_path(model: Array, probe: Array, response: Array, sample_rate: int) -> PathPosterior:
    """Bayesian least squares around `model`, from `(N,)` signals with `N >= 2 L_g`.

    The leakage is far stronger at low frequencies, so both signals are whitened by a predictor of it first. Where it
    still drowns the probe, the estimate falls back to the model and the uncertainty to the prior's.
    """
    taps = len(model)
    samples = len(probe)
    excess = response - signal.fftconvolve(probe, model)[:samples]
    prior = linalg.cholesky(_prior_covariance(model, sample_rate), lower=True)
    change = np.zeros(taps)
    for _ in range(2):  # the first pass takes the ear's own deviation for leakage
        leakage = excess - signal.fftconvolve(probe, change)[:samples]
        whitener, variance = _whitener(leakage, min(_WHITENING_ORDER, taps), floor=1e-9 * np.mean(response**2))
        played, heard = signal.lfilter(whitener, 1, [probe, excess])
        gram, cross = regression(played, heard, taps)
        # While the whitener fills, the leakage is not white yet: those rows are taken out again.
        head = linalg.toeplitz(played[: len(whitener) - 1], np.zeros(taps))
        gram = gram - head.T @ head
        cross = cross - heard[: len(head)] @ head
        precision = linalg.cholesky(np.eye(taps) + prior.T @ gram @ prior / variance, lower=True)
        factor = linalg.solve_triangular(precision, prior.T, lower=True).T
        change = factor @ (cross @ factor) / variance
    return PathPosterior(model + change, factor)


def _whitener(leakage: Array, order: int, floor: float) -> tuple[Array, float]:
    """The prediction-error filter, and the variance of what it leaves."""
    window = signal.windows.tukey(len(leakage), 0.05)
    lags = correlate((leakage * window)[None], order + 1)[0, 0] / np.sum(window**2)
    lags[0] += floor
    whitener = np.concatenate([[1.0], -linalg.solve_toeplitz(lags[:-1], lags[1:])])
    return whitener, float(whitener @ lags)


def _prior_covariance(model: Array, sample_rate: int) -> Array:
    """Ears differ in each octave by noise that is about as strong, and lasts as long, as the model is there."""
    taps = len(model)
    size = fft.next_fast_len(4 * len(model), real=True)
    octaves = np.log2(np.maximum(fft.rfftfreq(size, 1 / sample_rate) / _LOWEST_OCTAVE, 1))
    covariance = 1e-7 * np.sum(model**2) / taps * np.eye(taps)
    for centre in range(int(octaves[-1]) + 2):
        band = np.cos(np.pi / 2 * np.minimum(np.abs(octaves - centre), 1))
        shape = fft.irfft(band**2, size)[:taps]
        if shape[0] > 1e-12:
            envelope = np.abs(signal.hilbert(fft.irfft(fft.rfft(model, size) * band, size)))[:taps]
            envelope = np.maximum.accumulate(envelope[::-1])[::-1]
            covariance += _PRIOR_SPREAD**2 / 2 * np.outer(envelope, envelope) * linalg.toeplitz(shape / shape[0])
    return covariance
