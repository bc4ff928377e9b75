"""The final filter in plain words."""

import math
from collections.abc import Iterator

import numpy as np

from ..designs.constraints.gain import WIDE_BAND
from ..filters.postfilter import PostFilter
from ..scoring.curves import Curves
from ..support.inputs import Array
from ..support.text import counted
from .advice import AUDIBLE, advice_on, checked_groups
from .findings import Findings, Words
from .scores import CrossValidated, EarScores

FEEDBACK = {
    "taken as cancelled": "acoustic feedback taken as cancelled",
    "uncancelled": "acoustic feedback included and not cancelled",
    "modelled": "acoustic feedback included, less its model",
}
_USEFUL = 6  # dB of attenuation
_STRIKING_RISE = 6  # dB in one band
_FEW_PEOPLE = 5
_KEPT = -3  # dB of speech distortion


def fairest(found: Findings) -> EarScores:
    """The final filter's scores: cross-validated, or else on the held-out ears, or else on the design ears."""
    return found.scores[found.final].cross_validated or found.scores[found.final].shown


def fairest_by_place(found: Findings, metric: str) -> Array:
    return (found.scores[found.final].cross_validated or found.scores[found.final]).by_place(metric)


def fairest_curves(found: Findings) -> Curves | None:
    return (found.scores[found.final].cross_validated or found.scores[found.final]).curves


def words_on(found: Findings) -> Words:
    """Worked out once."""
    if found.words is None:
        with found.measuring(perceptual=False):
            curves = fairest_curves(found)
        is_through = found.basis.hear_through
        answers = {
            "Noise": _hear_through(curves) if is_through else [*_noise_heard(found), *_adaptation(found)],
            "Talker": [] if is_through else _talker(found),
            "Comfort": [*_own_voice(found), *_hiss(found)],
            "Howling": _stability(found),
            "Caution": [*_alarms(found), *_unknowns(found), *_people(found), *_sensitivity(found)],
        }
        lines = {topic: " ".join(sentences) for topic, sentences in answers.items()}
        summary = [_heading(found), *(f"{topic}: {line}" for topic, line in lines.items() if line)]
        unweighted = _unweighted(found) if fairest(found).spread("nr_a") else ()  # else it leads, under Noise
        details = [] if is_through else [*unweighted, *_distortion(found), *_attenuation(curves)]
        topics = (_postfilter, _music, _margins, _units, _chip, _unmeasured, _baselines)
        details += [line for topic in topics for line in topic(found)]
        found.words = Words(summary + details, advice_on(found, curves), len(summary))
    return found.words


def simulated_mark(simulated: bool) -> str:
    return " (simulated data)" if simulated else ""


def errors_that_howl(gain: float, delay: float) -> str:
    """A sentence on the least gain margin in dB and the least delay margin in seconds."""
    errors = []
    if math.isfinite(gain):
        errors.append(f"gain is off by {gain:.1f} dB")
    if math.isfinite(delay):
        errors.append(f"timing is off by {1e6 * delay:.1f} µs")
    if not errors:
        return "No error in the secondary paths' gain or timing makes it howl."
    sentence = f"It howls if the secondary path's {' or its '.join(errors)}."
    return sentence if math.isfinite(delay) else f"{sentence} No error in timing alone does that."


def _has_folds(found: Findings) -> bool:
    return isinstance(fairest(found), CrossValidated)


def _heading(found: Findings) -> str:
    scores = fairest(found)
    ears = counted(len(scores.stable), f"{found.basis.group_title} ear")
    if isinstance(scores, CrossValidated):
        ears = f"all {len(scores.stable)} ears, each left out in one of {len(scores.folds)} folds,"
    return f"The {found.subject}, on {ears} and the {found.basis.evaluated_on}{simulated_mark(found.basis.simulated)}:"


def _worst(found: Findings, metric: str, good: str, bad: str) -> str:
    worst = f"worst ear: {_change(np.nanmin(fairest(found)[metric]), good, bad)}"
    if len(found.basis.places) > 1:
        worst += f"; worst place: {_change(np.nanmin(fairest_by_place(found, metric)), good, bad)}"
    return f"({worst})"


def _noise_heard(found: Findings) -> Iterator[str]:
    scores = fairest(found)
    if nr_a := scores.spread("nr_a"):
        worst = _worst(found, "nr_a", "quieter", "louder")
        line = f"As it is heard (A-weighted), the noise is {_quieter(nr_a.mean)} with the control off {worst}"
        isolation = scores.spread("isolation_a")
        yield f"{line}, and {_quieter(isolation.mean)} outside." if isolation else f"{line}."
    else:
        yield from _unweighted(found)
    if scores.spread("amplification") and (rise := np.nanmax(scores["amplification"])) > _STRIKING_RISE:
        why = ", since bringing the talker back lets treble in" if found.basis.passed_gain else ""
        yield f"The worst one-third octave on any ear is {rise:.0f} dB louder than with the control off{why}."


def _unweighted(found: Findings) -> Iterator[str]:
    scores = fairest(found)
    if nr := scores.spread("nr"):
        worst_ear = _noise(np.nanmin(scores["nr"])).replace(" of noise", "")
        yield f"Unweighted, it {_noise(nr.mean)}; on the worst ear it {worst_ear}."


def _talker(found: Findings) -> Iterator[str]:
    scores = fairest(found)
    if (sd := scores.spread("sd")) and sd.mean >= _KEPT:
        yield f"It {'barely keeps' if sd.mean < -1 else 'does not keep'} the talker."
    if level := scores.spread("talker_level"):
        yield f"The talker is {_quieter(-level.mean)} outside."
    if snr := scores.spread("snr_gain"):
        worst = _worst(found, "snr_gain", "better", "worse")
        change = _change(snr.mean, "better", "worse")
        yield f"The SNR (talker over noise) is {change} than with the control off {worst}."


def _distortion(found: Findings) -> Iterator[str]:
    if sd := fairest(found).spread("sd"):
        what = " for the direct sound" if found.basis.sd_of_direct_sound else ""
        line = f"speech distortion is {sd.mean:.1f} dB{what}; at 0 dB the talker would be gone."
        yield f"It keeps the talker: {line}" if sd.mean < _KEPT else f"The {line}"


def _unknowns(found: Findings) -> Iterator[str]:
    if fairest(found) is found.scores[found.final].design:
        yield "No ear was held out, so nothing is known about unseen ones."
    if found.basis.place_caution:
        yield found.basis.place_caution


def _alarms(found: Findings) -> Iterator[str]:
    if isinstance(found.control, PostFilter):
        yield "It also turns down alarms, traffic and voices from the side."


def _sensitivity(found: Findings) -> Iterator[str]:
    compares = any(fairest(found).spread(name) for name in ("isolation_a", "talker_level", "level_error"))
    if compares and not (found.basis.simulated or found.basis.inner_sensitivity):
        yield (
            "What is compared with outside takes the inner and the reference microphone as equally sensitive; "
            "see design.inner_sensitivity."
        )


def _attenuation(curves: Curves | None) -> list[str]:
    if curves is None:
        return []
    active = curves.active.mean(0)
    deepest = int(active.argmax())
    if active[deepest] < 1:
        return ["It attenuates no band by as much as 1 dB."]
    line = f"Its deepest attenuation is {active[deepest]:.1f} dB, at {_hertz(curves.frequencies[deepest])}"
    if active[deepest] < _USEFUL:
        return [f"{line}; no band reaches {_USEFUL} dB."]
    weak = np.flatnonzero(active < _USEFUL)
    low = curves.frequencies[weak[weak < deepest].max(initial=-1) + 1]
    high = curves.frequencies[weak[weak > deepest].min(initial=len(active)) - 1]
    bands = "in that band alone" if low == high else f"from {_hertz(low)} to {_hertz(high)}"
    return [f"{line}; it gives at least {_USEFUL} dB {bands}."]


def _hear_through(curves: Curves | None) -> list[str]:
    if curves is None:
        return []
    errors = (curves.passive + curves.active)[:, (curves.frequencies > 95) & (curves.frequencies < 8500)]
    return [
        f"From 100 Hz to 8 kHz, outside sound arrives within {np.abs(errors.mean(0)).max():.1f} dB of its level "
        f"in every one-third octave on average, and within {np.sqrt(np.mean(errors**2)):.1f} dB RMS over the ears."
    ]


def _postfilter(found: Findings) -> Iterator[str]:
    if not isinstance(found.control, PostFilter):
        return
    if under := found.under_postfilter:
        mine, fixed = (found.scores[name].cross_validated or found.scores[name].shown for name in (found.final, under))
        won = {
            name: mine.mean(name) - fixed.mean(name)
            for name in ("snr_gain", "nr_a", "talker_level")
            if mine.spread(name)
        }
        if len(won) == 3:
            yield (
                f"Against its fixed filter alone, the post-filter "
                f"{_wins(won['snr_gain'])} of SNR; it leaves the noise {_change(won['nr_a'], 'quieter', 'louder')} "
                f"(A-weighted), and the talker {_change(-won['talker_level'], 'quieter', 'louder')}."
            )
    yield "The margin is for every gain that the post-filter can set."


def _adaptation(found: Findings) -> Iterator[str]:
    if found.adaptation is not None and not np.isnan(found.adaptation.after).all():
        before, after, _ = found.adaptation
        yield (
            f"Against the fixed biquads, adapting {_wins(np.nanmean(after) - np.nanmean(before))} (A-weighted) on "
            f"average over {counted(len(after), 'ear')}, and {_wins(np.nanmin(after) - np.nanmin(before))} "
            "on the worst. It is scored after 2 s of adapting."
        )


def _own_voice(found: Findings) -> Iterator[str]:
    if (reduction := found.own_voice) is None:
        return
    ears = counted(len(reduction), "ear" if _has_folds(found) else f"{found.basis.group_title} ear")
    line = f"From 125 to 500 Hz, the wearer's own voice is {_quieter(reduction.mean())} with the control off"
    if np.abs(reduction).max() < AUDIBLE:
        yield f"{line}, so it will boom; a feedback loop helps, see chip.own_voice."
    else:
        yield f"{line} (the worst of {ears}: {_change(reduction.min(), 'quieter', 'louder')})."


def _music(found: Findings) -> Iterator[str]:
    if music := found.music:
        heard = (music.frequencies > 48) & (music.frequencies < 10_500)
        plain, equalised = (np.abs(levels.mean(0)[heard]).max() for levels in (music.plain, music.equalised))
        highest = _hertz(music.frequencies[heard][-1])
        yield (
            f"Music is within {equalised:.1f} dB of the control off from 50 Hz to {highest} "
            f"({plain:.1f} dB without its equaliser), and needs {max(music.headroom, 0):.1f} dB of headroom."
        )


def _hiss(found: Findings) -> Iterator[str]:
    hiss = fairest(found).spread("hiss")
    if hiss is None or hiss.mean < -200:
        return
    if (own := found.basis.microphone_noise) is None:
        yield f"Its hiss at the ear is {_quieter(-hiss.mean)} one microphone's own noise."
    else:
        yield f"Its hiss at the ear is {own + hiss.mean:.0f} dBA, from microphones with {own:g} dBA."


def _stability(found: Findings) -> Iterator[str]:
    scores = fairest(found)
    final = found.scores[found.final]
    feedback = FEEDBACK[found.basis.feedback]
    kind = "design" if scores is final.design else "unseen"
    least = f"least margin {scores.least('margin'):.2f}, where 0 is the brink"
    line = f"It is stable on every {kind} ear ({least}), with {feedback}."
    if scores.unstable:
        line = f"It howls on {scores.unstable} of {len(scores.stable)} {kind} ears, with {feedback}."
    yield line
    groups = [scores, *checked_groups(final)]  # the least on any ear, seen or not
    if "gain_margin" in final and not any(group.unstable for group in groups):  # the first release has no such margin
        gain = min(group.least("gain_margin") for group in groups)
        where = (
            "On the most delicate of all ears and guard paths" if final.guard else "On the most delicate of all ears"
        )
        errors = errors_that_howl(gain, min(group.least("delay_margin") for group in groups))
        yield f"{where}, {errors[0].lower()}{errors[1:]}"


def _margins(found: Findings) -> Iterator[str]:
    final = found.scores[found.final]
    if final.mix_margin is None:  # the first release did not work it out
        return
    margin = f"The margin of {found.basis.margin:g}"
    checked = "the design ears and guard paths" if final.guard else "the design ears"
    if found.basis.tolerance.affects_loop:
        yield f"{margin} holds on {checked} with their gain and timing anywhere within {found.basis.tolerance}."
    if final.mix_margin >= found.basis.margin - 1e-9:
        yield f"{margin} holds for every mix (weighted mean) of {checked}."
    elif final.mix_margin > 0:
        least = math.floor(100 * final.mix_margin) / 100
        yield f"{margin} does not hold for every mix of {checked}: they are stable, but with only {least:.2f}."
    else:
        yield f"{margin} does not hold for every mix of {checked}: some may howl."


def _units(found: Findings) -> Iterator[str]:
    units = None if found.basis.hear_through else found.units
    if units and (made := units.as_made.get("nr_a")) and (trimmed := units.trimmed["nr_a"]):
        spectrum = " and for the places' mean spectrum" if found.basis.places else ""
        yield (
            f"Over units within the tolerances{spectrum}, the A-weighted reduction is {made.mean:.1f} dB on "
            f"average, and {made.p5:.1f} to {made.p95:.1f} dB for nine in ten; "
            f"trimming each unit's gain makes it {trimmed.mean:.1f} dB."
        )


def _chip(found: Findings) -> Iterator[str]:
    if found.chip is not None:
        millions = {name: scores.multiplications / 1e6 for name, scores in found.scores.items()}
        line = f"It needs {millions[found.final]:.3g} million multiplications a second at {found.chip.sample_rate} Hz"
        if "refined" in millions:
            line += f", where the refined FIR filter needs {millions['refined']:.3g} million"
        yield f"{line}. It has not run on hardware."


def _unmeasured(found: Findings) -> Iterator[str]:
    known_to = found.basis.known_to
    where = "anywhere in" if known_to is not None and known_to < WIDE_BAND else "in the top third of"
    if known_to is None and found.chip and found.chip.sample_rate > 2 * found.chip.measured_to:
        known_to = found.chip.measured_to
    if known_to is not None:
        yield (
            f"No path is known above {known_to:g} Hz. The margin holds there if none is louder than the loudest is "
            f"{where} the known band."
        )


def _baselines(found: Findings) -> Iterator[str]:
    if _has_folds(found):  # the baselines are designed once, and so have seen those ears
        return
    clauses = []
    for name, subject in (("plain", "plain cancelling"), ("reference_only", "the reference microphone alone")):
        if name in found.baselines and (nr := found.baselines[name].shown.spread("nr")):
            sd = found.baselines[name].shown.spread("sd")
            clauses.append(f"{subject} {_noise(nr.mean)}" + (f" at a distortion of {sd.mean:z.1f} dB" if sd else ""))
    if clauses:
        yield f"For comparison, as stabilized FIR filters, {'; '.join(clauses)}."


def _people(found: Findings) -> Iterator[str]:
    people = found.basis.people
    if people and not _has_folds(found):
        people = [people[row] for row in found.basis.ears[found.basis.group]]
    if 0 < (count := len(set(people))) < _FEW_PEOPLE:
        who = "1 person" if count == 1 else f"{count} people"
        yield f"The verdict rests on only {who}, so expect other wearers to differ; see paths.folds."


def _noise(nr: float) -> str:
    if abs(nr) < AUDIBLE:
        return "removes no noise"
    return f"removes {nr:.1f} dB of noise" if nr >= 0 else f"makes the noise {-nr:.1f} dB louder"


def _quieter(reduction: float) -> str:
    if abs(reduction) < AUDIBLE:
        return "as loud as"
    return f"{abs(reduction):.1f} dB {'quieter' if reduction > 0 else 'louder'} than"


def _change(gain: float, good: str, bad: str) -> str:
    return f"{abs(gain):.1f} dB {bad if gain <= -AUDIBLE else good}"


def _wins(gain: float | np.floating) -> str:
    return f"{'wins' if gain >= 0 else 'loses'} {abs(gain):.1f} dB"


def _hertz(centre: float) -> str:
    """A one-third octave by its nominal frequency."""
    decade, step = divmod(round(10 * math.log10(centre)), 10)
    nominal = (1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8)[step] * 10**decade
    return f"{nominal / 1000:g} kHz" if nominal >= 1000 else f"{nominal:g} Hz"
