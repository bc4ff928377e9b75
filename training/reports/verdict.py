"""A run's outcome in plain words, from the contents of metrics.json."""

import math
from typing import Any

from torch_ssanc.loop.margins import timing_caution
from torch_ssanc.support.text import counted

FEEDBACK = {
    "taken as cancelled": "acoustic feedback taken as cancelled",
    "uncancelled": "acoustic feedback included and not cancelled",
    "modelled": "acoustic feedback included, less its model",
}
_AUDIBLE = 0.05  # dB


def add_verdict(results: dict[str, Any], name: str, warnings: list[str] | None = None) -> None:
    """Put `verdict`, the sentences on the design `name`, and `advice`, the warnings on any design, into `results`."""
    group = shown_group(results)
    design, count = results["designs"][name], len(results["ears"][group])
    ears = counted(count, "held-out ear" if group == "held_out" else "design ear")
    title = "biquad" if name == "biquads" else name
    results["verdict"] = [
        f"The {title} filter, on {ears} and the {results['evaluated_on']}{simulated_mark(results)}:",
        *_sound(design, results["ears"][group], group),
        *_loop(results, design, group),
        *_chip(results),
        *_worth(results.get("baselines", {}), group),
    ]
    results["advice"] = [*(warnings or []), *_advice(results, name, group)]
    results["warnings"] = [*results["warnings"], *results["advice"]]


def simulated_mark(results: dict[str, Any]) -> str:
    return " (simulated data)" if results["simulated"] else ""


def shown_group(results: dict[str, Any]) -> str:
    return "held_out" if results["ears"]["held_out"] else "design"


def mean_of(design: dict[str, Any], group: str, metric: str) -> float | None:
    summary = design[group].get(metric)
    return None if summary is None else summary["mean"]


def _sound(design: dict[str, Any], rows: list[int], group: str) -> list[str]:
    nr, sd, snr = (mean_of(design, group, metric) for metric in ("nr", "sd", "snr_gain"))
    lines = []
    if nr is not None:
        worst = min(value for value in design["per_path"]["nr"][rows] if value == value)
        lines.append(f"It {_noise(nr)}; on the worst ear it {_noise(worst).replace(' of noise', '')}.")
    if sd is not None:
        kept = "keeps the talker" if sd < -3 else "barely keeps the talker" if sd < -1 else "does not keep the talker"
        better = (
            ""
            if snr is None
            else f", and the talker stands out {abs(snr):.1f} dB {'more' if snr >= 0 else 'less'} than without it"
        )
        lines.append(f"It {kept}: speech distortion is {sd:.1f} dB{better}.")
    return lines


def _noise(nr: float) -> str:
    if abs(nr) < _AUDIBLE:
        return "removes no noise"
    return f"removes {nr:.1f} dB of noise" if nr >= 0 else f"makes the noise {-nr:.1f} dB louder"


def _loop(results: dict[str, Any], design: dict[str, Any], group: str) -> list[str]:
    summary, feedback = design[group], FEEDBACK[design.get("feedback", results["feedback"])]
    kind = "unseen" if group == "held_out" else "design"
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
    if mixes >= asked - 1e-9:
        return [*lines, f"The margin of {asked:g} holds for every mix of {checked}."]
    found = f"they are stable, but with only {math.floor(100 * mixes) / 100:.2f}" if mixes > 0 else "some may howl"
    return [*lines, f"The margin of {asked:g} does not hold for every mix of {checked}: {found}."]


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


def _chip(results: dict[str, Any]) -> list[str]:
    if (chip := results.get("chip")) is None:
        return []
    own, long = (results["designs"][name]["multiplications"] / 1e6 for name in ("biquads", "refined"))
    lines = [
        f"It needs {own:.3g} million multiplications a second at {chip['sample_rate']} Hz, where the refined FIR "
        f"filter needs {long:.3g} million. It has not run on hardware."
    ]
    if chip["sample_rate"] > 2 * chip["measured_to"]:
        lines.append(
            f"No path is known above {chip['measured_to']:g} Hz. The margin holds there if none is louder than the "
            "loudest is in the top third of the known band."
        )
    return lines


def _worth(baselines: dict[str, Any], group: str) -> list[str]:
    lines = []
    for name, subject in (("plain", "plain cancelling"), ("reference_only", "the reference microphone alone")):
        if name in baselines and (nr := mean_of(baselines[name], group, "nr")) is not None:
            sd = mean_of(baselines[name], group, "sd")
            lines.append(f"{subject} {_noise(nr)}" + ("" if sd is None else f" at a distortion of {sd:z.1f} dB"))
    return [f"As stabilized closed forms, {'; '.join(lines)}."] if lines else []


def _advice(results: dict[str, Any], chosen: str, group: str) -> list[str]:
    designs, target = results["designs"], results.get("sd_target") is not None

    def shown(name: str) -> str:
        return name.replace("_", " ") if "baselines" in results else name  # else it is the user's file name

    def those(metric: str, sign: int) -> str | None:
        values = {name: value for name in designs if (value := mean_of(designs[name], group, metric)) is not None}
        bad = [f"{shown(name)} ({abs(value):.1f} dB)" for name, value in values.items() if sign * value > _AUDIBLE]
        return ", ".join(bad) or None

    advice = []
    if louder := those("nr", -1):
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
    for name in ("stabilized", "refined", "biquads") if limit is not None else ():
        levels = results["designs"].get(name, {}).get("per_path", {}).get("overshoot")
        if levels is not None and (over := levels[levels > limit + _AUDIBLE]).size:
            missed.append(f"{name} on {over.size} of {levels.size} ears, with up to {over.max():.1f} dB")
    if not missed:
        return []
    return [
        f"limits.overshoot holds on the design ears and design audio, but here it is exceeded: {'; '.join(missed)}. "
        "Lower it to leave room."
    ]
