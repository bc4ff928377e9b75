"""The report of a fit."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from .. import plot
from ..fitting.modes import Switching
from ..places import Places
from ..plot.drawing import figure_bytes, figure_of
from ..results.findings import Findings
from ..results.listening import audio_clips, sound_at_ear
from ..results.outcome import Outcome, findings_of
from ..results.tables import (
    comparison_table,
    missing_reasons,
    off_axis_table,
    parts_table,
    places_table,
    postfilter_table,
    sizes_table,
    units_table,
)
from ..results.verdict import FEEDBACK, fairest_curves, simulated_mark, words_on
from ..synthetic.places import DrawnPlaces
from .page import Section, folded, render_page

_KEY = (
    "NR is noise reduction, and is negative where the talker's gain lifts the noise too. SD is speech distortion; "
    "lower is better. In a drawn place it compares the talker's direct sound at the ear with that at the reference "
    "microphone; elsewhere both include the room's echoes. Talker level is the whole talker at the ear against that "
    "microphone. Loudspeaker is its signal's power relative to the leakage. Worst band is the largest rise of "
    "noise in a one-third-octave band. Overshoot is that rise over the louder of the control off and a perfect "
    "hear-through. Isolation is against the sound outside. Hiss is the microphones' own noise at the ear, over that of "
    "one of them. The margin is the loop's distance from howling, from 0 to 1. Acoustic feedback is the loudspeaker's "
    "sound at the outer microphones. Mu is how much keeping the talker counts against removing noise. The cost is what "
    "the designs minimise, with the same settings in every column."
)
_BASELINES = (
    "The baselines are stabilized closed forms under the same margin and limits. Plain cancels all sound. Ref. only "
    "hears only the reference microphone, and comes as near to the designs' distortion as it can. "
    "Their PESQ and ESTOI are for the ears of the verdict."
)
_ATTENUATION = (
    "The {subject} on each stable ear of the verdict, and their mean, in one-third octaves. Passive is what the "
    "shell takes away, active what the control adds to that, and total both. Below zero the noise is louder. The inner "
    "microphone stands for the eardrum only up to 2 or 3 kHz. attenuation.csv has the numbers."
)
_UNITS = (
    "Each microphone and the loudspeaker are off by up to {gain:g} dB, and the timing by up to {delay:g} µs. The trim "
    "is one gain on the outer channels, set on a fixture so that their mean gain to the loudspeaker is the design's."
)
_THROUGH = (
    " The earpiece muffles the talker, so restoring speech lets noise in too. The dashed line is a hear-through that "
    "passes everything as loudly as the talker; what lies above it is gained."
)
_DRAWN = (
    "These places are simulated. Each has its own room, noises, distance of the talker and turn of the head. The plots "
    "by frequency are for their mean spectrum."
)
_ADAPTATION = (
    "Left: each ear of the verdict with the fixed biquads, and after 2 s of adapting. Right: the earbud works "
    "loose (shaded) and is pushed back, simulated sample by sample as a change to a loose one of those ears."
)
_POSTFILTER = (
    "The grey picture is the talker alone, in one place of each kind. Each line is a band's gain, from 0 at the band's "
    "lower edge to 1 at its upper one; the network hears only the mixture. The clips under By place are with and "
    "without it. The scores come from running it on the mixture, and again with the noise's sign reversed. The plots "
    "by frequency have each band's gain at its RMS, and the hiss is for gains of 1."
)
_MUSIC = (
    "Left: music at each ear against the control off, without and with the equaliser. Right: how much the ears "
    "differ from each other. Some bands drive the loudspeaker up to {headroom:.1f} dB harder than "
    "with the control off, so leave that much headroom."
)


def fit_report(result: Outcome, configuration: str) -> str:
    found = findings_of(result)
    basis = found.basis
    with found.measuring(perceptual=True):  # meanwhile, the figures that need no scores are drawn
        workings = list(_workings(result)) if found.compared else []
        by_direction = list(_by_direction(result))
        by_frequency = list(_by_frequency(result))
        on_a_chip = list(_on_a_chip(result))
    shown = [*_listen(result), *by_frequency[:1]]
    if found.baselines and all(found.scores[found.final].shown.spread(name) for name in ("nr", "sd")):
        text = (
            "NR is the noise reduction, and SD the speech distortion, so up and to the left is better. Large marks are "
            f"means, and dots the {basis.group_title} ears."
        )
        shown.append(Section("Noise removed against the talker kept", [text], png=_png(result, [plot.tradeoff], 3.8)))
    more = [*_with_postfilter(result), *_in_places(result), *by_frequency[1:], *on_a_chip]
    if found.chip and len(found.chip.sizes) > 1:
        metrics = [name for name in ("nr", "sd") if any(getattr(size, name) for size in found.chip.sizes)] or ["nr"]
        png = _png(result, [partial(plot.sizes, metric=name) for name in metrics], 2.8)
        more.append(Section("What each biquad buys", [], sizes_table(found.chip), png))
    notes = [" ".join([basis.data, *basis.understood]), *missing_reasons(found.missing)]
    more += [*by_direction, Section("All scores", notes, comparison_table(found))]
    more.append(Section("", [_KEY, _BASELINES] if found.baselines else [_KEY]))
    sections = [*_verdict(found, ""), *shown, Section("More"), *folded(more + workings)]
    return render_page("Control filters compared" + simulated_mark(basis.simulated), sections, configuration)


def modes_report(result: Outcome, switching: Switching, configuration: str) -> str:
    modes = {name: findings_of(part) for name, part in result.parts.items()}
    sections: list[Section] = []
    for name, found in modes.items():
        part = result.parts[name]
        with found.measuring(perceptual=True):
            figures = [*_by_frequency(part), *_on_a_chip(part)]
        figures = [*_with_postfilter(part), *_in_places(part), *figures]
        figures.append(
            Section("All scores", [found.basis.data, *missing_reasons(found.missing)], comparison_table(found))
        )
        sections += _verdict(found, f"Mode {name}")
        sections += folded(
            dataclasses.replace(each, heading=each.heading and f"{each.heading}: {name}") for each in figures
        )
    overview = [Section("", points=[str(switching)], table=parts_table(modes))]
    if any(map(fairest_curves, modes.values())):
        text = "Outside sound at the ear in each mode: 0 dB is as loud as outside, and higher is quieter."
        overview.append(Section("The modes by frequency", [text], png=_png(result, [plot.mean_attenuation], 3.0)))
    title = "The earbud's modes" + simulated_mark(any(found.basis.simulated for found in modes.values()))
    return render_page(
        title, [*overview, *sections, Section("What the scores mean", [_KEY], folded=True)], configuration
    )


def _verdict(found: Findings, heading: str) -> Iterator[Section]:
    words = words_on(found)
    yield Section(heading, words.summary[:1], points=words.summary[1:], warnings=found.basis.warnings + words.advice)
    if words.details:
        yield Section("The verdict in more detail", points=words.details, folded=True)


def _listen(result: Outcome) -> Iterator[Section]:
    found = findings_of(result)
    if found.compared:
        path, parts = found.example
        text = f"On path {path}, a typical {found.basis.group_title} ear. A filter that howls there is left out."
        yield Section("Listen", [text], clips=audio_clips(parts, found.problem.scene.sample_rate))


def _with_postfilter(result: Outcome) -> Iterator[Section]:
    found = findings_of(result)
    if found.under_postfilter:
        yield Section("The post-filter", [_POSTFILTER], postfilter_table(found), _png(result, [plot.gains], 3.8))
        text = "Its training. The validation has other places, and other stretches of the sounds."
        yield Section("", [text], png=_png(result, [plot.postfilter_training], 2.3))


def _in_places(result: Outcome) -> Iterator[Section]:
    found = findings_of(result)
    if not found.basis.places:
        return
    scene = found.problem.evaluation_scene
    assert isinstance(scene, Places)
    metrics = [name for name in ("snr_gain", "nr_a", "talker_level") if found.scores[found.final].spread(name)]
    png = _png(result, [partial(plot.places, metric=name) for name in metrics], 2.8) if metrics else None
    yield Section("By place", [_DRAWN] if isinstance(scene, DrawnPlaces) else [], places_table(found), png)
    path = found.example.path
    filters = {name: found.filters[name] for name in (found.under_postfilter, found.final) if name}
    for kind, place in scene.examples().items():
        heard = sound_at_ear(place, found.problem.spec, filters, found.problem.ears[path])
        yield Section("", [f"Listen on path {path}: {kind}"], clips=audio_clips(heard, scene.sample_rate))


def _by_frequency(result: Outcome) -> Iterator[Section]:
    found = findings_of(result)
    if fairest_curves(found):
        restores_talker = found.basis.passed_gain and not found.basis.hear_through
        text = _ATTENUATION.format(subject=found.subject) + (_THROUGH if restores_talker else "")
        panels: list[Any] = [plot.attenuation, partial(plot.attenuation, against="outside"), plot.drive]
        yield Section("Attenuation by frequency", [text], png=_png(result, panels, 3.2))
    if (units := found.units) and units.as_made:
        text = _UNITS.format(**vars(found.basis.tolerance))
        if units.unsafe_ears:
            text += f" Ears left out, since a unit with both parts at an extreme could howl there: {units.unsafe_ears}."
        yield Section("Units as they are made", [text], units_table(units))
    if found.baselines and sum(scores.curves is not None for scores in result.scores.values()) > 1:
        yield Section("The designs by frequency", png=_png(result, [plot.mean_attenuation], 3.0))


def _on_a_chip(result: Outcome) -> Iterator[Section]:
    found = findings_of(result)
    if found.adaptation:
        panels = [plot.adaptation, plot.seal_change] if found.adaptation.course else [plot.adaptation]
        yield Section("Adapting to the seal", [_ADAPTATION], png=_png(result, panels, 3.2, sharey=True))
    if found.music:
        text = _MUSIC.format(headroom=found.music.headroom)
        yield Section("Music", [text], png=_png(result, [plot.music, plot.music_spread], 3.0))


def _by_direction(result: Outcome) -> Iterator[Section]:
    if directions := findings_of(result).directions:
        text = f"The level at the {findings_of(result).basis.group_title} ears over that at the reference microphone, "
        text += "with bands weighted as for speech."
        if "one_direction" in directions.gain:
            text += " One direction is the stabilized design without the talker's spread."
        if findings_of(result).basis.places:
            text += " The talker has no echoes here, so these scores differ from those of the verdict."
        turns = len(directions.offsets) > 1
        png = _png(result, [plot.directions, plot.off_axis] if turns else [plot.directions], 3.3)
        yield Section("By direction", [text], off_axis_table(directions) if turns else None, png)


def _workings(result: Outcome) -> Iterator[Section]:
    found = findings_of(result)
    responses = [partial(plot.response, channel=channel) for channel in range(found.control.channels)]
    yield Section("Filter responses", png=_png(result, responses, 2.7, columns=min(len(responses), 3), sharey=True))
    path, parts = found.example
    ears = found.basis.group_title
    text = f"On path {path}, the {ears} ear with the median cost. A filter that howls there is left out."
    spectra = [partial(plot.spectrum, part=part) for part in parts]
    yield Section("Spectra at the ear", [text], png=_png(result, spectra, 3.4, sharey=True))
    text = (
        "C(z) from 0 Hz to Nyquist. A loop howls if its curve goes round the origin; "
        f"the circle marks the margin of {found.basis.margin:g}. This is with {FEEDBACK[found.basis.feedback]}."
    )
    loops = [partial(plot.loop, name=name) for name in found.filters]
    yield Section("The loop on every ear", [text], png=_png(result, loops, 3.8, sharex=True, sharey=True))
    yield Section("Training curve", png=_png(result, [plot.training, partial(plot.training, value="margin")], 2.5))


def _png(result: Outcome, panels: Sequence[Callable[..., object]], height: float, **layout: Any) -> bytes:
    return figure_bytes(figure_of([partial(draw, result) for draw in panels], height, **layout))
