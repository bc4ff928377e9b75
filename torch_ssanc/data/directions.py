"""Responses from directions around the listener to all microphones: simulated, or measured."""

import functools
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..configuration.keys import SceneConfig, SimulationConfig, Source
from ..errors import InputError
from ..measuring.mixing import mix
from ..measuring.wiring import is_on_other_side
from ..support.inputs import Array, join_rows
from ..support.messages import blamed_on
from ..synthetic.field import angle_between
from ..synthetic.room import Listener
from .journal import fact, guess
from .sources import read_source

_AZIMUTH_TOLERANCE = 10.0
_SPREAD_STEP = 10.0
_SAME_DIRECTION = 2.5  # degrees


class Directions(Protocol):
    def nearest(self, azimuth: float) -> float:
        """The direction that stands in for `azimuth`, in degrees."""

    def responses(self, azimuth: float, distance: float) -> Array:
        """`(microphones, taps)`."""

    def describe(self, azimuth: float) -> str:
        """Where the response for `azimuth` comes from."""

    def circle(self, step: float = 10) -> tuple[Array, Array]:
        """Azimuths `(D,)` all round, and their free-field responses `(D, microphones, taps)`.

        Simulated ones are `step` degrees apart.
        """


class SimulatedDirections:
    def __init__(self, room: SimulationConfig, rate: int) -> None:
        self._listener = functools.partial(Listener, room.microphones, head_radius=room.head_radius, sample_rate=rate)
        with blamed_on("simulation"):
            self._in_room = self._listener(room.room, room.t60)
        self._known: dict[tuple[float, float], Array] = {}

    def nearest(self, azimuth: float) -> float:
        return azimuth

    def responses(self, azimuth: float, distance: float) -> Array:
        if (azimuth, distance) not in self._known:
            self._known[azimuth, distance] = self._in_room.responses(azimuth, distance)
        return self._known[azimuth, distance]

    def describe(self, azimuth: float) -> str:
        return f"{azimuth:g} degrees"

    def circle(self, step: float = 10) -> tuple[Array, Array]:
        """Without the room's echoes, which come from everywhere."""
        azimuths = np.arange(0.0, 360, step)
        listener = self._listener(t60=0)
        return azimuths, join_rows(*(listener.responses(azimuth, 1.0)[None] for azimuth in azimuths))


class MeasuredDirections:
    def __init__(self, scene: SceneConfig, source: Source) -> None:
        found = read_source(source, "scene.responses", scene.sample_rate)
        if found.data.ndim != 3:
            raise InputError(f"scene.responses must be (directions, microphones, taps), got shape {found.data.shape}")
        data = found.data
        if found.azimuths is None and scene.azimuths and len(data) != len(scene.azimuths) == data.shape[1]:
            data = data.swapaxes(0, 1)
            fact(f"scene.responses have their {len(data)} directions on the second axis, as scene.azimuths shows.")
        count = len(data)
        sense = -1 if source.clockwise else 1
        self.files = found.files if data is found.data else found.files[:1] * count
        azimuths = found.azimuths if scene.azimuths is None else sense * np.array(scene.azimuths)
        if azimuths is None:
            azimuths = sense * np.arange(count) * 360 / count % 360
            guess(
                f"scene.responses state no azimuths, so the {count} directions are taken as level, evenly spread and "
                f"{'' if source.clockwise else 'counter-'}clockwise, with the first in front. Give scene.azimuths, "
                "or name their variable with scene.responses.directions. If the file has "
                f"{data.shape[1]} directions and {count} microphones, either key settles that too."
            )
        self.azimuths = azimuths
        if len(self.azimuths) != count:
            raise InputError(f"scene.azimuths has {len(self.azimuths)} entries for {count} directions")
        self.data = data
        self.sample_rate = found.sample_rate

    def nearest(self, azimuth: float) -> float:
        return float(self.azimuths[self._index(azimuth)])

    def responses(self, azimuth: float, distance: float) -> Array:
        if angle_between(self.nearest(azimuth), azimuth) > _AZIMUTH_TOLERANCE:
            raise InputError(f"no response lies within {_AZIMUTH_TOLERANCE:g} degrees of {azimuth:g}; check azimuths")
        return self.data[self._index(azimuth)]

    def describe(self, azimuth: float) -> str:
        index = self._index(azimuth)
        if angle_between(self.azimuths[index], azimuth) >= _SAME_DIRECTION:
            guess(f"No response is from {azimuth:g} degrees, so that from {self.azimuths[index]:.4g} stands in for it.")
        return f"{self.azimuths[index]:.4g} degrees (direction {index}, {self.files[index].name})"

    def circle(self, step: float = 10) -> tuple[Array, Array]:
        azimuths, rows = np.unique(self.azimuths % 360, return_index=True)
        return azimuths[np.isfinite(azimuths)], self.data[rows[np.isfinite(azimuths)]]

    def check_side(self, inner: int, side: str) -> None:
        if is_on_other_side(self.data[:, inner], self.azimuths, side, self.sample_rate):
            other = "left" if side == "right" else "right"
            guess(
                f"The {side} ear's inner microphone (channel {inner}) hears sound from the {other} better "
                f"than from the {side}. Either the azimuths run the other way round (see scene.responses.clockwise), "
                f"or that is the {other} ear (see ear)."
            )

    def _index(self, azimuth: float) -> int:
        return int(np.nan_to_num(angle_between(self.azimuths, azimuth), nan=np.inf).argmin())


def cone(directions: Directions, azimuth: float, spread: float) -> list[float]:
    """The talker's possible directions, up to `spread` degrees to either side. `azimuth` is the middle entry."""
    steps = int(np.ceil(spread / _SPREAD_STEP))
    wanted = azimuth + np.linspace(-spread, spread, 2 * steps + 1)
    if steps and len({directions.nearest(each) for each in wanted}) == 1:
        raise InputError(f"talker.spread of {spread:g} degrees reaches no other measured direction; widen it")
    return wanted.tolist()


@dataclass(frozen=True)
class Surroundings:
    """A rendered scene's talker and directions, for moving the one through the other.

    Attributes:
        voice: `(N,)`: the dry speech.
        noise: `(K+1, N)` on one side of the head. `None` stands for that of the places.
        channels: That side's, among those of the directions.
    """

    directions: Directions
    voice: Array
    noise: Array | None
    azimuth: float
    distance: float
    channels: list[int] | slice

    def on_side(self, channels: list[int]) -> "Surroundings":
        """From those of the whole head."""
        return replace(self, channels=channels, noise=None if self.noise is None else self.noise[channels])

    def speech_at(self, offset: float) -> Array | None:
        """`(K+1, N)` with the talker so many degrees further to the left; `None` if there is no such direction."""
        azimuth = self.directions.nearest(self.azimuth) + offset
        if not angle_between(self.directions.nearest(azimuth), azimuth) < _SAME_DIRECTION:
            return None
        try:
            responses = self.directions.responses(azimuth, self.distance)
        except InputError:  # beyond a wall
            return None
        return mix((self.voice, responses[self.channels]), [])[0]
