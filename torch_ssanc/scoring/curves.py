"""Attenuation and the loudspeaker's drive in one-third octaves from 5 Hz on, as data sheets give them."""

from typing import NamedTuple

import numpy as np

from ..acoustics.bands import CURVE_EDGES, band_shares
from ..acoustics.powers import Plants, Spectra, added_power, drive_terms, passive_power, squared
from ..ears import Ears
from ..filters import Filter
from ..filters.adaptive import AdaptiveFilter
from ..filters.postfilter import PostFilter
from ..loop.response import ClosedLoop
from ..places import Places
from ..scene import Scene
from ..support.inputs import Array
from .formulas import decibels
from .playback import play
from .postfiltering import gains_over_time


class Curves(NamedTuple):
    """Levels `(J, bands)` of the scene's noise, in dB."""

    frequencies: Array  # (bands,): their centres in Hz
    passive: Array  # the reference microphone over the ear with the control off
    active: Array  # the ear with the control off, over on
    drive: Array  # the loudspeaker's signal over the reference microphone


class CurveMeter:
    """For a scene whose noise is known apart. Bands in which that noise is silent are left out."""

    def __init__(self, scene: Scene, longest_response: int, inner_gain: float = 1.0) -> None:
        rate = scene.sample_rate
        self._scene = scene
        self._inner_gain = inner_gain
        self._size = 1 << max(rate, 2 * longest_response).bit_length()
        self._noise = Spectra.untargeted(scene.periodogram("faded noise", self._size))
        edges = CURVE_EDGES[rate / 2 >= CURVE_EDGES]
        shares = band_shares(edges, (np.arange(self._size // 2 + 2) - 0.5) * rate / self._size)
        outside = shares @ self._noise.cross[scene.reference, scene.reference].real
        heard = outside > 0
        self._shares = shares[heard].T
        self._outside = outside[heard]
        self._frequencies = np.sqrt(edges[1:] * edges[:-1])[heard]

    def __call__(self, control: Filter, ears: Ears) -> Curves:
        """On ears where the loop is stable. An adaptive filter is taken as it is at the end of the noise.

        A post-filter is taken with each band's gain at its RMS over the scene's mixtures.
        """
        scene = self._scene
        if isinstance(control, PostFilter):
            places = scene.scenes if isinstance(scene, Places) else [scene]
            powers = [np.mean(gains_over_time(control, each.mixture, each.sample_rate) ** 2, -1) for each in places]
            control = control.frozen(np.sqrt(np.mean(powers, 0)))
        loop = ClosedLoop(control, self._size, scene.sample_rate)
        rows = []
        for index in range(len(ears)):  # one at a time stays in cache
            ear = ears[index]
            if isinstance(control, AdaptiveFilter):
                [(_, heard)] = play(control, np.asarray(scene.noise), ear, "closed", scene.reference)
                loop = ClosedLoop(control if heard is None else heard.control, self._size, scene.sample_rate)
            plants = Plants.of(ear, scene.reference, self._size)
            response = loop.on(ear, plants.secondary)
            driven, cross = drive_terms(self._noise, loop.responses, plants)
            off = passive_power(self._noise, plants)
            on = off + added_power(response.plant, driven, cross)
            rows.append(np.vstack([off, on, driven / squared(response.difference)]) @ self._shares)
        off, on, speaker = np.maximum(np.stack(rows, axis=1), 1e-30 * self._outside)
        passive = -decibels(off, self._inner_gain**2 * self._outside)
        return Curves(self._frequencies, passive, -decibels(on, off), decibels(speaker, self._outside))
