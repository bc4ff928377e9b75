"""The metrics that follow from signal powers, however those powers were obtained."""

from typing import NamedTuple

import numpy as np

from ..acoustics.bands import importance_mean
from ..support.inputs import Array

DEFAULT_METRICS = ("nr", "sd", "snr_gain")
POWER_METRICS = ("nr", "sd", "snr_gain", "amplification")
_FLOOR = 1e-30  # an exact cancellation reads -300 dB


class Powers(NamedTuple):
    """Signal energies at the ear. Leading axes are scenarios."""

    noise: Array  # (...,)
    noise_bands: Array  # (..., bands)
    speech_bands: Array  # (..., bands)
    error_bands: Array  # (..., bands): of the speech less its target; with the control off, of the target alone


def power_metric(name: str, off: Powers, on: Powers) -> Array:
    """One of `POWER_METRICS`, in dB, from the powers with the control off and on."""
    if name == "nr":
        return -decibels(on.noise, off.noise)
    if name == "sd":
        return importance_mean(decibels(on.error_bands, off.error_bands))
    noise_gain = decibels(on.noise_bands, off.noise_bands)
    if name == "amplification":
        return noise_gain.max(-1)
    return importance_mean(decibels(on.speech_bands, off.speech_bands) - noise_gain)


def why_missing(name: str, off: Powers) -> str | None:
    """Why one of `POWER_METRICS` is undefined for a scene, if it is."""
    if name != "sd" and not off.noise > 0:
        return "the noise is silent at the inner microphone"
    if name == "nr":
        return None
    if off.noise_bands.size == 0:
        return "the audio is too short, or its sample rate too low, to resolve the one-third-octave bands"
    if name == "sd":
        return None if off.error_bands.all() else "the speech is silent at the reference microphone"
    if name == "snr_gain" and not off.speech_bands.all():
        return "the speech is silent at the inner microphone"
    return None if off.noise_bands.all() else "the noise is silent in a one-third-octave band"


def allowed_noise(off: Array, outside: Array, alpha: float) -> Array:
    """Band energies of 0 dB overshoot: the louder of the control off, and `alpha` times the reference microphone."""
    return np.maximum(off, alpha**2 * outside)


def why_no_overshoot(allowed: Array) -> str | None:
    if allowed.size == 0:
        return "the audio is too short, or its sample rate too low, to resolve the one-third-octave bands"
    return None if allowed.all() else "the noise is silent in a one-third-octave band"


def decibels(power: Array | float, reference: Array | float) -> Array:
    return 10 * np.log10(np.maximum(power / reference, _FLOOR))
