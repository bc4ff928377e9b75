"""Scoring a filter on audio, path by path."""

import functools
from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft, signal

from ..bands import OVERSHOOT_EDGES, band_bins, band_sums
from ..ears import Paths, as_ears
from ..filters import Filter, require_match
from ..inputs import Array, ArrayLike, fit_length, one_of
from ..powers import squared
from ..scene import Scene
from ..spec import Spec
from .formulas import (
    DEFAULT_METRICS,
    METRICS,
    POWER_METRICS,
    TALKER_METRICS,
    Powers,
    allowed_noise,
    decibels,
    power_metric,
    why_missing,
    why_no_overshoot,
)
from .pesq_estoi import PERCEPTUAL_METRICS, NotMeasurableError, PerceptualMeter
from .playback import Heard, play

ONLY_A_MIXTURE = "it needs speech and noise apart, and the scene has only their mixture"
NO_TALKER = "the scene has no talker"
_FADED_SHARE = 0.02
# PESQ and ESTOI of the leakage cost as much as those of a path, and do not depend on the filter.
_LEAKAGE_SCORES: WeakKeyDictionary[Scene, dict[tuple[str, int], tuple[PerceptualMeter, float]]] = WeakKeyDictionary()


class Scores(dict[str, Array]):
    """Metric name to `(J,)` values, NaN where the loop is unstable or the metric could not be computed.

    Attributes:
        stable: `(J,)` booleans; all true for the ideal loop.
        margin: `(J,)`: `min |C|`; one for the ideal loop.
        missing: Metric name to the reason why it could not be computed.
    """

    def __init__(self, metrics: Iterable[str], count: int) -> None:
        names = [metrics] if isinstance(metrics, str) else list(metrics)
        for name in names:
            one_of(name, "a metric", METRICS)
        super().__init__({name: np.full(count, np.nan) for name in names})
        self.stable, self.margin = np.ones(count, dtype=bool), np.ones(count)
        self.missing: dict[str, str] = {}


def evaluate(
    control: Filter,
    scene: Scene,
    paths: Paths,
    loop: str = "closed",
    metrics: Iterable[str] = DEFAULT_METRICS,
    *,
    spec: Spec | None = None,
    feedback: ArrayLike | None = None,
    feedback_model: ArrayLike | None = None,
) -> Scores:
    """Filter the scene through each path and score what reaches the ear.

    Args:
        control: The filter.
        scene: The audio; use other audio than it was designed on.
        paths: `(J, L_g)` true secondary paths at the scene's rate, or `Ears`.
        loop: "closed" is what a wearer hears. "ideal" assumes a perfect leakage estimate, as the paper does.
        metrics: Any of "nr" (noise reduction), "sd" (speech distortion), "snr_gain", "power" (of the loudspeaker
            signal, relative to the leakage), "amplification" (of noise, in the worst band), "overshoot" and "gain"
            (as in `Limits`), all in dB, and "pesq" and "estoi", as the change from the leakage.
        spec: Gives `alpha` and `delay` of the speech target. By default the filter's own.
        feedback, feedback_model: Acoustic feedback, as for `stability`.
    """
    require_match(control, scene.channels, scene.sample_rate)
    ears = scene.ears(as_ears(paths, feedback, feedback_model))
    scores = Scores(metrics, len(ears))
    meter = _Meter(scene, spec or control.spec, scores, shared_leakage=ears.primary is None)
    for index, (margin, heard) in enumerate(play(control, meter.inputs, ears, loop, scene.reference)):
        scores.stable[index], scores.margin[index] = heard is not None, margin
        if heard is not None:
            meter.score(index, heard)
    if "gain" in scores:
        scores["gain"][scores.stable] = control.peak_gains().max()
    return scores


def speech_target(speech: Array, reference: int, spec: Spec) -> Array:
    """`alpha x_ref,s(n - delay)`, as long as the `(K+1, N)` speech."""
    return fit_length(np.pad(spec.alpha * speech[reference], (spec.delay, 0)), speech.shape[-1])


def measure_powers(speech: Array, noise: Array, target: Array, sample_rate: int) -> Powers:
    """Of `(N,)` signals and the target's `band_spectrum`; without bands if N samples cannot resolve them."""
    bins = band_bins(len(noise), sample_rate)
    if len(bins) < 2 or not np.diff(bins).all():
        return Powers(np.sum(noise**2), *np.zeros((3, 0)))
    heard = band_spectrum(speech, sample_rate)
    spectra = band_spectrum(noise, sample_rate), heard, heard - target
    return Powers(np.sum(noise**2), *(band_sums(squared(part), bins) for part in spectra))


def passive_powers(speech: Array, noise: Array, target: Array, sample_rate: int) -> Powers:
    """`measure_powers` with the control off, where the error's place is taken by the target."""
    powers = measure_powers(speech, noise, target, sample_rate)
    bands = (
        band_sums(squared(target), band_bins(len(noise), sample_rate))
        if powers.error_bands.size
        else powers.error_bands
    )
    return powers._replace(error_bands=bands)


def band_spectrum(signal: Array, sample_rate: int) -> Array:
    """The FFT of `(N,)`, up to the end of the last band."""
    top = band_bins(len(signal), sample_rate).max(initial=0)
    return fft.rfft(signal)[:top] if signal.any() else np.zeros(top)


def faded(noise: Array) -> Array:
    """With soft ends. Cut off hard, loud bass would spill into the quiet bands in which overshoot is found."""
    return noise * _fade(noise.shape[-1])


@functools.lru_cache(2)
def _fade(samples: int) -> Array:
    return signal.windows.tukey(samples, _FADED_SHARE)


def overshoot_bins(samples: int, sample_rate: int) -> Array:
    """As `band_bins`, for those bands of the overshoot that so many samples resolve."""
    return np.unique(band_bins(samples, sample_rate, OVERSHOOT_EDGES))


def overshoot_bands(noise: Array, sample_rate: int) -> Array:
    """Energies `(..., bands)` of `(..., N)` noise."""
    return band_sums(squared(fft.rfft(faded(noise))), overshoot_bins(noise.shape[-1], sample_rate))


class _Meter:
    """Fills in `scores`, and notes there which metrics this scene cannot give.

    Attributes:
        inputs: `(parts, K+1, N)` to play: speech then noise, the noise alone, or the mixture.
    """

    def __init__(self, scene: Scene, spec: Spec | None, scores: Scores, shared_leakage: bool) -> None:
        self.scene, self.scores, self.shared_leakage = scene, scores, shared_leakage
        self.spec, self.known, missing = spec or Spec(), False, scores.missing
        self.perceptual: dict[str, tuple[PerceptualMeter, float]] = {}
        self.inputs = scene.mixture[None]
        if scene.speech is None or scene.noise is None:
            missing |= {name: ONLY_A_MIXTURE for name in scores if name not in ("power", "gain")}
            return
        if not scene.has_talker:
            missing |= {name: NO_TALKER for name in scores if name in TALKER_METRICS}
        elif spec is None:
            reason = "the filter does not record its speech target; pass spec"
            missing |= {name: reason for name in scores if name in ("sd", "overshoot", *PERCEPTUAL_METRICS)}
        self.with_speech = scene.has_talker and bool(self._wanted([*TALKER_METRICS, "power"]))
        if not self._wanted([*POWER_METRICS, "overshoot"]):
            self.inputs = scene.mixture[None]
        else:
            self.inputs = np.stack([scene.speech, scene.noise]) if self.with_speech else scene.noise[None]
        self.target = speech_target(scene.speech, scene.reference, self.spec)
        if self._wanted(POWER_METRICS):
            self.target_spectrum = band_spectrum(self.target, scene.sample_rate)
        if self._wanted(["overshoot"]):
            self.outside = overshoot_bands(scene.noise[scene.reference], scene.sample_rate)

    def score(self, index: int, heard: Heard) -> None:
        """Score one ear from `(parts, N)` signals."""
        if not (self.known and self.shared_leakage):
            self._measure_leakage(heard.leakage)
        if self._wanted(["power"]):
            self.scores["power"][index] = decibels(np.sum(heard.loudspeaker() ** 2), self.leakage_power)
        if names := self._wanted(POWER_METRICS):
            on = measure_powers(
                self._speech(heard.inner), heard.inner[-1], self.target_spectrum, self.scene.sample_rate
            )
            for name in names:
                self.scores[name][index] = power_metric(name, self.off, on)
        if self._wanted(["overshoot"]):
            on_bands = overshoot_bands(heard.inner[-1], self.scene.sample_rate)
            self.scores["overshoot"][index] = decibels(on_bands, self.allowed).max()
        acts = bool(self.perceptual) and not np.array_equal(heard.inner, heard.leakage)
        for name, (meter, before) in self.perceptual.items():
            try:
                self.scores[name][index] = meter(heard.inner.sum(0)) - before if acts else 0.0
            except NotMeasurableError as error:
                self.scores.missing[name] = f"on some paths, {error}"

    def _measure_leakage(self, leakage: Array) -> None:
        scene, missing, self.known = self.scene, self.scores.missing, True
        self.leakage_power = np.sum(leakage.sum(0) ** 2)
        if "power" in self.scores and self.leakage_power == 0:
            missing["power"] = "the leakage is silent"
        if names := self._wanted(POWER_METRICS):
            self.off = passive_powers(self._speech(leakage), leakage[-1], self.target_spectrum, scene.sample_rate)
            missing |= {name: reason for name in names if (reason := why_missing(name, self.off))}
        if self._wanted(["overshoot"]):
            off = overshoot_bands(leakage[-1], scene.sample_rate)
            self.allowed = allowed_noise(off, self.outside, self.spec.alpha * scene.has_talker)
            missing |= {"overshoot": reason} if (reason := why_no_overshoot(self.allowed)) else {}
        known = _LEAKAGE_SCORES.setdefault(scene, {}) if self.shared_leakage else {}
        for name in self._wanted(PERCEPTUAL_METRICS):
            try:
                if (key := (name, self.spec.delay)) not in known:
                    meter = PerceptualMeter(name, self.target, scene.sample_rate)
                    known[key] = meter, meter(leakage.sum(0))
                self.perceptual[name] = known[key]
            except NotMeasurableError as error:
                missing[name] = str(error)

    def _speech(self, parts: Array) -> Array:
        return parts[0] if self.with_speech else np.zeros(parts.shape[-1])

    def _wanted(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in self.scores and name not in self.scores.missing]
