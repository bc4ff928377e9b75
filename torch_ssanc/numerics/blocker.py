"""The DC blocker, `(1 - 1/z) / (1 - pole/z)`, as the first section of every cascade. A pole of 0 stands for none."""

import math

import numpy as np

from ..support.inputs import Array
from .sections import padded
from .stages import A1, A2, B0, B1, B2, is_audible

LOWEST_POLE = 0.9  # a lower one shapes the audible band, and is an ordinary section


def blocker_pole(corner: float, sample_rate: int) -> float:
    """For a corner in Hz, of which 0 means no blocker."""
    return math.exp(-2 * math.pi * corner / sample_rate) if corner else 0.0


def blocker_section(pole: float) -> Array:
    return np.array([1.0, -1, 0, 1, -pole, 0])


def blocker_response(pole: float, angles: Array) -> Array:
    """`(F,)` at frequencies in radians a sample."""
    offset = np.expm1(-1j * angles)
    return -offset / (1 - pole - pole * offset) if pole else np.ones(len(angles), complex)


def with_blocker(sos: Array, pole: float) -> Array:
    """`(M, S + 1, 6)` from `(M, S, 6)`. A silent cascade gets no blocker."""
    if not pole:
        return sos
    return padded([np.vstack([blocker_section(pole), each]) if is_audible(each) else each for each in sos], 1)


def split_blocker(sos: Array) -> tuple[Array, float]:
    """The inverse of `with_blocker`, also after the sections were reordered and scaled.

    Cascades `(M, S, 6)` that do not all have the same blocker come back as they are, with the pole 0.
    """
    first_order = (sos[..., B2] == 0) & (sos[..., A2] == 0)
    blocks = first_order & (sos[..., B0] == -sos[..., B1]) & (-sos[..., A1] > LOWEST_POLE) & (-sos[..., A1] < 1)
    audible = np.flatnonzero(is_audible(sos))
    places = blocks.argmax(-1)
    poles = {-float(sos[channel, places[channel], A1]) for channel in audible}
    if len(poles) != 1 or not blocks[audible].any(-1).all():
        return sos, 0.0
    rest = padded([np.array([[0.0, 0, 0, 1, 0, 0]])] * len(sos), sos.shape[1] - 1)
    for channel in audible:
        [rest[channel]] = padded([np.delete(sos[channel], places[channel], axis=0)], 1)
        rest[channel, 0, :3] *= sos[channel, places[channel], B0]
    return rest, poles.pop()
