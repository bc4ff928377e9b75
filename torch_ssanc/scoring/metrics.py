"""Every metric: what it needs, and how it is measured on one ear."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..acoustics.bands import importance_mean
from ..ears import Ears
from ..filters import Filter
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import Array
from .formulas import allowed_noise, decibels, power_metric, why_missing, why_no_overshoot
from .hiss import hiss
from .pesq_estoi import NotMeasurableError, PerceptualMeter
from .signals import Sound, overshoot_bins, speech_target

# PESQ and ESTOI of the leakage cost as much as those of a path, and do not depend on the filter.
_LEAKAGE_SCORES: WeakKeyDictionary[Scene, dict[tuple[str, int], tuple[PerceptualMeter, float]]] = WeakKeyDictionary()


class Trial(NamedTuple):
    """One filter on one stable ear."""

    control: Filter
    scene: Scene
    spec: Spec
    ear: Ears
    closed: bool  # whether the loop is the true one
    outside: Sound  # at the reference microphone, as the inner one would give it
    off: Sound  # at the inner microphone with the control off
    on: Sound
    loudspeaker: Callable[[], Array]


class Metric(NamedTuple):
    """
    Attributes:
        label: As tables show it.
        measure: Raises `NotMeasurableError` with the reason if it cannot.
        plays: What must be filtered for it: "nothing", the "mixture", the "noise", or "both" speech and noise apart.
        needs_parts: It is missing for a scene that has only the mixture.
        needs_talker, needs_target: It is missing without a talker; or with one, but without alpha and delay.
        per_ear: False if it depends on the filter alone.
        is_peak: Over several places its largest value counts, and not its mean.
    """

    label: str
    measure: Callable[[Trial], Array | float]
    plays: Literal["nothing", "mixture", "noise", "both"]
    needs_parts: bool = True
    needs_talker: bool = False
    needs_target: bool = False
    per_ear: bool = True
    is_peak: bool = False


def _from_powers(name: str, trial: Trial) -> Array:
    if reason := why_missing(name, trial.off.baseline_powers):
        raise NotMeasurableError(reason)
    return power_metric(name, trial.off.baseline_powers, trial.on.powers)


def _perceptual_gain(name: str, trial: Trial) -> float:
    scene = trial.scene
    key = (name, trial.spec.delay)
    known = _LEAKAGE_SCORES.setdefault(scene, {}) if trial.ear.primary is None else {}
    if key not in known:
        target = speech_target(np.asarray(scene.speech), scene.reference, trial.spec)
        meter = PerceptualMeter(name, target, scene.sample_rate)
        known[key] = meter, meter(trial.off.total)
    meter, before = known[key]
    if np.array_equal(trial.on.parts, trial.off.parts):
        return 0.0
    try:
        return meter(trial.on.total) - before
    except NotMeasurableError as error:
        raise NotMeasurableError(f"on some paths, {error}") from error


def _loudspeaker_power(trial: Trial) -> Array:
    leakage = np.sum(trial.off.total**2)
    if leakage == 0:
        raise NotMeasurableError("the leakage is silent")
    return decibels(np.sum(trial.loudspeaker() ** 2), leakage)


def _overshoot(trial: Trial) -> float:
    allowed = allowed_noise(trial.off.noise_bands, trial.outside.noise_bands, trial.scene.passed_gain(trial.spec))
    if reason := why_no_overshoot(allowed):
        raise NotMeasurableError(reason)
    return decibels(trial.on.noise_bands, allowed).max()


def _a_weighted_reduction(before: Sound, after: Sound) -> Array:
    if not before.a_weighted_noise > 0:
        raise NotMeasurableError("the noise is silent")
    return -decibels(after.a_weighted_noise, before.a_weighted_noise)


def _hiss(trial: Trial) -> float:
    return hiss(trial.control, trial.ear, trial.closed, trial.spec.inner_gain)[0]


def _talker_level(trial: Trial) -> Array:
    outside = trial.outside.powers.speech_bands
    if not outside.size or not outside.all():
        raise NotMeasurableError("the speech at the reference microphone is silent, or too short for the bands")
    return importance_mean(decibels(trial.on.powers.speech_bands, outside))


def _mean_band_reduction(trial: Trial) -> float:
    return -_band_levels(trial.on, trial.off, 50, 5000).mean()


def _level_error(trial: Trial) -> float:
    return np.sqrt(np.mean(_band_levels(trial.on, trial.outside, 100, 8000) ** 2))


def _band_levels(sound: Sound, reference: Sound, lowest: float, highest: float) -> Array:
    """In dB, for the one-third octaves with centres from `lowest` to `highest` Hz."""
    edges = overshoot_bins(len(sound.noise), sound.sample_rate) * sound.sample_rate / len(sound.noise)
    kept = (edges[1:] > lowest) & (edges[:-1] < highest)
    if reason := why_no_overshoot(reference.noise_bands[kept]):
        raise NotMeasurableError(reason)
    return decibels(sound.noise_bands[kept], reference.noise_bands[kept])


def _peak_gain(trial: Trial) -> float:
    return trial.control.peak_gains().max()


METRICS = {
    "nr": Metric("NR (dB)", partial(_from_powers, "nr"), "noise"),
    "sd": Metric("SD (dB)", partial(_from_powers, "sd"), "both", needs_talker=True, needs_target=True),
    "snr_gain": Metric("SNR gain (dB)", partial(_from_powers, "snr_gain"), "both", needs_talker=True),
    "pesq": Metric(
        "PESQ improvement", partial(_perceptual_gain, "pesq"), "mixture", needs_talker=True, needs_target=True
    ),
    "estoi": Metric(
        "ESTOI improvement", partial(_perceptual_gain, "estoi"), "mixture", needs_talker=True, needs_target=True
    ),
    "power": Metric("loudspeaker (dB)", _loudspeaker_power, "mixture", needs_parts=False),
    "amplification": Metric("worst band (dB)", partial(_from_powers, "amplification"), "noise", is_peak=True),
    "overshoot": Metric("overshoot (dB)", _overshoot, "noise", needs_target=True, is_peak=True),
    "nr_a": Metric("NR, A-weighted (dB)", lambda trial: _a_weighted_reduction(trial.off, trial.on), "noise"),
    "talker_level": Metric("talker level (dB)", _talker_level, "both", needs_talker=True),
    "nr_bands": Metric("NR, band mean (dB)", _mean_band_reduction, "noise"),
    "isolation_a": Metric(
        "isolation, A-weighted (dB)", lambda trial: _a_weighted_reduction(trial.outside, trial.on), "noise"
    ),
    "hiss": Metric("hiss (dB)", _hiss, "nothing", needs_parts=False),
    "level_error": Metric("level error, RMS (dB)", _level_error, "noise"),
    "gain": Metric("peak gain (dB)", _peak_gain, "nothing", needs_parts=False, per_ear=False),
}


def over_places(name: str, values: Array) -> Array:
    """`(J,)` from a metric's `(J, places)`, leaving out NaN."""
    return np.fmax.reduce(values, axis=-1) if METRICS[name].is_peak else mean_of_known(values)


def mean_of_known(values: Array) -> Array:
    """Over the last axis, without NaN; NaN where all are."""
    counts = np.sum(~np.isnan(values), axis=-1)
    return np.where(counts > 0, np.nansum(values, axis=-1) / np.maximum(counts, 1), np.nan)


def why_unavailable(name: str, scene: Scene, spec: Spec | None) -> str | None:
    """Why this scene cannot give the metric, as far as that is known before any audio is filtered."""
    metric = METRICS[name]
    if metric.needs_parts and scene.noise is None:
        return "it needs speech and noise apart, and the scene has only their mixture"
    if metric.needs_talker and not scene.has_talker:
        return "the scene has no talker"
    if metric.needs_target and scene.has_talker and spec is None:
        return "the filter does not record its speech target; pass spec"
    return None
