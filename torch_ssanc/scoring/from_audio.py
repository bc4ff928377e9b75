"""Scoring a filter on audio, path by path."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..ears import Paths, as_ears
from ..filters.adaptive import AdaptiveFilter
from ..filters.base import Filter, require_match
from ..filters.postfilter import PostFilter
from ..places import Places
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import Array, ArrayLike, one_of
from .adapting import SETTLING
from .formulas import DEFAULT_METRICS
from .metrics import METRICS, Trial, over_places, why_unavailable
from .pesq_estoi import PERCEPTUAL_METRICS, NotMeasurableError
from .playback import play
from .signals import Sound, band_spectrum, speech_target


class Scores(dict[str, Array]):
    """Metric name to `(J,)` values, NaN where the loop is unstable or the metric could not be computed.

    Attributes:
        stable: `(J,)` booleans; all true for the ideal loop.
        margin: `(J,)`: `min |C|`; one for the ideal loop.
        missing: Metric name to the reason why it could not be computed.
        by_place: For `Places`, metric name to `(J, places)` values; else empty.
    """

    def __init__(self, metrics: Iterable[str], count: int) -> None:
        names = [metrics] if isinstance(metrics, str) else list(metrics)
        for name in names:
            one_of(name, "a metric", METRICS)
        super().__init__({name: np.full(count, np.nan) for name in names})
        self.stable = np.ones(count, dtype=bool)
        self.margin = np.ones(count)
        self.missing: dict[str, str] = {}
        self.by_place: dict[str, Array] = {}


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
        control: The filter. An `AdaptiveFilter` adapts on each ear from its own weights, and is scored after 2 s.
            A `PostFilter` runs on the mixture, and again with the noise's sign reversed, to tell the two apart.
        scene: The audio; use other audio than it was designed on. Over `Places` a score is the mean, but "overshoot"
            and "amplification" are the largest.
        paths: `(J, L_g)` true secondary paths at the scene's rate, or `Ears`.
        loop: "closed" is what a wearer hears. "ideal" assumes a perfect leakage estimate, as the paper does.
        metrics: Any of "nr" (noise reduction), "sd" (speech distortion), "snr_gain", "power" (of the loudspeaker
            signal, relative to the leakage), "amplification" (of noise, in the worst band), "overshoot", "hiss" and
            "gain" (as in `Limits`), "nr_a" (A-weighted), "nr_bands" (the mean over the one-third octaves from 50 Hz to
            5 kHz) and "isolation_a" (A-weighted, against the reference microphone), "level_error" (RMS over the
            one-third octaves from 100 Hz to 8 kHz, against that microphone), "talker_level" (the talker at the ear
            against that microphone, with bands weighted by importance), all in dB; and "pesq" and "estoi", as the
            change from the leakage.
        spec: Gives `alpha` and `delay` of the speech target, and `inner_sensitivity`. By default the filter's own.
        feedback, feedback_model: Acoustic feedback, as for `stability`.
    """
    require_match(control, scene.channels, scene.sample_rate)
    ears = scene.ears(as_ears(paths, feedback, feedback_model))
    scores = Scores(metrics, len(ears))
    if isinstance(scene, Places):
        each = [evaluate(control, place, ears, loop, list(scores), spec=spec) for place in scene.scenes]
        scores.stable = each[0].stable
        scores.margin = each[0].margin
        scores.missing = {name: reason for own in each for name, reason in own.missing.items()}
        scores.by_place = {name: np.column_stack([own[name] for own in each]) for name in scores}
        scores.update({name: over_places(name, values) for name, values in scores.by_place.items()})
        return scores
    spec = spec or control.spec
    rate = scene.sample_rate
    scores.missing = {name: reason for name in scores if (reason := why_unavailable(name, scene, spec))}
    names = [name for name in scores if name not in scores.missing]
    spec = spec or Spec()
    inputs = _inputs(scene, names, isinstance(control, PostFilter))
    adapts = isinstance(control, AdaptiveFilter)
    scored = slice(min(round(SETTLING * rate), inputs.shape[-1] // 2) if adapts else 0, None)
    target = band_spectrum(speech_target(inputs[0], scene.reference, spec)[scored], rate) if len(inputs) > 1 else 0.0
    outside = Sound(spec.inner_gain * inputs[:, scene.reference, scored], rate)
    off = None
    if adapts:
        scores.missing |= {
            name: "it is not scored while a filter adapts" for name in names if name in PERCEPTUAL_METRICS
        }
        names = [name for name in names if name not in scores.missing]
    for index, (margin, heard) in enumerate(play(control, inputs, ears, loop, scene.reference)):
        scores.stable[index] = heard is not None
        scores.margin[index] = margin
        if heard is None:
            continue
        if off is None or ears.primary is not None:  # otherwise all ears share their leakage
            off = Sound(heard.leakage[:, scored], rate, target)
        trial = Trial(
            heard.control,
            scene,
            spec,
            ears[index],
            closed=loop == "closed",
            outside=outside,
            off=off,
            on=Sound(heard.inner[:, scored], rate, target),
            loudspeaker=partial(_part_of, heard.loudspeaker, scored),
        )
        _measure(trial, names, scores, index, first=index if adapts else int(np.argmax(scores.stable)))
    return scores


def _part_of(signal: Callable[[], Array], samples: slice) -> Array:
    return signal()[samples]


def _inputs(scene: Scene, metrics: list[str], hears_all: bool) -> Array:
    """`(parts, K+1, N)`: as little audio as gives these metrics. A filter that `hears_all` needs the talker too."""
    wanted = {METRICS[name].plays for name in metrics}
    if hears_all and "noise" in wanted:
        wanted.add("both")
    if scene.speech is None or scene.noise is None or not wanted & {"noise", "both"}:
        return scene.mixture[None]
    if scene.direct is not None and "sd" in metrics:
        return np.stack([scene.direct, scene.speech - scene.direct, scene.noise])
    if scene.has_talker and wanted & {"mixture", "both"}:
        return np.stack([scene.speech, scene.noise])
    return scene.noise[None]


def _measure(trial: Trial, names: list[str], scores: Scores, index: int, first: int) -> None:
    """A metric of the filter alone is copied from the ear `first`."""
    for name in names:
        metric = METRICS[name]
        try:
            scores[name][index] = metric.measure(trial) if metric.per_ear or index == first else scores[name][first]
        except NotMeasurableError as error:
            scores.missing[name] = str(error)
