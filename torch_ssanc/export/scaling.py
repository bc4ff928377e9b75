"""Fitting cascades of biquads into fixed point: order, scale, fraction bits and headroom."""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal

from ..errors import InputError
from ..numerics.sections import PASS_THROUGH, balanced, padded, rounded
from ..numerics.stages import Stages, as_stages, is_audible, is_used
from ..support.inputs import Array
from .words import fixed_point, spare_bits

SIGNAL_BITS = 29  # five products of such a signal and a 32-bit coefficient fit 64 bits
_MOST_FRACTION_BITS = 30
_LARGEST_COEFFICIENT = 16
_TOLERANCE = 1.001  # on a sine's peak, so that 20 dB of gain fits a level of -20 dB after rounding
_LONGEST_RESPONSE = 2**20  # samples


class FixedSections(NamedTuple):
    sos: Array  # (M, S, 6), multiples of 2^-shift
    shift: int
    headroom: int  # bits above full scale that the worst signal at the level needs
    full_headroom: int  # likewise, for the worst signal that a word can hold
    is_stable: bool  # if not, nothing is guaranteed


def compact(sos: Array) -> Array:
    """`(M, S, 6)` with pass-through sections last and no more of them than needed. A silent channel has one section."""
    silence = np.array([[0.0, 0, 0, 1, 0, 0]])
    cascades = [each[is_used(each)] if is_audible(each) else silence for each in sos]
    return padded(cascades, 1)


def sections_used(sos: Array) -> Array:
    """`(M,)`: how many sections of each channel have to run; at least one."""
    return np.maximum(as_stages(sos).last_used(), 1)


def fixed_sections(sos: Array, bits: int, level: float, shift: int | None = None) -> FixedSections:
    """`(M, S, 6)` in words of `bits` bits, such that a sine at `level` dB is within full scale after every section.

    Args:
        shift: The fraction bits, if the format fixes them. By default as many as fit.
    """
    amplitude = 10 ** (level / 20)
    arranged = np.stack([_arranged(cascade, amplitude, bits, shift) for cascade in compact(sos)])
    fitting = _fraction_bits(arranged, bits)
    if fitting < (shift or 1):
        largest = np.abs(arranged).max()
        word = f"{bits} bits" if shift is None else f"{bits - shift}.{shift} fixed point"
        raise InputError(f"a coefficient of {largest:.3g} does not fit {word}, even with the sections rescaled")
    shift = shift or fitting
    written = rounded(arranged, shift)
    stable = [cascade for cascade in written if _partial_cascades(cascade).is_stable()]
    peak = max((_partial_cascades(cascade).peaks().max() for cascade in stable), default=0)
    if peak * amplitude > _TOLERANCE:
        gain = math.ceil(200 * math.log10(peak)) / 10
        raise InputError(
            f"a sine at {level:g} dB of full scale would overflow, since the filter has {gain:g} dB of gain; "
            f"state a level (--level) of at most {-gain:g}"
        )
    worst = max((_worst_gain(cascade) for cascade in stable), default=0)
    return FixedSections(written, shift, spare_bits(worst * amplitude), spare_bits(worst), len(stable) == len(written))


def dead_bands(sos: Array, shift: int) -> Array:
    """`(M, S)`: an output, in last bits, that each section is sure to fall to without input.

    Each sample adds a rounding error of at most `2^-(shift + 1)`, which the poles amplify by at most the sum of the
    magnitudes of their impulse response.
    """
    poles = as_stages(sos).poles()
    room = 1 - np.abs(poles)
    stable = np.all(room > 0, -1)
    # Two bounds on that sum; the second is the tighter one for a resonance.
    inverse = np.maximum(room.prod(-1), room[..., 0] * np.abs(np.sin(np.angle(poles[..., 0]))))
    bound = 2.0 ** -(shift + 1) / np.where(stable, inverse, np.inf)
    return np.minimum(np.ceil(bound), 2**29).astype(np.int64)


def _arranged(cascade: Array, amplitude: float, bits: int, shift: int | None) -> Array:
    """`(S, 6)` in an order and with gains at which a sine of this amplitude overflows no section."""
    if not _partial_cascades(cascade).is_stable():
        return cascade
    # Coefficients that were made for this word keep their bits, if another order and powers of two suffice.
    exact = np.array_equal(rounded(cascade, shift or _fraction_bits(cascade, bits)), cascade)
    even = balanced(cascade)
    for start in [cascade, even] if exact else [even]:
        for ordered in (start, _resonances_last(start)):
            if np.abs(scaled := _within_full_scale(ordered, amplitude)).max() < _LARGEST_COEFFICIENT:
                return scaled
    return _within_full_scale(even, amplitude)


def _resonances_last(cascade: Array) -> Array:
    """Sections that give most gain for the size of their numerator go last, where they can make up for scaling."""
    used = cascade[: sections_used(cascade[None])[0]]
    gains = as_stages(used[:, None]).peaks() / np.maximum(np.abs(used[:, :3]).max(-1), 1e-300)
    return np.vstack([used[np.argsort(gains)], cascade[len(used) :]])


def _within_full_scale(cascade: Array, amplitude: float) -> Array:
    """With powers of two moved to later sections wherever a sine would overflow."""
    halvings = np.array([spare_bits(peak * amplitude / _TOLERANCE) for peak in _partial_cascades(cascade).peaks()])
    halvings[sections_used(cascade[None])[0] - 1 :] = 0
    result = cascade.copy()
    result[:, :3] = np.ldexp(cascade[:, :3], -np.diff(halvings, prepend=0)[:, None])
    return result


def _fraction_bits(sos: Array, bits: int) -> int:
    return min(fixed_point(sos, bits)[1], _MOST_FRACTION_BITS)


def _partial_cascades(cascade: Array) -> Stages:
    """From `(S, 6)`, S channels: the cascade up to and including each section."""
    return as_stages(np.where(np.tri(len(cascade), dtype=bool)[..., None], cascade, PASS_THROUGH))


def _worst_gain(cascade: Array) -> float:
    """The largest ratio of peaks that any signal can have after any section: the sum of `|impulse response|`."""
    length = math.ceil(_partial_cascades(cascade).decay(1e-9))
    if length > _LONGEST_RESPONSE:
        # For order n that sum is at most 2n + 1 times the peak gain, by the Hankel singular values.
        return float(np.max((4 * np.arange(1, len(cascade) + 1) + 1) * _partial_cascades(cascade).peaks()))
    response = signal.unit_impulse(length)
    worst = 0.0
    for section in cascade:
        response = signal.lfilter(section[:3], section[3:], response)
        worst = max(worst, np.abs(response).sum())
    return 1.01 * worst  # for the tail, and for rounding errors
