"""Scoring a filter on audio, path by path."""

from collections.abc import Iterable, Iterator
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft, signal

from ..bands import band_bins, band_sums
from ..control import ControlFilter, filter_arrays, require_match
from ..errors import InputError
from ..inputs import Array, ArrayLike, as_array, as_path, as_paths, fit_length, one_of
from ..loop import LOOPS, inverse_series, loop_polynomials
from ..numerics.winding import zeros_inside
from ..scene import Scene
from ..spec import Spec
from .formulas import DEFAULT_METRICS, METRICS, POWER_METRICS, Powers, decibels, power_metric, why_missing
from .pesq_estoi import PERCEPTUAL_METRICS, NotMeasurableError, PerceptualMeter

ONLY_A_MIXTURE = "it needs speech and noise apart, and the scene has only their mixture"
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
    control: ControlFilter,
    scene: Scene,
    paths: ArrayLike,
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
        paths: `(J, L_g)`: the true secondary paths.
        loop: "closed" is what a wearer hears. "ideal" assumes a perfect leakage estimate, as the paper does.
        metrics: Any of "nr" (noise reduction), "sd" (speech distortion), "snr_gain", "power" (of the loudspeaker
            signal, relative to the leakage) and "amplification" (of noise, in the worst band), all in dB, and
            "pesq" and "estoi", as the change from the leakage.
        spec: Gives `alpha` and `delay` of the speech target. By default the filter's own.
        feedback, feedback_model: Acoustic feedback, as for `stability`.
    """
    require_match(control, scene.channels, scene.sample_rate)
    paths = as_paths(paths)
    scores = Scores(metrics, len(paths))
    meter = _Meter(scene, spec or control.spec, scores)
    inputs = (
        scene.mixture[None] if scene.speech is None or scene.noise is None else np.stack([scene.speech, scene.noise])
    )
    for index, (margin, heard) in enumerate(_play(control, inputs, paths, loop, feedback, feedback_model)):
        scores.stable[index], scores.margin[index] = heard is not None, margin
        if heard is not None:
            meter.score(index, *heard)
    return scores


def render(
    control: ControlFilter,
    x: ArrayLike,
    path: ArrayLike,
    loop: str = "closed",
    *,
    feedback: ArrayLike | None = None,
    feedback_model: ArrayLike | None = None,
) -> Array:
    """What `evaluate` scores: the inner microphone `(..., N)` with the control on, from `(..., K+1, N)` with it off.

    Raises:
        InputError: If the loop is unstable. `simulate` lets you hear that.
    """
    x = as_array(x, "x")
    if x.ndim < 2:
        raise InputError(f"x must have shape (..., microphones, samples), got {x.shape}")
    require_match(control, x.shape[-2], control.sample_rate)
    _, heard = next(_play(control, x, as_path(path)[None], loop, feedback, feedback_model))
    if heard is None:
        raise InputError("the closed loop is unstable on this path")
    return heard[0]


def speech_target(speech: Array, reference: int, spec: Spec) -> Array:
    """`alpha x_ref,s(n - delay)`, as long as the `(K+1, N)` speech."""
    return fit_length(np.pad(spec.alpha * speech[reference], (spec.delay, 0)), speech.shape[-1])


def measure_powers(speech: Array, noise: Array, error: Array, sample_rate: int) -> Powers:
    """The powers of three `(N,)` signals; without bands if N samples cannot resolve them."""
    bins = band_bins(len(noise), sample_rate)
    if len(bins) < 2 or not np.diff(bins).all():
        return Powers(np.sum(noise**2), *np.zeros((3, 0)))
    spectra = fft.rfft(np.stack([noise, speech, error]))
    return Powers(np.sum(noise**2), *band_sums(spectra.real**2 + spectra.imag**2, bins))


def _play(
    control: ControlFilter,
    x: Array,
    paths: Array,
    loop: str,
    feedback: ArrayLike | None,
    feedback_model: ArrayLike | None,
) -> Iterator[tuple[float, tuple[Array, Array] | None]]:
    """Per path: the margin, and the inner microphone and loudspeaker signals `(..., N)` unless the loop is unstable."""
    one_of(loop, "loop", LOOPS)
    drive = _convolve(x, filter_arrays(control)[0]).sum(-2)
    polynomials = loop_polynomials(control, paths, feedback, feedback_model) if loop == "closed" else None
    for index, path in enumerate(paths):
        loudspeaker, margin = drive, 1.0
        if polynomials is not None:
            stable, margin = zeros_inside(polynomials[index])
            if not stable:
                yield margin, None
                continue
            loudspeaker = _convolve(drive, inverse_series(polynomials[index], x.shape[-1]))
        yield margin, (x[..., -1, :] + _convolve(loudspeaker, path), loudspeaker)


def _convolve(x: Array, taps: Array) -> Array:
    taps = taps.reshape((1,) * (x.ndim - taps.ndim) + taps.shape)
    return signal.oaconvolve(x, taps, axes=-1)[..., : x.shape[-1]]


class _Meter:
    """Fills in `scores`, and notes there which metrics this scene cannot give."""

    def __init__(self, scene: Scene, spec: Spec | None, scores: Scores) -> None:
        self.scene, self.scores = scene, scores
        self.perceptual: dict[str, tuple[PerceptualMeter, float]] = {}
        missing = scores.missing
        self.leakage_power = np.sum(scene.mixture[-1] ** 2)
        if "power" in scores and self.leakage_power == 0:
            missing["power"] = "the leakage is silent"
        if scene.speech is None or scene.noise is None:
            missing |= {name: ONLY_A_MIXTURE for name in scores if name != "power"}
            return
        if spec is None:
            reason = "the filter does not record its speech target; pass spec"
            missing |= {name: reason for name in scores if name in ("sd", *PERCEPTUAL_METRICS)}
            spec = Spec()
        self.target = speech_target(scene.speech, scene.reference, spec)
        self.off = measure_powers(scene.speech[-1], scene.noise[-1], self.target, scene.sample_rate)
        for name in self._wanted(POWER_METRICS):
            if reason_missing := why_missing(name, self.off):
                missing[name] = reason_missing
        known = _LEAKAGE_SCORES.setdefault(scene, {})
        for name in self._wanted(PERCEPTUAL_METRICS):
            try:
                if (key := (name, spec.delay)) not in known:
                    meter = PerceptualMeter(name, self.target, scene.sample_rate)
                    known[key] = meter, meter(scene.mixture[-1])
                self.perceptual[name] = known[key]
            except NotMeasurableError as error:
                missing[name] = str(error)

    def score(self, index: int, ear: Array, loudspeaker: Array) -> None:
        """Score one path from `(components, N)` signals."""
        if self._wanted(["power"]):
            self.scores["power"][index] = decibels(np.sum(loudspeaker.sum(0) ** 2), self.leakage_power)
        if names := self._wanted(POWER_METRICS):
            on = measure_powers(ear[0], ear[1], ear[0] - self.target, self.scene.sample_rate)
            for name in names:
                self.scores[name][index] = power_metric(name, self.off, on)
        for name, (meter, before) in self.perceptual.items():
            try:
                self.scores[name][index] = meter(ear.sum(0)) - before
            except NotMeasurableError as error:
                self.scores.missing[name] = f"on some paths, {error}"

    def _wanted(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in self.scores and name not in self.scores.missing]
