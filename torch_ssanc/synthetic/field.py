"""Sound in a made-up room, from a device's free-field responses: the direct sound, and echoes from all round."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..numerics.correlation import cross_periodogram
from ..support.inputs import Array

_FIRST_ECHO = 0.004  # s after the direct sound
_TAIL = 0.6  # of T60; by then the echoes have fallen by 36 dB
_ECHO_DIRECTIONS = 24
_SOURCE_DIRECTIVITY = 2.0  # of a voice: the power straight ahead, over the mean of all directions


class Room(NamedTuple):
    volume: float  # m^3
    t60: float  # s

    def echoes(self, distance: float) -> float:
        """The power of a source's echoes over that of its direct sound, so many metres away, by Sabine's theory."""
        critical_distance = 0.057 * math.sqrt(_SOURCE_DIRECTIVITY * self.volume / self.t60)
        return (distance / critical_distance) ** 2


class FreeField:
    """Responses `(D, M, taps)` from `(D,)` azimuths in degrees.

    Attributes:
        shares: `(D,)`: the part of the circle that each direction stands for.
        size: Of the FFT on whose grid the cross-spectra lie. It leaves `spare` lags beyond the responses' own.
    """

    def __init__(self, responses: Array, azimuths: Array, sample_rate: int, spare: int) -> None:
        self.responses = responses
        self.azimuths = azimuths
        self.sample_rate = sample_rate
        self.size = 1 << (2 * (responses.shape[-1] + spare)).bit_length()
        order = np.argsort(azimuths % 360)
        gaps = _gaps(azimuths)
        self.shares = ((gaps + np.roll(gaps, 1)) / 720)[np.argsort(order)]

    def nearest(self, azimuth: float) -> int:
        return int(angle_between(self.azimuths, azimuth).argmin())

    def direct_spectra(self, direction: int) -> Array:
        """`(M, M, F)`: `conj(X_k) X_l` for a white source of unit power."""
        return cross_periodogram(self.responses[direction], self.size)

    @cached_property
    def diffuse_spectra(self) -> Array:
        """The same for unrelated sound from all round: the expected value of `echo_responses`."""
        spectra = fft.rfft(self.responses, self.size) * np.sqrt(self.shares)[:, None, None]
        return np.einsum("dkf,dlf->klf", spectra.conj(), spectra)

    def echo_responses(self, room: Room, rng: np.random.Generator) -> Array:
        """`(M, taps)`: decaying noise from evenly spread directions, with the energy of one direct sound."""
        time = np.arange(round((_FIRST_ECHO + _TAIL * room.t60) * self.sample_rate)) / self.sample_rate
        decay = (time >= _FIRST_ECHO) * 10 ** (-3 * time / room.t60)
        echoes = (
            rng.standard_normal((_ECHO_DIRECTIONS, 1, len(time))) * decay / math.sqrt(_ECHO_DIRECTIONS * decay @ decay)
        )
        around = (np.arange(_ECHO_DIRECTIONS) + rng.uniform()) * 360 / _ECHO_DIRECTIONS
        responses = self.responses[[self.nearest(azimuth) for azimuth in around]]
        length = len(time) + responses.shape[-1] - 1
        size = fft.next_fast_len(length, real=True)
        return fft.irfft((fft.rfft(responses, size) * fft.rfft(echoes, size)).sum(0), size)[:, :length]


def widest_gap(azimuths: Array) -> float:
    """In degrees, between neighbours on the circle."""
    return float(_gaps(azimuths).max())


def _gaps(azimuths: Array) -> Array:
    rising = np.sort(azimuths % 360)
    return np.diff(rising, append=rising[0] + 360)


def angle_between(first: Array | float, second: float) -> Array:
    """In degrees, the short way round."""
    return np.abs((np.asarray(first) - second + 180) % 360 - 180)
