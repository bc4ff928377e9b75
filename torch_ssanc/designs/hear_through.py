"""Hear-through as a special talker: one who is the reference microphone's own signal, and is all that counts."""

import dataclasses
import math

import numpy as np
from scipy import fft

from ..ears import Ears
from ..measuring.diagnostics import time_to_ear
from ..numerics.correlation import cross_spectra
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import Array

_EXTRA_DELAY = 60e-6  # s beyond the route through the loudspeaker, which lets a filter undo some of that path's phase
_BAND = (80.0, 9000.0)  # Hz; each octave in it counts alike
_BETA = 1e-5  # with no noise term, the cost of silence is about 1
_LEAKAGE_SECONDS = 0.02


def as_talker(scene: Scene, ears: Ears, spec: Spec) -> tuple[Scene, Spec]:
    """The scene and the settings whose speech term is the hear-through's error. Others come back as they are.

    Only the reference microphone is used, so the result does not depend on where the scene's sounds come from.
    """
    if not spec.hear_through:
        return scene, spec
    delay = time_to_ear(ears.secondary, spec) + math.ceil(_EXTRA_DELAY * scene.sample_rate)
    frequencies = np.geomspace(10, scene.sample_rate / 2, 40)
    inside = np.clip(frequencies, *_BAND)
    factors = np.minimum(frequencies / inside, inside / frequencies) ** 2 / inside
    factors *= scene.sample_rate / 2 / np.sum(factors * np.gradient(frequencies))
    settings = dataclasses.replace(
        spec,
        mu=1.0,
        alpha=1.0,
        delay=delay,
        weighting=tuple(zip(frequencies, factors, strict=True)),
        beta_ff=_BETA * spec.inner_gain**2 if spec.beta_ff is None else spec.beta_ff,
    )
    return scene.with_stand_in_talker(_relative_responses(scene)), settings


def _relative_responses(scene: Scene) -> Array:
    """`(K+1, taps)`: a unit tap at the reference microphone, and the scene's leakage of it at the inner one."""
    taps = math.ceil(_LEAKAGE_SECONDS * scene.sample_rate)
    lag_window = np.hanning(2 * taps + 1)[taps:-1]
    spectra = cross_spectra(scene.correlation(taps) * lag_window, 4 * taps)[scene.reference]
    outside = spectra[scene.reference].real
    responses = np.zeros((scene.channels, taps))
    responses[scene.reference, 0] = 1
    responses[-1] = fft.irfft(spectra[-1] / (outside + 1e-9 * outside.max()))[:taps]
    return responses
