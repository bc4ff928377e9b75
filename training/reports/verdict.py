"""A run's outcome in plain words, from the contents of metrics.json."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_ssanc.designs.constraints.gain import WIDE_BAND
from torch_ssanc.loop.margins import timing_caution
from torch_ssanc.support.inputs import Array
from torch_ssanc.support.text import counted

FEEDBACK = {
    "taken as cancelled": "acoustic feedback taken as cancelled",
    "uncancelled": "acoustic feedback included and not cancelled",
    "modelled": "acoustic feedback included, less its model",
}
_AUDIBLE = 0.05  # dB
_USEFUL = 6  # dB of attenuation
_FAR_HARDER = 10  # dB
_FEW_PEOPLE = 5


class Evidence(NamedTuple):
    """The fairest scores of one design: cross-validated, on the held-out ears, or on the design ears."""

    group: str
    summary: dict[str, Any]
    per_ear: dict[str, Array]
    curves: dict[str, Array] | None
    people: int

    def mean(self, metric: str) -> float | None:
        return None if self.summary.get(metric) is None else self.summary[metric]["mean"]


def evidence(results: dict[str, Any], name: str) -> Evidence:
    design, people = results["designs"][name], np.array(results["people"])
    if folds := design.get("cross_validated"):
        return Evidence("cross_validated", folds, folds["per_path"], folds.get("curves"), len(set(people)))
    group = shown_group(results)
    rows = results["ears"][group]
    per_ear = {metric: values[rows] for metric, values in design["per_path"].items()}
    return Evidence(group, design[group], per_ear, design.get("curves"), len(set(people[rows])))


def add_verdict(results: dict[str, Any], name: str, warnings: list[str] | None = None) -> None:
    """Put `verdict`, the sentences on the design `name`, and `advice`, the warnings on any design, into `results`."""
    design, found, group = results["designs"][name], evidence(results, name), shown_group(results)
    ears = counted(found.summary["paths"], "held-out ear" if group == "held_out" else "design ear")
    if found.group == "cross_validated":
        ears = f"all {found.summary['paths']} ears, each left out in one of {len(found.summary['folds'])} folds,"
    title = "biquad" if name == "biquads" else name
    results["verdict_on"] = name
    results["verdict"] = [
        f"The {title} filter, on {ears} and the {results['evaluated_on']}{simulated_mark(results)}:",
        *(_hear_through(found) if results.get("hear_through") else [*_sound(found), *_attenuation(found.curves)]),
        *_adaptation(results.get("adaptation")),
        *_music(results.get("music")),
        *_hiss(found.mean("hiss"), results.get("microphone_noise")),
        *_loop(results, design, found),
        *_units(None if results.get("hear_through") else results.get("units")),
        *_chip(results, name),
        *_unmeasured(results),
        *_baselines(results.get("baselines", {}), group),
    ]
    if found.people < _FEW_PEOPLE:
        who = "1 person" if found.people == 1 else f"{found.people} people"
        results["verdict"].append(
            f"The verdict rests on only {who}, so expect other wearers to differ; see paths.folds."
        )
    results["advice"] = [*(warnings or []), *_advice(results, name, group), *_drive_advice(found.curves)]
    results["warnings"] = [*results["warnings"], *results["advice"]]


def simulated_mark(results: dict[str, Any]) -> str:
    return " (simulated data)" if results["simulated"] else ""


def shown_group(results: dict[str, Any]) -> str:
    return "held_out" if results["ears"]["held_out"] else "design"


def mean_of(design: dict[str, Any], group: str, metric: str) -> float | None:
    summary = design[group].get(metric)
    return None if summary is None else summary["mean"]


def _sound(found: Evidence) -> list[str]:
    nr, nr_a, isolation, sd, snr = map(found.mean, ("nr", "nr_a", "isolation_a", "sd", "snr_gain"))
    lines = []
    if nr_a is not None:
        worst = np.nanmin(found.per_ear["nr_a"])
        line = f"As it is heard (A-weighted), the noise is {_quieter(nr_a)} with the control off"
        line += f" (worst ear: {abs(worst):.1f} dB {'louder' if worst <= -_AUDIBLE else 'quieter'})"
        lines.append(f"{line}." if isolation is None else f"{line}, and {_quieter(isolation)} outside.")
    if nr is not None:
        worst = np.nanmin(found.per_ear["nr"])
        lines.append(f"Unweighted, it {_noise(nr)}; on the worst ear it {_noise(worst).replace(' of noise', '')}.")
    if sd is not None:
        kept = "keeps the talker" if sd < -3 else "barely keeps the talker" if sd < -1 else "does not keep the talker"
        better = (
            ""
            if snr is None
            else f", and the SNR is {abs(snr):.1f} dB {'better' if snr >= 0 else 'worse'} than with the control off"
        )
        lines.append(f"It {kept}: speech distortion is {sd:.1f} dB{better}.")
    return lines


def _noise(nr: float) -> str:
    if abs(nr) < _AUDIBLE:
        return "removes no noise"
    return f"removes {nr:.1f} dB of noise" if nr >= 0 else f"makes the noise {-nr:.1f} dB louder"


def _hear_through(found: Evidence) -> list[str]:
    if found.curves is None:
        return []
    frequencies, errors = found.curves["frequencies"], -(found.curves["passive"] + found.curves["active"])
    errors = errors[:, (frequencies > 95) & (frequencies < 8500)]
    return [
        f"From 100 Hz to 8 kHz, outside sound arrives within {np.abs(errors.mean(0)).max():.1f} dB of its level "
        f"in every one-third octave on average, and within {np.sqrt(np.mean(errors**2)):.1f} dB RMS over the ears."
    ]


def _adaptation(adaptation: dict[str, Any] | None) -> list[str]:
    if adaptation is None or np.isnan(adaptation["after"]).all():
        return []
    before, after = adaptation["before"], adaptation["after"]
    mean, worst = (function(after) - function(before) for function in (np.nanmean, np.nanmin))
    return [
        f"Against the fixed biquads, adapting {'wins' if mean >= 0 else 'loses'} {abs(mean):.1f} dB (A-weighted) on "
        f"average over {counted(len(after), 'ear')}, and {'wins' if worst >= 0 else 'loses'} {abs(worst):.1f} dB "
        "on the worst. It is scored after 2 s of adapting."
    ]


def _music(music: dict[str, Any] | None) -> list[str]:
    if music is None:
        return []
    heard = (music["frequencies"] > 48) & (music["frequencies"] < 10_500)
    plain, equalised = (np.abs(music[key].mean(0)[heard]).max() for key in ("plain", "equalised"))
    highest = _hertz(music["frequencies"][heard][-1])
    return [
        f"Music is within {equalised:.1f} dB of the control off from 50 Hz to {highest} ({plain:.1f} dB without its "
        f"equaliser), and needs {max(music['headroom'], 0):.1f} dB of headroom."
    ]


def _quieter(reduction: float) -> str:
    if abs(reduction) < _AUDIBLE:
        return "as loud as"
    return f"{abs(reduction):.1f} dB {'quieter' if reduction > 0 else 'louder'} than"


def _attenuation(curves: dict[str, Array] | None) -> list[str]:
    if curves is None:
        return []
    frequencies, active = curves["frequencies"], curves["active"].mean(0)
    deepest = int(active.argmax())
    if active[deepest] < 1:
        return ["It attenuates no band by as much as 1 dB."]
    line = f"Its deepest attenuation is {active[deepest]:.1f} dB, at {_hertz(frequencies[deepest])}"
    if active[deepest] < _USEFUL:
        return [f"{line}; no band reaches {_USEFUL} dB."]
    weak = np.flatnonzero(active < _USEFUL)
    low, high = weak[weak < deepest].max(initial=-1) + 1, weak[weak > deepest].min(initial=len(active)) - 1
    return [f"{line}; it gives at least {_USEFUL} dB from {_hertz(frequencies[low])} to {_hertz(frequencies[high])}."]


def _hertz(centre: float) -> str:
    """A one-third octave by its nominal frequency."""
    decade, step = divmod(round(10 * math.log10(centre)), 10)
    nominal = (1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8)[step] * 10**decade
    return f"{nominal / 1000:g} kHz" if nominal >= 1000 else f"{nominal:g} Hz"


def _hiss(hiss: float | None, microphone_noise: float | None) -> list[str]:
    if hiss is None or hiss < -200:
        return []
    if microphone_noise is None:
        return [f"Its hiss at the ear is {_quieter(-hiss)} one microphone's own noise."]
    return [
        f"Its hiss at the ear is {microphone_noise + hiss:.0f} dBA, from microphones with {microphone_noise:g} dBA."
    ]


def _units(units: dict[str, Any] | None) -> list[str]:
    if not units or "nr_a" not in units["as_made"]:
        return []
    made, trimmed = units["as_made"]["nr_a"], units["trimmed"]["nr_a"]
    return [
        f"Over units within the tolerances, the A-weighted reduction is {made['mean']:.1f} dB on average, and "
        f"{made['p5']:.1f} to {made['p95']:.1f} dB for nine in ten; "
        f"trimming each unit's gain makes it {trimmed['mean']:.1f} dB."
    ]


def _drive_advice(curves: dict[str, Array] | None) -> list[str]:
    if curves is None:
        return []
    frequencies, drive = curves["frequencies"], curves["drive"].mean(0)
    unheard, heard = drive[frequencies < 19], drive[(frequencies > 99) & (frequencies < 5100)]
    if not unheard.size or not heard.size or unheard.max() < max(heard.max(), 0) + _FAR_HARDER:
        return []
    return [
        f"Below 20 Hz the loudspeaker gets up to {unheard.max():.0f} dB more than the outer microphone, against "
        f"{heard.max():.0f} dB from 100 Hz to 5 kHz. Footsteps and doors may overload it; limits.gain takes a curve "
        "such as [[10, 10], [40, 20]]."
    ]


def _loop(results: dict[str, Any], design: dict[str, Any], found: Evidence) -> list[str]:
    summary, group, feedback = found.summary, found.group, FEEDBACK[results["feedback"]]
    kind = "design" if group == "design" else "unseen"
    if summary["unstable"]:
        lines = [f"It howls on {summary['unstable']} of {summary['paths']} {kind} ears, with {feedback}."]
    else:
        lines = [f"It is stable on every {kind} ear (least margin {summary['margin']:.2f}), with {feedback}."]
    if group == "design":
        lines[0] += " No ear was held out, so nothing is known about unseen ones."
    if not _howls_anywhere(design):
        lines.append(error_borne(_least(design, "gain_margin"), _least(design, "delay_margin")))
    mixes, asked = design["mix_margin"], results["margin"]
    checked = "the design ears and guard paths" if design["guard"] else "the design ears"
    if any(results.get("tolerance", {}).get(name) for name in ("gain", "delay")):
        within = "{gain:g} dB and {delay:g} µs".format(**results["tolerance"])
        lines.append(f"The margin of {asked:g} holds on {checked} with their gain and timing anywhere within {within}.")
    if mixes >= asked - 1e-9:
        return [*lines, f"The margin of {asked:g} holds for every mix (weighted mean) of {checked}."]
    outcome = f"they are stable, but with only {math.floor(100 * mixes) / 100:.2f}" if mixes > 0 else "some may howl"
    return [*lines, f"The margin of {asked:g} does not hold for every mix of {checked}: {outcome}."]


def error_borne(gain: float, delay: float) -> str:
    """A sentence on the least gain margin in dB and the least delay margin in seconds."""
    errors = []
    if math.isfinite(gain):
        errors.append(f"gain is off by {gain:.1f} dB")
    if math.isfinite(delay):
        errors.append(f"timing is off by {1e6 * delay:.1f} µs")
    if not errors:
        return "No error in the secondary paths' gain or timing makes it howl."
    sentence = f"It howls if a path's {' or its '.join(errors)}."
    return sentence if math.isfinite(delay) else f"{sentence} No error in timing alone does that."


def _loop_groups(design: dict[str, Any]) -> list[dict[str, Any]]:
    return [design[group] for group in ("design", "held_out", "guard") if design[group]]


def _least(design: dict[str, Any], key: str) -> float:
    return float(min(group[key] for group in _loop_groups(design)))


def _howls_anywhere(design: dict[str, Any]) -> bool:
    return any(group["unstable"] for group in _loop_groups(design))


def _chip(results: dict[str, Any], name: str) -> list[str]:
    if (chip := results.get("chip")) is None:
        return []
    counts = {key: design["multiplications"] / 1e6 for key, design in results["designs"].items()}
    line = f"It needs {counts[name]:.3g} million multiplications a second at {chip['sample_rate']} Hz"
    if "refined" in counts:
        line += f", where the refined FIR filter needs {counts['refined']:.3g} million"
    return [f"{line}. It has not run on hardware."]


def _unmeasured(results: dict[str, Any]) -> list[str]:
    known, chip = results.get("known_to"), results.get("chip")
    if known is None and (chip is None or chip["sample_rate"] <= 2 * chip["measured_to"]):
        return []
    where = "anywhere in" if known is not None and known < WIDE_BAND else "in the top third of"
    return [
        f"No path is known above {known or results['chip']['measured_to']:g} Hz. The margin holds there if none is "
        f"louder than the loudest is {where} the known band."
    ]


def _baselines(baselines: dict[str, Any], group: str) -> list[str]:
    lines = []
    for name, subject in (("plain", "plain cancelling"), ("reference_only", "the reference microphone alone")):
        if name in baselines and (nr := mean_of(baselines[name], group, "nr")) is not None:
            sd = mean_of(baselines[name], group, "sd")
            lines.append(f"{subject} {_noise(nr)}" + ("" if sd is None else f" at a distortion of {sd:z.1f} dB"))
    return [f"For comparison, as stabilized FIR filters, {'; '.join(lines)}."] if lines else []


def _advice(results: dict[str, Any], chosen: str, group: str) -> list[str]:
    designs, target = results["designs"], results.get("sd_target") is not None

    def shown(name: str) -> str:
        return name.replace("_", " ") if "baselines" in results else name  # else it is the user's file name

    def those(metric: str, sign: int) -> str | None:
        values = {name: value for name in designs if (value := mean_of(designs[name], group, metric)) is not None}
        bad = [f"{shown(name)} ({abs(value):.1f} dB)" for name, value in values.items() if sign * value > _AUDIBLE]
        return ", ".join(bad) or None

    advice = []
    louder = those("nr", -1)
    if louder and not results.get("hear_through"):
        remedy = "Raise design.sd_target towards 0" if target else "Lower design.mu, or set design.sd_target to -8"
        if designs[chosen]["mu"] is None:
            remedy = "Raise design.beta_ff, or check the paths and the latencies"
        advice.append(f"The noise is louder with the control on: {louder}. {remedy}.")
    if distorted := those("sd", 1):
        remedy = "Lower design.sd_target" if target else "Raise design.mu, or set design.sd_target to -8"
        advice.append(f"Speech distortion is above 0 dB, so the talker is lost: {distorted}. {remedy}.")
    if caution := timing_caution(_least(designs[chosen], "delay_margin"), results["sample_rate"]):
        advice.append(f"With the {shown(chosen)} filter, {caution}.")
    return advice + _overshoot_advice(results)


def _overshoot_advice(results: dict[str, Any]) -> list[str]:
    """On every filter that was designed to keep the limit."""
    limit, missed = results.get("limits", {}).get("overshoot"), []
    for name in ("stabilized", "refined", "biquads", "adaptive") if limit is not None else ():
        levels = results["designs"].get(name, {}).get("per_path", {}).get("overshoot")
        if levels is not None and (over := levels[levels > limit + _AUDIBLE]).size:
            missed.append(f"{name} on {over.size} of {levels.size} ears, with up to {over.max():.1f} dB")
    for name, design in results["designs"].items():
        levels = design.get("cross_validated", {}).get("per_path", {}).get("overshoot")
        if limit is not None and levels is not None and (over := levels[levels > limit + _AUDIBLE]).size:
            missed.append(f"{name} over all folds on {over.size} of {levels.size} ears, with up to {over.max():.1f} dB")
    if not missed:
        return []
    return [
        f"limits.overshoot holds on the design ears and design audio, but here it is exceeded: {'; '.join(missed)}. "
        "Lower it to leave room, or set tolerance.leakage."
    ]
