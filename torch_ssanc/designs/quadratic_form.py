"""The paper's cost as spectra, and its betas; shared by the closed form and the differentiable cost."""

import dataclasses

import numpy as np
from scipy import fft

from ..acoustics.powers import Spectra
from ..errors import InputError
from ..numerics.correlation import cross_spectra
from ..numerics.toeplitz import BlockToeplitz
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import Array
from ..talker import Talker

_EIGENVALUE_TO_BETA_FF = 1e-4
_BETA_FF_TO_BETA_FB = 30


def cost_spectra(correlation: Array, talker: Talker, spec: Spec, size: int) -> Spectra:
    """One ear's cost is the mean over frequency of this form's power.

    Exact on a grid of `size >= 2 lags - 1` points, for responses as long as `correlation` has lags.
    """
    speech = speech_spectra(talker, spec, correlation.shape[-1], size)
    return sound_spectra(correlation, spec, size).plus(spec.mu, speech)


def sound_spectra(correlation: Array, spec: Spec, size: int) -> Spectra:
    return Spectra.untargeted(noise_share(spec) * cross_spectra(correlation, size))


def noise_share(spec: Spec) -> float:
    """The weight of the power at the ear. A hear-through does not try to lower it."""
    return 0.0 if spec.hear_through else 1.0


def speech_spectra(talker: Talker, spec: Spec, lags: int, size: int) -> Spectra:
    """The speech term, without mu."""
    term = talker.term(spec, lags)
    wanted = np.zeros((len(term.cross), size))
    wanted[:, np.arange(1 - lags, lags)] = term.cross
    return Spectra(cross_spectra(term.correlation, size), fft.rfft(wanted), np.full(size // 2 + 1, term.constant))


def circle_mean(size: int) -> Array:
    """Weights `(size // 2 + 1,)` for the mean over the whole unit circle, from its upper half; `size` is even."""
    weights = np.full(size // 2 + 1, 2 / size)
    weights[[0, -1]] /= 2
    return weights


def resolve(scene: Scene, spec: Spec, path_taps: int) -> Spec:
    """`spec` with its default betas worked out for this scene and paths of `path_taps` taps.

    Without a talker, mu becomes 0.
    """
    lags = spec.span(path_taps)
    spec = spec if scene.has_talker or spec.hear_through else dataclasses.replace(spec, mu=0.0)
    if spec.delay >= lags and spec.mu > 0:
        raise InputError(
            f"delay {spec.delay} is out of the filter's reach: {spec.taps} taps, the latency and the path span "
            f"{lags} samples; lower delay or raise taps"
        )
    if spec.beta_ff is not None:
        return with_betas(spec, 0.0)
    if spec.inner_sensitivity:
        return with_betas(
            spec, calibrated_lambda_max(scene.correlation(lags, spec.normalize, spec.noise_weighting), spec)
        )
    return with_betas(spec, scene.lambda_max(lags, spec.normalize, spec.noise_weighting))


def calibrated_lambda_max(correlation: Array, spec: Spec) -> float:
    """Of `(K+1, K+1, lags)`, as if the inner microphone were as sensitive as the reference one."""
    gains = np.append(np.ones(len(correlation) - 1), 1 / spec.inner_gain)
    return BlockToeplitz(correlation * np.outer(gains, gains)[..., None]).largest_eigenvalue()


def with_betas(spec: Spec, lambda_max: float) -> Spec:
    """The inner microphone's gain scales the cost, and the leakage channel's taps inversely; the defaults follow."""
    power = spec.inner_gain**2
    beta_ff = lambda_max * _EIGENVALUE_TO_BETA_FF * power if spec.beta_ff is None else spec.beta_ff
    beta_fb = beta_ff * _BETA_FF_TO_BETA_FB * power if spec.beta_fb is None else spec.beta_fb
    return dataclasses.replace(spec, beta_ff=beta_ff, beta_fb=beta_fb)


def channel_betas(spec: Spec, channels: int) -> Array:
    """The diagonal of the paper's B, one value a channel, from a resolved `spec`."""
    return np.array([spec.beta_ff] * (channels - 1) + [spec.beta_fb], dtype=np.float64)
