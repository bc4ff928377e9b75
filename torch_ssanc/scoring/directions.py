"""How loud a sound from each direction is at the ear."""

import numpy as np
from scipy import fft

from ..acoustics.bands import band_bins, band_sums, importance_mean
from ..acoustics.powers import Plants, squared
from ..ears import Paths, as_ears
from ..errors import InputError
from ..filters.base import Filter, require_match
from ..loop.response import ClosedLoop
from ..loop.stability import stability
from ..support.inputs import Array, ArrayLike, as_array
from .formulas import decibels


def gain_by_direction(control: Filter, responses: ArrayLike, paths: Paths, reference: int = 0) -> Array:
    """`(J, D)`: the level at the ear in dB, over that at the reference microphone; NaN for an unstable ear.

    Bands are averaged by their importance for speech. A perfectly kept talker has `20 log10(alpha)`.
    The filter's own `inner_sensitivity` is allowed for.

    Args:
        control: The filter.
        responses: `(D, K+1, taps)` from each direction to the microphones, at the paths' sample rate.
        paths: `(J, L_g)` true secondary paths, or `Ears`.
        reference: Index of the reference microphone.
    """
    heard = as_array(responses, "responses", ("directions", "microphones", "taps"))
    ears = as_ears(paths)
    rate = ears.sample_rate or control.sample_rate
    require_match(control, heard.shape[1], rate)
    if reference not in range(control.channels - 1):
        raise InputError(f"reference must be an outer microphone, 0 to {control.channels - 2}; got {reference}")
    size = 1 << max(heard.shape[-1], ears.reach, control.span(rate), rate // 8).bit_length()
    bins = band_bins(size, rate)
    x = fft.rfft(heard, size)
    outside = band_sums(squared(x[:, reference]), bins)
    loop = ClosedLoop(control, size, rate)
    outer = (loop.responses[:-1] * x[:, :-1]).sum(1)
    gains = np.full((len(ears), len(x)), np.nan)
    for row in np.flatnonzero(stability(control, ears).stable).tolist():
        plants = Plants.of(ears[row], reference, size)
        leakage = plants.primary * x[:, plants.source]
        inner = leakage + loop.on(ears[row], plants.secondary).plant * (outer + loop.responses[-1] * leakage)
        gains[row] = importance_mean(decibels(band_sums(squared(inner), bins), outside))
    return gains if control.spec is None else gains - control.spec.inner_sensitivity
