"""Which of the design's sounds a test scene holds again."""

from pathlib import Path

import numpy as np
from scipy import fft

from ..configuration.keys import SceneConfig
from ..support.inputs import Array
from .journal import fact

_NAMES = {"speech": "talker", "noise": "noise", "mixture": "mixture"}
_SOME = 0.1
_MOSTLY = 0.3


def reused_sources(design: SceneConfig, test: SceneConfig) -> list[str]:
    """Of two rendered scenes. Cabin noise and babble are drawn anew for another seed."""
    heard = {emitter.audio for emitter in [test.talker, *test.noises]}
    again = [noise.audio for noise in design.noises if noise.audio in heard]
    noise = any(
        isinstance(audio, Path) or "talker" in audio or (design.seed == test.seed and not test.places)
        for audio in again
    )
    if "babble" in again and not noise:
        fact("The test scene's babble is cut anew from the same two clips as the design's.", detail=True)
    reused = {"talker": design.talker.audio in heard - {"none"}, "noise": noise}
    return [name for name, is_reused in reused.items() if is_reused]


def shared_place(design: SceneConfig, test: SceneConfig) -> str:
    """What the place of one rendered scene has in common with that of another: nothing, if the test's are drawn."""
    if test.places is not None:
        return ""
    tested, designed = (
        {azimuth % 360 for noise in each.noises for azimuth in noise.azimuth} for each in (test, design)
    )
    if tested == designed:
        return "room and directions" if test.talker.azimuth == design.talker.azimuth else "room and directions of noise"
    return (
        "room, and some of its directions"
        if tested & designed or test.talker.azimuth == design.talker.azimuth
        else "room"
    )


def shared_by_recordings(reused: list[str]) -> str | None:
    """As `shared_place`, from what `reused_recordings` found; `None` if that tells nothing."""
    return "noise, and so probably its room and directions" if {"noise", "mixture"} & set(reused) else None


def reused_recordings(design: list[dict[str, Array]], test: list[dict[str, Array]]) -> list[str]:
    """By what each place's parts hold, at any gain and offset, whatever the files are called."""
    shares: dict[str, float] = {}
    heard = [audio[0] for parts in test for audio in parts.values()]
    for name, audio in (entry for parts in design for entry in parts.items()):
        shares[_NAMES[name]] = max([shares.get(_NAMES[name], 0), *(_overlap(audio[0], other) for other in heard)])
    for name in (name for name, share in shares.items() if 0 < share < _MOSTLY):
        fact(f"A small part of the design {name} is in the test audio too.")
    return [name for name, share in shares.items() if share >= _MOSTLY]


def _overlap(first: Array, second: Array) -> float:
    """The peak of the whitened correlation, which is about the share of the audio that is the same; 0 if by chance."""
    size = fft.next_fast_len(len(first) + len(second), real=True)
    # Faded, since the hard ends of any two dull signals look alike once whitened.
    spectra = [fft.rfft(np.diff(each) * np.hanning(len(each) - 1) ** 0.25, size) for each in (first, second)]
    cross = spectra[0] * spectra[1].conj()
    peak = np.abs(fft.irfft(cross / (np.abs(cross) + 1e-300), size)).max()
    return float(peak) if peak > max(_SOME, 8 / np.sqrt(min(len(first), len(second)))) else 0.0
