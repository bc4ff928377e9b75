"""Plain-word warnings about data on which no filter can work well."""

import numpy as np
from scipy import fft

from ..ears import Ears, Paths
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import Array
from .path_checks import check_leakage, check_paths, onsets
from .wiring import DEAD_BELOW, check_channel_order, check_primary_level, middle_lag

_CLIPPED_SHARE = 5e-4
_FEWEST_SPANS = 5
_WEAKEST_PATH = 0.1


def diagnose(scene: Scene, paths: Paths, spec: Spec) -> list[str]:
    """Reasons why a design on this data will disappoint, one sentence each; empty if none is found."""
    ears = scene.ears(paths)
    paths = ears.secondary
    parts = {"speech": scene.speech, "noise": scene.noise} if scene.speech is not None else {"mixture": scene.mixture}
    parts = parts if scene.has_talker else {"noise": scene.noise}
    findings = []
    for name, audio in parts.items():
        if audio is not None:  # primary paths replace the inner microphone's channel
            findings += _dead_or_clipped(name, audio if ears.primary is None else audio[:-1])
    findings += check_paths(paths, scene.sample_rate)
    if ears.primary is not None:
        findings += check_paths(ears.primary, scene.sample_rate, "Primary path", alike=False)
        findings += check_leakage(ears.primary) + check_primary_level(ears.primary / spec.inner_gain, scene.sample_rate)
    elif swapped := check_channel_order(scene.mixture, scene.reference, scene.sample_rate, spec.inner_gain):
        return findings + swapped  # the rest would only repeat it in other words
    return findings + _reir_origin(scene) + _causality(scene, ears, spec) + _length_and_level(scene, paths, spec)


def time_to_ear(paths: Array, spec: Spec) -> int:
    """Samples from an outer microphone to the ear: the latency, and the median path's rise to a quarter of its peak."""
    return spec.latency_ff + int(np.median(onsets(paths)))


def _dead_or_clipped(name: str, audio: Array) -> list[str]:
    findings = []
    powers = audio.var(-1)
    for index, channel in enumerate(audio):
        if powers[index] <= DEAD_BELOW * powers.max():
            findings.append(f"Channel {index} of the {name} is dead: it carries no signal. Check that microphone.")
            continue
        at_limit = (channel == channel.max()) | (channel == channel.min())
        flat = at_limit[1:] & (channel[1:] == channel[:-1])
        if flat.sum() >= 8 or at_limit.sum() >= max(16, _CLIPPED_SHARE * len(channel)):
            findings.append(
                f"Channel {index} of the {name} is clipped: {at_limit.sum()} samples sit at its extremes. "
                "Record it again with less gain."
            )
    return findings


def _reir_origin(scene: Scene) -> list[str]:
    peak = int(np.abs(scene.central_reirs[scene.reference]).argmax())
    if peak == scene.anticausal:
        return []
    return [
        f"The reference microphone's ReIR peaks at tap {peak}, not at lag zero (tap {scene.anticausal}). "
        "Check anticausal and reference."
    ]


def _causality(scene: Scene, ears: Ears, spec: Spec) -> list[str]:
    """Compare the electronic route with the acoustic one, from the reference microphone to the inner one."""
    needed = time_to_ear(ears.secondary, spec)
    findings = []
    available = _acoustic_delay(scene, ears)
    if available is not None and available < 0:
        findings.append(
            f"The talker reaches the inner microphone {-available} samples before the reference one, so any secondary "
            "path is slower than the sound. Check that the inner microphone is the last channel."
        )
    elif available is not None and needed > available:
        findings.append(
            f"The secondary path is slower than the sound: with latency_ff it takes {needed} samples, and the sound "
            f"goes from the outer to the inner microphone in about {available}. "
            "Only low or tonal noise can be cancelled."
        )
    if scene.has_talker and spec.mu > 0 and spec.delay < needed:
        findings.append(
            f"delay is {spec.delay} samples, but the loudspeaker needs {needed} to reach the ear, "
            "so the talker will be distorted. Raise delay."
        )
    return findings


def _length_and_level(scene: Scene, paths: Array, spec: Spec) -> list[str]:
    findings = []
    samples = scene.mixture.shape[-1]
    span = spec.span(paths.shape[-1])
    if samples < _FEWEST_SPANS * span:
        findings.append(
            f"The audio has only {samples} samples, and filter and path together span {span}. "
            "The design will fit this recording and little else. Record for longer."
        )
    peak = np.median(np.abs(fft.rfft(paths)).max(-1)) / spec.inner_gain
    if spec.beta_ff is None and 0 < peak < _WEAKEST_PATH:
        findings.append(
            f"The paths peak at {20 * np.log10(peak):.0f} dB, and the default betas suit paths near 0 dB, "
            "so the filter will do little. If the inner microphone is that much less sensitive than the reference "
            "one, set design.inner_sensitivity; else scale the paths or lower beta_ff."
        )
    return findings


def _acoustic_delay(scene: Scene, ears: Ears) -> int | None:
    """Lag by which half the energy of the talker's response has reached the inner microphone.

    An earpiece is a low-pass, so its first arrival is early and faint; what must be cancelled comes later.
    """
    if ears.primary is not None:
        energy = np.cumsum(np.mean(ears.primary**2, axis=0))
        return int(np.searchsorted(energy, energy[-1] / 2))
    size = fft.next_fast_len(2 * scene.reirs.shape[-1], real=True)
    spectra = fft.rfft(scene.central_reirs[[scene.reference, -1]], size)
    return middle_lag(spectra[0].conj() * spectra[1], size)
