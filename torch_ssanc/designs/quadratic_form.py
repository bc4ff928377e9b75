"""The paper's cost as a quadratic form per frequency, shared by the closed form and the differentiable cost."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..errors import InputError
from ..inputs import Array
from ..numerics.correlation import cross_spectra
from ..scene import Scene
from ..spec import Spec
from ..talker import Talker

_EIGENVALUE_TO_BETA_FF = 1e-4
_BETA_FF_TO_BETA_FB = 30


class CostSpectra(NamedTuple):
    """With `U_k` the response from microphone k to the ear through the loudspeaker, one ear's cost is

    `mean over frequency of (U^H quadratic U + 2 Re(U^H linear)) + constant`.
    """

    quadratic: Array  # (K+1, K+1, F)
    linear: Array  # (K+1, F)
    constant: float


def cost_spectra(correlation: Array, talker: Talker, spec: Spec, size: int) -> CostSpectra:
    """Exact on a grid of `size >= 2 lags - 1` points for responses `U` as long as `correlation` has lags."""
    speech = talker.term(spec, correlation.shape[-1])
    total = correlation + spec.mu * speech.correlation
    return CostSpectra(
        cross_spectra(total, size),
        fft.rfft(total[:, -1] - spec.mu * speech.cross, size),
        float(total[-1, -1, 0] + spec.mu * (speech.constant - 2 * speech.cross[-1, 0])),
    )


def resolve(scene: Scene, spec: Spec, path_taps: int) -> Spec:
    """`spec` with its default betas worked out for this scene and paths of `path_taps` taps."""
    lags = spec.span(path_taps)
    if spec.delay >= lags and spec.mu > 0:
        raise InputError(
            f"delay {spec.delay} is out of the filter's reach: {spec.taps} taps, the latency and the path span "
            f"{lags} samples; lower delay or raise taps"
        )
    return with_betas(spec, scene.lambda_max(lags, spec.normalize) if spec.beta_ff is None else 0.0)


def with_betas(spec: Spec, lambda_max: float) -> Spec:
    beta_ff = lambda_max * _EIGENVALUE_TO_BETA_FF if spec.beta_ff is None else spec.beta_ff
    beta_fb = beta_ff * _BETA_FF_TO_BETA_FB if spec.beta_fb is None else spec.beta_fb
    return dataclasses.replace(spec, beta_ff=beta_ff, beta_fb=beta_fb)


def channel_betas(spec: Spec, channels: int) -> Array:
    """The diagonal of the paper's B, one value a channel, from a resolved `spec`."""
    return np.array([spec.beta_ff] * (channels - 1) + [spec.beta_fb], dtype=np.float64)
