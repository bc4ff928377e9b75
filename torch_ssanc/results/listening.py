"""The sound at one ear, to plot and to hear."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..ears import Ears
from ..export.formats import wav_bytes
from ..filters.base import Filter
from ..loop.stability import stability
from ..scene import Scene
from ..scoring.playback import leakage_at, render
from ..scoring.signals import speech_target
from ..spec import Spec
from ..support.inputs import Array

_CLIP_DURATION = 8.0  # s


class Example(NamedTuple):
    path: int
    parts: dict[str, dict[str, Array]]  # as `sound_at_ear` gives them


def sound_at_ear(scene: Scene, spec: Spec, filters: Mapping[str, Filter], ear: Ears) -> dict[str, dict[str, Array]]:
    """For each part of the scene, `(N,)` with the control off and with each filter that is stable on `ear`."""
    parts = {"mixture" if scene.has_talker else "noise": scene.mixture}
    if scene.has_talker and scene.speech is not None and scene.noise is not None:
        parts = {"speech": scene.speech, "noise": scene.noise}
    x = np.stack(list(parts.values()))
    signals = {"control off": leakage_at(x, ear, scene.reference)}
    for name, control in filters.items():
        if stability(control, ear).stable[0]:
            signals[name] = render(control, x, ear, reference=scene.reference)
    heard = {part: {name: each[index] for name, each in signals.items()} for index, part in enumerate(parts)}
    if "speech" in parts:
        heard["speech"]["target"] = speech_target(parts["speech"], scene.reference, spec)
    return heard


def audio_clips(heard: dict[str, dict[str, Array]], sample_rate: int) -> dict[str, bytes]:
    """WAV files of the sum of the parts, under one gain so that loudness can be compared."""
    samples = round(_CLIP_DURATION * sample_rate)
    names = list(heard.values())[-1]  # the speech also has its target, which the noise lacks
    clips = {name: np.sum([part[name][:samples] for part in heard.values()], axis=0) for name in names}
    peak = max(np.abs(clip).max() for clip in clips.values()) or 1.0
    return {name: wav_bytes(0.9 * clip / peak, sample_rate, subtype="PCM_16") for name, clip in clips.items()}
