"""Scattering of a plane wave by a rigid sphere (Rayleigh's series)."""

import numpy as np
from scipy import fft, signal, special

from ..support.inputs import Array
from .air import SPEED_OF_SOUND

_DURATION = 0.006  # s
_LEAD = 0.0015  # s by which the responses are delayed, since the near side hears a wave before the centre would


def sphere_pressure(radius: float, frequencies: Array, angles: Array) -> Array:
    """Pressure on the surface over that at the centre without the sphere: `(angles, frequencies)`.

    `angles` are in radians between the microphone and the direction that the sound comes from.
    """
    size = np.maximum(2 * np.pi * frequencies * radius / SPEED_OF_SOUND, 1e-4)
    orders = np.arange(int(size.max()) + 20)[:, None]
    needed = orders <= size + 20  # higher orders add nothing, and overflow
    order = np.where(needed, orders, 0)
    slope = special.spherical_jn(order, size, True) - 1j * special.spherical_yn(order, size, True)
    modes = needed * (2 * orders + 1) * 1j ** (orders - 1.0) / (size**2 * slope)
    return special.eval_legendre(orders, np.cos(angles)).T @ modes


def sphere_responses(radius: float, angles: Array, sample_rate: int) -> Array:
    """`sphere_pressure` as impulse responses `(angles, taps)`, faded out towards Nyquist."""
    taps = 2 * round(_DURATION * sample_rate / 2)
    frequencies = fft.rfftfreq(taps, 1 / sample_rate)
    fade = signal.windows.tukey(taps + 1, 0.15)[taps // 2 :]
    return fft.irfft(sphere_pressure(radius, frequencies, angles) * fade * np.exp(-2j * np.pi * frequencies * _LEAD))
