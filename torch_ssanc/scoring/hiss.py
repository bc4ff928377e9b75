"""The microphones' own noise at the ear."""

import numpy as np
from scipy import fft

from ..acoustics.bands import a_weighting
from ..acoustics.powers import squared
from ..ears import Ears
from ..filters import Filter
from ..loop.response import ClosedLoop
from ..support.inputs import Array
from .formulas import decibels

_HIGHEST = 20_000  # Hz


def hiss(control: Filter, ears: Ears, closed: bool = True, inner_gain: float = 1.0) -> Array:
    """`(J,)` in dB: `sum_k |G W_k / C|^2`, averaged over frequency with the A curve, up to 20 kHz.

    That is the A-weighted power at the ear over that of one microphone, if each adds white noise of one level.
    """
    rate = ears.sample_rate or control.sample_rate
    path_taps = ears.residuals(control.model(), control.channels - 1).shape[-1]
    size = fft.next_fast_len(max(2 * (control.span(rate) + path_taps), 8192), real=True)
    loop = ClosedLoop(control, size, rate, closed)
    weights = hiss_weights(loop.frequencies, np.ones(size // 2 + 1))
    passed = channel_weights(control.channels, inner_gain) @ squared(loop.responses)
    return decibels(squared(loop.on(ears).plant) @ (weights * passed), 1.0)


def channel_weights(channels: int, inner_gain: float) -> Array:
    """`(K+1,)`: each microphone's own noise power over the inner one's, when all stand for the same sound pressure."""
    return np.append(np.full(channels - 1, inner_gain**-2), 1.0)


def hiss_weights(frequencies: Array, widths: Array) -> Array:
    """They sum to one over cells with these centres in Hz and these widths."""
    weights = np.where(frequencies <= _HIGHEST, a_weighting(frequencies) * widths, 0)
    return weights / weights.sum()
