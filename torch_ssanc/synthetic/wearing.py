"""Two things that a wearer meets and a scene leaves out: wind on the microphones, and their own voice."""

import numpy as np
from scipy import signal

from ..support.inputs import Array

_GUSTS_PER_SECOND = 1.5
_GUST_SPREAD = 3.0  # dB


def wind(
    microphones: int, samples: int, sample_rate: int, rng: np.random.Generator, corner: float = 200.0, order: int = 2
) -> Array:
    """`(microphones, samples)` with an RMS of 1: rumble below `corner` Hz. The microphones share only its gusts."""
    low_pass = signal.butter(order, corner, fs=sample_rate, output="sos")
    rumble = signal.sosfilt(low_pass, rng.standard_normal((microphones, samples)))
    gusts = np.arange(samples) / sample_rate * _GUSTS_PER_SECOND
    levels = _GUST_SPREAD * rng.standard_normal(int(gusts[-1]) + 2)
    rumble *= 10 ** (np.interp(gusts, np.arange(len(levels)), levels) / 20)
    return np.asarray(rumble / np.sqrt(np.mean(rumble**2)))


def through_bone(voice: Array, sample_rate: int, gain: float = 20.0, corner: float = 400.0, order: int = 2) -> Array:
    """What a voice that is heard so outside adds in its speaker's closed ear: `gain` dB more, below `corner` Hz."""
    low_pass = signal.butter(order, corner, fs=sample_rate, output="sos")
    return np.asarray(10 ** (gain / 20) * signal.sosfilt(low_pass, voice))
