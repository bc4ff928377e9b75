"""What the feedback loop takes off the wearer's own voice, which reaches a closed ear through bone and booms there."""

import numpy as np

from ..ears import Ears
from ..filters import Filter
from ..loop.response import ClosedLoop
from ..support.inputs import Array

_BAND = (112.0, 562.0)  # Hz: the one-third octaves from 125 to 500 Hz


def voice_shares(frequencies: Array) -> Array:
    """`(F,)` weights for a mean over that band in which each octave counts alike, on a rising grid in Hz."""
    inside = (frequencies > _BAND[0]) & (frequencies < _BAND[1])
    shares = inside * np.gradient(frequencies) / np.maximum(frequencies, 1)
    return shares / max(shares.sum(), 1e-300)


def own_voice_reduction(control: Filter, ears: Ears) -> Array:
    """`(J,)` in dB, as a mean of decibels over the band, for sound that only the inner microphone hears."""
    rate = ears.sample_rate or control.sample_rate
    path_taps = ears.residuals(control.model(), control.channels - 1).shape[-1]
    loop = ClosedLoop(control, 1 << max(rate, 2 * path_taps, 2 * control.span(rate)).bit_length(), rate)
    left = 1 + loop.on(ears).plant * loop.responses[-1]
    return -20 * np.log10(np.maximum(np.abs(left), 1e-15)) @ voice_shares(loop.frequencies)
