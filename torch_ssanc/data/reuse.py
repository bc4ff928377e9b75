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
    noise = any(isinstance(audio, Path) or "talker" in audio or design.seed == test.seed for audio in again)
    if "babble" in again and not noise:
        fact("The test scene's babble is cut anew from the same two clips as the design's.", detail=True)
    reused = {"talker": design.talker.audio in heard - {"none"}, "noise": noise}
    return [name for name, is_reused in reused.items() if is_reused]


def reused_recordings(design: dict[str, Array], test: dict[str, Array]) -> list[str]:
    """By what they hold, at any gain and offset, whatever the files are called."""
    shares = {
        _NAMES[name]: max(_overlap(audio[0], other[0]) for other in test.values()) for name, audio in design.items()
    }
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
