"""What the filters are worth: against the baselines, by frequency and by direction, on a chip and with music."""

import textwrap
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes

from ..errors import InputError
from ..results.measuring import depends_on_place
from ..results.outcome import Outcome, findings_of
from ..results.tables import LABELS, title_of
from ..results.verdict import fairest_curves
from ..scoring.curves import Curves
from ..support.inputs import Array, one_of
from .drawing import COLOURS, finished, frequency_axis, prepared

Part = TypeVar("Part")

_MARKERS = {"analytic": "^", "stabilized": "D", "refined": "o", "off": "X", "plain": "s", "reference_only": "v"}
_CURVES = "the noise apart from the talker, and a stable ear"
_DIRECTIONS = "a scene that is rendered from directions, and evaluate.baselines"


def attenuation(result: Outcome, ax: Axes | None = None, *, against: str = "off", name: str | None = None) -> Axes:
    """In one-third octaves on each ear of the verdict, `against` the control "off" or the sound "outside"."""
    one_of(against, "against", ("off", "outside"))
    curves = _curves(result, name)
    ax = prepared(ax)
    if against == "off":
        _ears_and_mean(ax, curves.frequencies, curves.active, "active", "refined")
    else:
        _ears_and_mean(ax, curves.frequencies, curves.passive, "passive", "target")
        _ears_and_mean(ax, curves.frequencies, curves.passive + curves.active, "total", "plain")
        if gain := findings_of(result).basis.passed_gain:
            ax.axhline(-20 * np.log10(gain), color="k", linestyle="--", linewidth=1, label="as loud as the talker")
    title = "Against the control off" if against == "off" else "Against outside"
    return finished(ax, title=title, ylabel="Attenuation (dB)")


def drive(result: Outcome, ax: Axes | None = None, *, name: str | None = None) -> Axes:
    """The loudspeaker's signal over the reference microphone's, in one-third octaves."""
    curves = _curves(result, name)
    ax = prepared(ax)
    _ears_and_mean(ax, curves.frequencies, curves.drive, "drive", "analytic")
    bottom = max(ax.get_ylim()[0], -50)
    return finished(ax, title="Loudspeaker over outer microphone", ylabel="Drive (dB)", ylim=(bottom, None))


def mean_attenuation(result: Outcome, ax: Axes | None = None) -> Axes:
    """A line for each design, against the control off; or for each mode or side, against the sound outside."""
    if result.parts:
        curves = {name: fairest_curves(findings_of(part)) for name, part in result.parts.items()}
    else:
        curves = {title_of(name): scores.curves for name, scores in result.scores.items()}
    drawn = _needed({name: own for name, own in curves.items() if own} or None, _CURVES)
    ax = prepared(ax)
    for name, own in drawn.items():
        levels = own.active + own.passive if result.parts else own.active
        ax.plot(own.frequencies, levels.mean(0), color=None if result.parts else COLOURS[name], label=name)
        frequency_axis(ax, own.frequencies)
    ax.axhline(0, color="k", linewidth=0.6)
    return finished(ax, ylabel=f"{'Total' if result.parts else 'Active'} attenuation (dB)")


def tradeoff(result: Outcome, ax: Axes | None = None) -> Axes:
    """NR against SD: a large mark for the mean of each design and baseline, and a small one for each ear."""
    found = findings_of(result)
    _needed(
        found.scores[found.final].shown.spread("sd"), "the talker apart from the noise, a stable ear, and the metric sd"
    )
    ax = prepared(ax)
    for index, (name, scores) in enumerate((found.scores | found.baselines).items()):
        if (sd := scores.shown.spread("sd")) and (nr := scores.shown.spread("nr")):
            ax.plot(scores.shown["sd"], scores.shown["nr"], ".", color=COLOURS[name], alpha=0.4, markersize=5)
            look: dict[str, Any] = {
                "color": COLOURS[name],
                "markeredgecolor": "w",
                "label": title_of(name),
                "zorder": 3,
            }
            ax.plot(sd.mean, nr.mean, _MARKERS.get(name, "P"), markersize=14 - 2 * min(index, 2), **look)
    ax.axhline(0, color="k", linewidth=0.6)
    xlabel = "Speech distortion (dB); further left keeps the talker better"
    return finished(ax, xlabel=xlabel, ylabel="Noise reduction (dB)")


def places(result: Outcome, ax: Axes | None = None, *, metric: str = "snr_gain") -> Axes:
    """A dot for each design in each of the test's places, by their kind."""
    found = findings_of(result)
    _needed(found.basis.places or None, "scene.places or test_scene.places")
    one_of(metric, "metric", [name for name in found.scores[found.final] if depends_on_place(name)])
    kinds = list(dict.fromkeys(found.basis.places))
    columns = np.array([kinds.index(kind) for kind in found.basis.places])
    ax = prepared(ax)
    for index, (name, scores) in enumerate(result.scores.items()):
        beside = 0.12 * (index - (len(result.scores) - 1) / 2)
        ax.plot(columns + beside, scores.by_place(metric), "o", color=COLOURS[name], markersize=5, label=name)
    ax.axhline(0, color="k", linewidth=0.6)
    labels = [textwrap.fill(kind, 12) for kind in kinds]
    ax.set_xticks(range(len(kinds)), labels, parse_math=False, rotation=0 if len(kinds) <= 4 else 90)
    return finished(ax, ylabel=LABELS[metric], xlim=(-0.5, len(kinds) - 0.5))


def directions(result: Outcome, ax: Axes | None = None) -> Axes:
    """How loud a sound from each direction is at the ear. The dotted line is the talker."""
    found = _needed(findings_of(result).directions, _DIRECTIONS)
    azimuths = (found.azimuths + 180) % 360 - 180
    order = np.argsort(azimuths)
    ax = prepared(ax)
    for name, gain in found.gain.items():
        ax.plot(azimuths[order], gain[order], color=COLOURS[name], label=title_of(name))
    if found.offsets:
        ax.axvline((found.talker + 180) % 360 - 180, color="k", linestyle=":", linewidth=1)
    xlabel = "Azimuth (degrees; positive is to the left)"
    return finished(ax, xlabel=xlabel, ylabel="Gain to the ear (dB)", xticks=range(-180, 181, 60))


def off_axis(result: Outcome, ax: Axes | None = None) -> Axes:
    """The speech distortion as the head turns away from the talker."""
    found = _needed(findings_of(result).directions, _DIRECTIONS)
    _needed(found.offsets or None, "a talker")
    ax = prepared(ax)
    for name, scores in found.off_axis.items():
        ax.plot(found.offsets, scores["sd"], ".-", color=COLOURS[name], label=title_of(name))
    return finished(ax, xlabel="Talker off axis (degrees)", ylabel=LABELS["sd"])


def sizes(result: Outcome, ax: Axes | None = None, *, metric: str = "nr") -> Axes:
    """The mean "nr", "sd" or "snr_gain" against the number of biquads, for the sizes of `chip.compare`."""
    one_of(metric, "metric", ("nr", "sd", "snr_gain"))
    found = findings_of(result)
    scored = [size for size in _needed(found.chip, "chip.biquads").sizes if getattr(size, metric)]
    counts = [sum(size.biquads) for size in scored]
    ax = prepared(ax)
    ax.plot(counts, [getattr(size, metric).mean for size in scored], "o-", color=COLOURS["biquads"], label="biquads")
    if found.compared and (refined := found.scores["refined"].shown.spread(metric)):
        ax.axhline(refined.mean, color=COLOURS["refined"], linestyle="--", label="refined")
    low, high = ax.get_ylim()
    at_least_two_db = min(low, (low + high) / 2 - 1), max(high, (low + high) / 2 + 1)
    return finished(ax, xlabel="Biquads in all", ylabel=LABELS[metric], xticks=counts, ylim=at_least_two_db)


def adaptation(result: Outcome, ax: Axes | None = None) -> Axes:
    """Each ear's A-weighted NR with the fixed biquads, and after adapting to the seal."""
    before, after, _ = _needed(findings_of(result).adaptation, "chip.shapes")
    order = np.argsort(before)
    ax = prepared(ax)
    ax.vlines(np.arange(len(order)), before[order], after[order], color="#BBBBBB")
    ax.plot(before[order], "o", color=COLOURS["biquads"], label="biquads")
    ax.plot(after[order], "o", color=COLOURS["adaptive"], label="adaptive")
    return finished(ax, xlabel="Ears, from the worst to the best", xticks=[], ylabel="A-weighted attenuation (dB)")


def seal_change(result: Outcome, ax: Axes | None = None) -> Axes:
    """The attenuation over time, while the earbud works loose (shaded) and is pushed back."""
    course = _needed(_needed(findings_of(result).adaptation, "chip.shapes").course, "two stable ears")
    ax = prepared(ax)
    ax.axvspan(course.loose[0], course.loose[1], color="#EEEEEE")
    for name, levels in course.levels.items():
        ax.plot(course.times, levels, color=COLOURS[name], label=name)
    return finished(ax, xlabel="Time (s)", ylabel="A-weighted attenuation (dB)")


def music(result: Outcome, ax: Axes | None = None) -> Axes:
    """Music at each ear against the control off, without and with the equaliser."""
    found = _needed(findings_of(result).music, "chip.music")
    ax = prepared(ax)
    _ears_and_mean(ax, found.frequencies, found.plain, "without the equaliser", "analytic")
    _ears_and_mean(ax, found.frequencies, found.equalised, "with the equaliser", "refined")
    return finished(ax, ylabel="Level against the control off (dB)")


def music_spread(result: Outcome, ax: Axes | None = None) -> Axes:
    """How much the music's level differs from ear to ear."""
    found = _needed(findings_of(result).music, "chip.music")
    ax = prepared(ax)
    ax.plot(found.frequencies, found.off.std(0), color=COLOURS["off"], label="control off")
    ax.plot(
        found.frequencies, (found.off + found.equalised).std(0), color=COLOURS["refined"], label="with the equaliser"
    )
    frequency_axis(ax, found.frequencies)
    return finished(ax, ylabel="Standard deviation over ears (dB)", ylim=(0, None))


def _curves(result: Outcome, name: str | None) -> Curves:
    found = findings_of(result)
    if name is None or name == found.final:
        return _needed(fairest_curves(found), _CURVES)
    one_of(name, "name", found.filters)
    return _needed(found.scores[name].curves, _CURVES)


def _needed(part: Part | None, condition: str) -> Part:
    if part is None:
        raise InputError(f"this result has nothing for that plot, which needs {condition}")
    return part


def _ears_and_mean(ax: Axes, frequencies: Array, levels: Array, label: str, colour: str) -> None:
    """Thin lines for `(J, bands)`, and a thick one for their mean."""
    ax.plot(frequencies, levels.T, color=COLOURS[colour], alpha=0.25, linewidth=0.6)
    ax.plot(frequencies, levels.mean(0), color=COLOURS[colour], linewidth=2, label=label)
    ax.axhline(0, color="k", linewidth=0.6)
    frequency_axis(ax, frequencies)
