"""Recognising a frequency response, which must never be taken for taps."""

from typing import NoReturn

import numpy as np

from ...errors import InputError
from ...support.inputs import Array
from .ramps import is_logarithmic, is_ramp, step_and_scatter
from .rates import USUAL_RATES, from_times


class SpectrumFound(InputError):
    """It reaches the user only where a frequency response cannot be used."""


def refuse_spectrum(evidence: str) -> NoReturn:
    raise SpectrumFound(
        f"{evidence}: it holds a frequency response; that needs its frequencies, and cannot stand for audio or ReIRs"
    )


def is_linear_frequency(ramp: Array, others: Array) -> bool:
    """Whether an unnamed even axis `(N,)` is in Hz, judged with the rows `(rows, N)` beside it."""
    step, _ = step_and_scatter(ramp)
    if ramp[0] < 0 or not len(others):
        return False
    if step > 1.001 and 100 <= ramp[-1] <= max(USUAL_RATES):
        is_time = any(from_times(ramp, unit).usual() for unit in (1e-6, 1e-9))
        to_nyquist = any(abs(2 * ramp[-1] - rate) < 1e-4 * rate for rate in USUAL_RATES)
        return not is_time or to_nyquist or bool((looks_like_levels(others) & ~_decays(others)).any())
    # Steps of 1 Hz or less, or kHz, are also those of indices or milliseconds, so only decibels decide.
    return ramp[-1] >= 4 and bool(looks_like_decibels(others).any())


def starts_with_falling_frequencies(rows: Array) -> bool:
    """Whether `(rows, N)` is a sweep from high to low, with decibels right after the frequencies."""
    if len(rows) < 2 or rows[0, 0] < 1000 or not (is_logarithmic(rows[0, ::-1]) or is_ramp(rows[0, ::-1])):
        return False
    return bool(looks_like_decibels(rows[1:2])[0])


def looks_like_levels(rows: Array) -> Array:
    """For `(rows, N)`: whether each keeps one sign and does not die away, as magnitudes and decibels do."""
    sizes = np.abs(rows)
    tail = np.median(sizes[:, rows.shape[-1] // 2 :], axis=-1)
    return (np.abs(np.sign(rows).mean(-1)) > 0.8) & (tail > 0.05 * sizes.max(-1))


def looks_like_decibels(rows: Array) -> Array:
    """For `(rows, N)`: levels of the size of decibels that are neither a converter's counts nor a smooth decay."""
    typical = np.median(np.abs(rows), axis=-1)
    return looks_like_levels(rows) & (typical > 3) & (typical < 200) & (rows % 1 != 0).any(-1) & ~_decays(rows)


def _decays(rows: Array) -> Array:
    return np.diff(np.abs(rows), axis=-1).max(-1) <= 0
