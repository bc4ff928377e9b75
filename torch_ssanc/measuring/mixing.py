"""Microphone signals from dry audio and directional impulse responses."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import signal

from ..errors import InputError
from ..numerics.threads import thread_map
from ..support.inputs import Array, ArrayLike, as_array


def mix(
    talker: tuple[ArrayLike, ArrayLike],
    noises: Iterable[tuple[ArrayLike, ArrayLike]],
    snr: float | None = None,
    *,
    inner: Sequence[int] = (-1,),
) -> tuple[Array, Array]:
    """The speech and the noise of a `Scene`, each `(M, N)`, as long as the talker's audio.

    Args:
        talker: Dry audio `(N,)` and its responses `(M, taps)` to the microphones.
        noises: The same for each noise source. Shorter audio is repeated.
        snr: Scale the noise to this SNR in dB. `None` leaves it as it is.
        inner: The microphones over which the SNR is measured.
    """
    speech = _heard(*talker)
    noise = np.zeros_like(speech)
    for part in thread_map(lambda source: _heard(source[0], source[1], speech.shape[-1]), noises):
        if len(part) != len(speech):
            raise InputError(f"the talker has responses to {len(speech)} microphones, but a noise has {len(part)}")
        noise += part
    if snr is not None:
        speech_power, noise_power = (np.sum(part[list(inner)] ** 2) for part in (speech, noise))
        if speech_power == 0 or noise_power == 0:
            raise InputError("the SNR cannot be set: speech or noise is silent at the inner microphone")
        noise *= np.sqrt(speech_power / noise_power) * 10 ** (-snr / 20)
    return speech, noise


def _heard(audio: ArrayLike, responses: ArrayLike, samples: int | None = None) -> Array:
    dry = as_array(audio, "the dry audio", ("samples",))
    dry = np.resize(dry, samples or len(dry))
    taps = as_array(responses, "the responses", ("microphones", "taps"))
    return signal.oaconvolve(dry[None], taps, axes=-1)[:, : len(dry)]
