"""The microphones' own noise at the ear."""

import numpy as np
from scipy import fft

from ..acoustics.bands import a_weighting
from ..acoustics.powers import return_difference, squared
from ..ears import Ears
from ..filters import Filter
from ..support.inputs import Array
from .formulas import decibels

_HIGHEST = 20_000  # Hz


def hiss(control: Filter, ears: Ears, closed: bool = True) -> Array:
    """`(J,)` in dB: `sum_k |G W_k / C|^2`, averaged over frequency with the A curve, up to 20 kHz.

    That is the A-weighted power at the ear over that of one microphone, if each adds white noise of one level.
    """
    rate = ears.sample_rate or control.sample_rate
    residuals = ears.residuals(control.model(), control.channels - 1)
    size = fft.next_fast_len(max(2 * (control.span(rate) + residuals.shape[-1]), 8192), real=True)
    responses, plant = control.response_on_grid(size, rate), fft.rfft(ears.secondary, size)
    if closed:
        plant /= return_difference(responses, fft.rfft(residuals, size))
    weights = hiss_weights(fft.rfftfreq(size, 1 / rate), np.ones(size // 2 + 1))
    return decibels(squared(plant) @ (weights * squared(responses).sum(0)), 1.0)


def hiss_weights(frequencies: Array, widths: Array) -> Array:
    """They sum to one over cells with these centres in Hz and these widths."""
    weights = np.where(frequencies <= _HIGHEST, a_weighting(frequencies) * widths, 0)
    return weights / weights.sum()
