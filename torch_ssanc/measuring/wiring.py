"""Whether the microphones are where they are taken to be: by when sound gets to each, and how loudly."""

import numpy as np
from scipy import fft, signal

from ..acoustics.bands import a_weighting
from ..acoustics.powers import squared
from ..support.inputs import Array
from .path_checks import onsets

_WINDOW = 0.04  # s
_LONGEST = 10.0  # s of audio that are looked at
_LOUDER = 3.0  # dB, A-weighted, that count if the inner microphone also leads
_FAR_LOUDER = 10.0  # dB that count by themselves; a loose earbud's resonance gives less
_COHERENT = 0.3  # at some frequencies; with less, two channels say nothing about which leads
DEAD_BELOW = 1e-7  # of the loudest channel's power
_HEAD_DELAY = 1e-4  # s by which sound from an ear's own side comes early, at the least
_HEAD_SHADOW = 2.0  # dB by which it is louder


def check_channel_order(audio: Array, reference: int, sample_rate: int, inner_gain: float = 1.0) -> list[str]:
    """At most one sentence, for `(K+1, N)` sound from outside with the inner microphone last."""
    audio = audio[:, : round(_LONGEST * sample_rate)]
    size = round(_WINDOW * sample_rate)
    if audio.shape[-1] < 8 * size or size < 16:
        return []
    frequencies, powers = signal.welch(audio, sample_rate, nperseg=size)
    heard = powers @ a_weighting(frequencies)
    heard[-1] /= inner_gain**2
    alive = np.flatnonzero(heard[:-1] > DEAD_BELOW * heard.max())
    if not heard[-1] > DEAD_BELOW * heard.max():  # a dead channel has a warning of its own
        return []
    louder = {int(channel): 10 * np.log10(heard[-1] / heard[channel]) for channel in alive}
    for channel in sorted(louder, key=lambda each: -louder[each]):
        if louder[channel] > _LOUDER and _lag(audio[channel], audio[-1], size) < 0:
            return [
                f"The inner microphone hears the sound before outer microphone {channel}, and {louder[channel]:.0f} dB "
                "louder, which cannot be. The two are probably swapped: the inner one must be the last channel. A "
                "filter from swapped channels makes the noise louder."
            ]
    if louder.get(reference, 0) > _FAR_LOUDER:
        return [
            f"The inner microphone is {louder[reference]:.0f} dB louder than the reference one, although an earbud "
            "muffles the sound. Check that it is the last channel, and that both were recorded with the same gain; "
            "design.inner_sensitivity allows for another."
        ]
    return []


def check_primary_level(primary: Array, sample_rate: int) -> list[str]:
    """The same for `(J, taps)` from the reference microphone to the inner one."""
    size = max(primary.shape[-1], 512)
    frequencies = fft.rfftfreq(size, 1 / sample_rate)
    band = (frequencies > 500) & (frequencies < 4000)
    if not band.any() or (level := np.median(squared(fft.rfft(primary, size))[:, band])) < 10 ** (_FAR_LOUDER / 10):
        return []
    return [
        f"The primary paths have {10 * np.log10(level):.0f} dB of gain from 0.5 to 4 kHz, although an earbud muffles "
        "the sound. Were they measured from the inner microphone to the outer one, or with unequal gains? "
        "design.inner_sensitivity allows for those."
    ]


def is_on_other_side(responses: Array, azimuths: Array, side: str, sample_rate: int) -> bool:
    """Whether `(directions, taps)` to one ear are louder, and no later, from the other side than from `side`."""
    known = np.isfinite(azimuths) & responses.any(-1)
    toward = np.sin(np.radians(azimuths[known])) * (1 if side == "left" else -1)
    if len(toward) < 2 or toward.max() < 0.4 or toward.min() > -0.4:
        return False
    lead = -np.polyfit(toward, onsets(responses[known]) / sample_rate, 1)[0] / _HEAD_DELAY
    frequencies, powers = signal.periodogram(responses[known], sample_rate, nfft=max(responses.shape[-1], 256))
    treble = (frequencies >= min(1000, frequencies[-2])) & (frequencies < 6000)  # a head casts no shadow in the bass
    level = np.polyfit(toward, np.mean(10 * np.log10(powers[:, treble] + 1e-300), -1), 1)[0] / _HEAD_SHADOW
    return bool(level < -1 and lead < 1)  # some sets have their delays taken out, so those only must not contradict it


def _lag(first: Array, second: Array, size: int) -> int:
    """Samples by which `second` follows: the middle of their whitened correlation's energy; 0 if they are unrelated."""
    _, cross = signal.csd(first, second, 1.0, nperseg=size)
    _, own = signal.welch(np.stack([first, second]), 1.0, nperseg=size)
    coherence = cross / np.sqrt(own.prod(0) + 1e-300)
    coherence[np.abs(coherence) ** 2 < _COHERENT] = 0
    return middle_lag(coherence, size) or 0


def middle_lag(cross: Array, size: int) -> int | None:
    """The lag that halves the energy of a `size`-point cross-spectrum's correlation; `None` if it is silent."""
    energy = np.cumsum(fft.fftshift(fft.irfft(cross, size)) ** 2)
    return int(np.searchsorted(energy, energy[-1] / 2)) - size // 2 if energy[-1] > 0 else None
