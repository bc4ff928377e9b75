"""Dry sounds for the simulated scene: synthesised speech, babble made from it, and cabin noise."""

import functools
from pathlib import Path

import numpy as np
import soundfile
from scipy import fft

from ..numerics.resampling import resample_audio
from ..support.inputs import Array, one_of

SOUNDS = ("talker", "other-talker", "babble", "cabin")
_BABBLE_CLIPS = ("babble-1", "babble-2")
_ENGINE_HZ = 92.0


def sound(name: str, samples: int, sample_rate: int, rng: np.random.Generator) -> Array:
    """`(samples,)` of one of `SOUNDS`. Babble and cabin noise differ from call to call."""
    one_of(name, "a built-in sound", SOUNDS)
    if name == "cabin":
        return _cabin(samples, sample_rate, rng)
    if name != "babble":
        return np.resize(_clip(name, sample_rate), samples)
    # Played a little faster or slower, a voice has another pitch and other formants.
    voices = [_clip(clip, sample_rate, speed=rng.choice([0.9, 1.0, 1.1, 1.2])) for clip in _BABBLE_CLIPS]
    return np.sum([np.resize(np.roll(voice, rng.integers(len(voice))), samples) for voice in voices], axis=0)


def other_voice(name: str) -> str:
    """For a test: the other built-in talker. Any other name stays."""
    return {"talker": "other-talker", "other-talker": "talker"}.get(name, name)


def rival_voice(sample_rate: int, other: bool) -> Array:
    """One of the babble's two voices on its own, at a speed that the babble does not use."""
    return _clip(_BABBLE_CLIPS[other], sample_rate, speed=1.15 if other else 1.25)


@functools.lru_cache(16)
def _clip(name: str, sample_rate: int, speed: float = 1.0) -> Array:
    audio, rate = soundfile.read(Path(__file__).parent / "speech" / f"{name}.flac")
    return resample_audio(audio / audio.std(), round(rate * speed), sample_rate)


def _cabin(samples: int, sample_rate: int, rng: np.random.Generator) -> Array:
    """Boundary-layer noise, which falls 6 dB an octave from 200 Hz and 12 from 3 kHz, with four engine orders."""
    frequencies = fft.rfftfreq(samples, 1 / sample_rate)
    shape = 1 / np.sqrt((1 + (frequencies / 200) ** 2) * (1 + (frequencies / 3000) ** 2))
    rumble = fft.irfft(fft.rfft(rng.standard_normal(samples)) * shape, samples)
    phase = 2 * np.pi * _ENGINE_HZ * rng.uniform(0.97, 1.03) * np.arange(samples) / sample_rate
    hum = sum(np.sin(order * phase + rng.uniform(0, 2 * np.pi)) / order for order in range(1, 5))
    return rumble / rumble.std() + 0.25 * hum
