"""Several places as one scene. The paper averages its cost over ears, and this averages it over places too."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from .acoustics.bands import Weighting, a_weighting
from .acoustics.powers import squared
from .errors import InputError
from .scene import Scene, require_alike
from .support.inputs import Array, fit_length

_PAUSE = 0.1  # s between places that are played in turn, in which a filter's response dies away


class Places(Scene):
    """Scenes of one device in several places, accepted wherever a `Scene` is. `draw_places` makes them up.

    Each place is scaled to the same A-weighted level at the reference microphone. A design then minimises their mean
    cost, from their mean correlations and all their ReIRs. `evaluate` scores each place on its own.

    Args:
        scenes: With the same microphones, reference and sample rate. Their lengths may differ.
        kinds: A name for each, such as "street". The report puts places with the same name together.

    Attributes:
        scenes, kinds: As above.
        speech, noise, mixture: Audio that stands for all places: here, the scenes one after another.
    """

    def __init__(self, scenes: Sequence[Scene], kinds: Sequence[str] | None = None) -> None:
        is_list = isinstance(scenes, Sequence) and len(scenes) > 0
        if not is_list or not all(isinstance(each, Scene) and not isinstance(each, Places) for each in scenes):
            raise InputError("scenes must be a list with one Scene for each place")
        if kinds is not None and (isinstance(kinds, str) or len(kinds) != len(scenes)):
            raise InputError(f"kinds must be a list with a name for each of the {len(scenes)} scenes")
        for index, scene in enumerate(scenes):
            require_alike(scenes[0], scene, "the first place", f"place {index}")
            if (scene.speech is None) != (scenes[0].speech is None):
                raise InputError("some places have only a mixture; give speech and noise apart for all, or for none")
        self.scenes = list(scenes)
        self.kinds = [f"place {index}" for index in range(len(scenes))] if kinds is None else list(map(str, kinds))
        powers = np.array([a_weighted_power(each.mixture[each.reference], each.sample_rate) for each in scenes])
        self._gains = np.sqrt(powers.mean() / powers)
        lengths = np.array([each.mixture.shape[-1] for each in scenes])  # a long place must not count for more
        self._stand_on(in_turn(self.scenes, self._gains * np.sqrt(lengths.mean() / lengths)))

    def arguments(self) -> dict[str, Any]:
        return {"scenes": self.scenes, "kinds": self.kinds}

    def periodogram(self, part: str, size: int) -> Array:
        total = np.zeros((self.channels, self.channels, size // 2 + 1), dtype=complex)
        for scene, gain in zip(self.scenes, self._gains, strict=True):
            own = scene.periodogram(part, size)
            if energy := np.einsum("kkf->", own).real:  # a periodogram's own scale depends on the audio's length
                total += own * (gain**2 * np.sum(scene.audio(part) ** 2) / scene.mixture.shape[-1] / energy)
        return total

    def pooled(self) -> Scene:
        return self._pooled

    def to_hear(self) -> Scene:
        scenes = list(self.examples().values())
        return in_turn(scenes, [1.0] * len(scenes))

    def examples(self) -> dict[str, Scene]:
        """The first place of each kind."""
        return {kind: self.scenes[self.kinds.index(kind)] for kind in self.kinds}

    def _stand_on(self, pooled: Scene) -> None:
        """Take the audio and the talker from `pooled`. The statistics are this class's own."""
        self._pooled = pooled
        vars(self).update(vars(pooled), _correlations={}, _eigenvalues={})
        vars(self)["_power"] = float(self._mean_correlation(1, "flat")[self.reference, self.reference, 0])

    def _mean_correlation(self, lags: int, weighting: Weighting) -> Array:
        pairs = zip(self.scenes, self._gains, strict=True)
        return np.mean([gain**2 * scene._mean_correlation(lags, weighting) for scene, gain in pairs], axis=0)


def a_weighted_power(audio: Array, sample_rate: int) -> float:
    """The mean power of `(N,)`."""
    return float(squared(fft.fft(audio) / len(audio)) @ a_weighting(fft.fftfreq(len(audio), 1 / sample_rate)))


def in_turn(scenes: Sequence[Scene], gains: Sequence[float] | Array) -> Scene:
    """One scene that has the audio of all, with pauses between, and the set of all their ReIRs."""
    first = scenes[0]
    pause = round(_PAUSE * first.sample_rate)
    arguments = first.arguments()
    for part in ("speech", "noise", "mixture", "direct"):
        if any(part in each.arguments() for each in scenes):
            clips = [gain * each.audio(part) for each, gain in zip(scenes, gains, strict=True)]
            joined = np.hstack([np.pad(clip, [(0, 0), (0, pause)]) for clip in clips])
            arguments[part] = joined[:-1] if first.outer_only else joined
    if first.has_talker:
        arguments["anticausal"] = max(each.anticausal for each in scenes)
        arguments["reirs"] = _all_reirs(scenes, arguments["anticausal"])
    return Scene.from_arguments(**arguments)


def _all_reirs(scenes: Sequence[Scene], anticausal: int) -> Array:
    """A set in which every place counts alike, with lag zero at the tap `anticausal`."""
    taps = anticausal + max(each.reirs.shape[-1] - each.anticausal for each in scenes)
    sets = [each.reirs.reshape(-1, *each.reirs.shape[-2:]) for each in scenes]
    if len({len(each) for each in sets}) > 1:
        raise InputError("the places' sets of ReIRs differ in size; give each place as many")
    shifts = [anticausal - each.anticausal for each in scenes]
    sets = [
        fit_length(np.pad(own, [(0, 0), (0, 0), (shift, 0)]), taps) for own, shift in zip(sets, shifts, strict=True)
    ]
    return sets[0] if all(np.array_equal(own, sets[0]) for own in sets) else np.concatenate(sets)
