"""A listener who wears the earbuds in a shoebox room, by the image-source method."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, optimize, signal

from ..errors import InputError
from ..support.inputs import Array, as_array, non_negative, positive
from .air import SPEED_OF_SOUND
from .ear import passive_path
from .head import sphere_responses

_ANGLES = np.linspace(0, np.pi, 37)
_HEAD_POSITION = np.array([0.47, 0.52, 0.46])  # of the room's size; off centre, so that echoes do not coincide
_VENT_AZIMUTH = 94.0
_MAX_IMAGES = 5e6


class Listener:
    """A spherical head that faces azimuth 0; azimuths are in degrees, counter-clockwise, so 90 is to the left.

    Args:
        microphones: Azimuths of the outer microphones on the head.
        room: Length, width and height in m.
        t60: Reverberation time in s; 0 for no reflections.
        head_radius: In m.
    """

    def __init__(
        self,
        microphones: Sequence[float] = (90, 100, 270, 260),
        room: Sequence[float] = (7.0, 6.0, 2.7),
        t60: float = 0.37,
        head_radius: float = 0.0875,
        sample_rate: int = 40_000,
    ) -> None:
        self.room = as_array(list(room), "room", ("3",))
        self.t60 = non_negative(t60, "t60")
        if len(self.room) != 3 or self.room.min() <= 0:
            raise InputError(f"room must be a length, width and height above 0 m, got {list(room)}")
        if positive(head_radius, "head_radius") > 0.2:
            raise InputError(f"head_radius is in metres and at most 0.2, got {head_radius}")
        if np.prod(2 * SPEED_OF_SOUND * self.t60 / self.room + 4) > _MAX_IMAGES:
            raise InputError(f"t60 of {t60:g} s is too long to simulate in a room this small")
        self.head_radius = head_radius
        self.sample_rate = sample_rate
        outer = as_array(list(microphones), "microphones", ("microphones",))
        self._points = _direction(np.concatenate([outer, [_VENT_AZIMUTH, -_VENT_AZIMUTH]]))
        self._passive = passive_path(sample_rate)
        self._sphere = sphere_responses(head_radius, _ANGLES, sample_rate)
        self._reflection = self._calibrate() if self.t60 else 0.0

    def responses(self, azimuth: float, distance: float) -> Array:
        """From a source at ear height to the outer microphones, then the left and right inner: `(K + 2, taps)`."""
        offsets, bounces = self._images(azimuth, distance)
        ranges = np.linalg.norm(offsets, axis=-1)
        # Rigid walls would pile up pressure at 0 Hz; real ones scatter, which random signs on late echoes stand for.
        signs = np.random.default_rng(round(azimuth % 360 * 100)).choice([-1.0, 1.0], len(ranges))
        gains = np.where(bounces > 1, signs, 1) * self._reflection**bounces / ranges
        delays = np.rint(ranges / SPEED_OF_SOUND * self.sample_rate).astype(int)
        length = delays.max() + self._sphere.shape[-1] + len(self._passive)
        size = fft.next_fast_len(int(length), real=True)
        sphere = fft.rfft(self._sphere, size)
        spectra = []
        for point in self._points:
            # The sphere's response depends only on the angle to the microphone, so echoes are grouped by that.
            angles = np.rint(np.arccos(np.clip(offsets @ point / ranges, -1, 1)) / _ANGLES[1]).astype(int)
            echoes = np.bincount(angles * size + delays, gains, len(_ANGLES) * size).reshape(-1, size)
            spectra.append((fft.rfft(echoes) * sphere).sum(0))
        heard = np.array(spectra)
        heard[-2:] *= fft.rfft(self._passive, size)
        loudspeaker = signal.butter(2, 50, "highpass", fs=self.sample_rate, output="sos")
        return signal.sosfilt(loudspeaker, fft.irfft(heard, size)[:, :length])

    def _images(self, azimuth: float, distance: float) -> tuple[Array, Array]:
        """Positions `(images, 3)` relative to the head, and each one's number of reflections."""
        head = _HEAD_POSITION * self.room
        source = head + positive(distance, "distance") * _direction(np.array(azimuth))
        if distance <= self.head_radius or (source <= 0).any() or (source >= self.room).any():
            raise InputError(f"a source {distance:g} m away at {azimuth:g} degrees is outside the room or in the head")
        reach = distance + SPEED_OF_SOUND * self.t60
        cells = [np.arange(-count, count + 1) for count in np.ceil(reach / self.room).astype(int) + 1]
        mirrored = np.stack(np.meshgrid(*cells, indexing="ij"), axis=-1).reshape(-1, 3)
        offsets = mirrored * self.room + np.where(mirrored % 2, self.room - source, source) - head
        audible = np.linalg.norm(offsets, axis=-1) <= reach * (1 + 1e-9)
        return offsets[audible], np.abs(mirrored[audible]).sum(-1)

    def _calibrate(self) -> float:
        """The walls' reflection factor that gives `t60`; a shoebox decays more slowly than Eyring's formula says."""
        offsets, bounces = self._images(0.0, max(0.1 * self.room[0], 1.01 * self.head_radius))
        ranges = np.linalg.norm(offsets, axis=-1)
        milliseconds = (ranges / SPEED_OF_SOUND * 1000).astype(int)

        def excess(reflection: float) -> float:
            energy = np.bincount(milliseconds, (bounces > 0) * reflection ** (2 * bounces) / ranges**2)
            return reverberation_time(energy, 1000) - self.t60

        if not bounces.any() or not excess(0.01) < 0 < excess(0.99):
            raise InputError(f"no wall gives this room a t60 of {self.t60:g} s; 0 means no reflections")
        return float(optimize.brentq(excess, 0.01, 0.99, xtol=1e-4))


def reverberation_time(energy: Array, rate: float) -> float:
    """T60 in s from the fall between -5 and -25 dB of the Schroeder integral of `energy`, sampled at `rate`."""
    remaining = np.cumsum(energy[::-1])[::-1]
    return 3 * float(np.sum((remaining < remaining[0] * 10**-0.5) & (remaining > remaining[0] * 10**-2.5))) / rate


def _direction(azimuths: Array) -> Array:
    radians = np.radians(azimuths)
    return np.stack([np.cos(radians), np.sin(radians), np.zeros_like(radians)], axis=-1)
