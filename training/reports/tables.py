"""Summaries over ears, and the table that the terminal and the report both show."""

import json
from typing import Any, NamedTuple

import numpy as np

from torch_ssanc.scoring.metrics import METRICS
from torch_ssanc.support.inputs import Array

from .verdict import FEEDBACK, evidence, shown_group

LABELS = {"cost": "cost"} | {name: metric.label for name, metric in METRICS.items()}
_TITLES = {"off": "control off", "reference_only": "ref. only"}
_SILENT = -250  # dB
GROUPS = {
    "design": "Design ears",
    "held_out": "Held-out ears",
    "cross_validated": "All ears, cross-validated",
    "guard": "Guard paths",
}
_SHORT_LABELS = {
    "nr": "NR",
    "nr_a": "NR (A)",
    "sd": "SD",
    "snr_gain": "SNR gain",
    "estoi": "ESTOI gain",
    "level_error": "level err.",
    "hiss": "hiss",
}


class TextTable(NamedTuple):
    """A row with a single cell heads a section."""

    caption: str
    headings: list[str]
    rows: list[list[str]]


def spread(values: Array) -> dict[str, Any] | None:
    """Mean and 5th and 95th percentile of the values that exist, and how many those are."""
    known = values[~np.isnan(values)]
    if not known.size:
        return None
    low, high = np.percentile(known, [5, 95])
    return {"mean": float(known.mean()), "p5": float(low), "p95": float(high), "count": int(known.size)}


def format_spread(summary: dict[str, Any] | None, digits: int = 1) -> str:
    if summary is None:
        return "-"
    return f"{summary['mean']:.{digits + 1}f} [{summary['p5']:.{digits}f}, {summary['p95']:.{digits}f}]"


def title_of(name: str) -> str:
    """A filter's name as people read it."""
    return _TITLES.get(name, name.replace("_", " "))


def comparison_table(results: dict[str, Any]) -> TextTable:
    """The designs and then the baselines side by side, from the contents of metrics.json."""
    baselines = results.get("baselines", {})
    columns = [*results["designs"].values(), *baselines.values()]
    rows = []
    if any(column["mu"] is not None for column in columns):
        mus = ["-" if each["mu"] is None or not each["multiplications"] else f"{each['mu']:.3g}" for each in columns]
        rows.append(["mu", *mus])
    if "gain" in columns[0]["design"]:
        rows.append([LABELS["gain"], *(_mean(column["design"]["gain"], 2) for column in columns)])
    rows.append(["million mult./s", *(f"{column['multiplications'] / 1e6:.3g}" for column in columns)])
    rows.append(
        ["margin of all mixes", *(f"{each['mix_margin']:.3f}" if each["mix_margin"] else "none" for each in columns)]
    )
    for group, title in GROUPS.items():
        summaries = [column.get(group) or {} for column in columns]
        count = max(summary.get("paths", 0) for summary in summaries)
        if not count:
            continue
        rows.append([f"{title} ({count})"])
        for name in (name for name in LABELS if name != "gain" and any(name in each for each in summaries)):
            digits = 2 if name in ("pesq", "estoi") or (name == "cost" and _is_small(summaries)) else 1
            cells = [_mean_and_range(each.get(name), digits) for each in summaries[: len(results["designs"])]]
            cells += [_mean(each.get(name), digits + 1) for each in summaries[len(cells) :]]
            rows.append([LABELS[name], *cells])
        rows += _stability_rows(summaries)
    caption = (
        f"Closed loop with {FEEDBACK[results['feedback']]}, evaluated on the {results['evaluated_on']}: "
        "mean [5th, 95th percentile]. Unstable ears are counted and left out of all other rows."
    )
    return TextTable(caption, ["", *_design_names(results), *map(title_of, baselines)], rows)


def short_table(results: dict[str, Any]) -> TextTable:
    """A row for each filter, with the means that matter most; it fits 100 columns."""
    group, baselines = shown_group(results), results.get("baselines", {})
    designs = zip(_design_names(results), results["designs"].values(), strict=True)
    summaries = {name: design[group] for name, design in designs}
    summaries |= {
        f"{name}, all folds": each["cross_validated"]
        for name, each in results["designs"].items()
        if "cross_validated" in each
    }
    summaries |= {title_of(name): baseline[group] for name, baseline in baselines.items()}
    ears = "held-out" if group == "held_out" else "design"
    caption = (
        f"Means in dB on the {ears} ears, evaluated on the {results['evaluated_on']}. --full-table has every score."
    )
    return summary_table(caption, summaries)


def modes_table(modes: dict[str, Any]) -> TextTable:
    summaries = {name: evidence(mode, mode["verdict_on"]).summary for name, mode in modes.items()}
    return summary_table("Means in dB, on the ears of each mode's verdict.", summaries)


def summary_table(caption: str, summaries: dict[str, dict[str, Any]]) -> TextTable:
    metrics = [name for name in _SHORT_LABELS if any(summary.get(name) for summary in summaries.values())]
    rows = [
        [
            name,
            *(_mean(summary.get(metric), 3 if metric == "estoi" else 1) for metric in metrics),
            str(summary["unstable"]),
            "-" if summary["margin"] is None else f"{summary['margin']:.2f}",
        ]
        for name, summary in summaries.items()
    ]
    return TextTable(caption, ["", *(_SHORT_LABELS[name] for name in metrics), "unstable", "margin"], rows)


def units_table(units: dict[str, Any]) -> TextTable:
    rows = [
        [title, *(format_spread(summary) for summary in units[state].values())]
        for state, title in (("as_made", "as made"), ("trimmed", "with one gain trim"))
    ]
    caption = "Mean [5th, 95th percentile] over 20 simulated units, each averaged over the ears."
    return TextTable(caption, ["", *(LABELS[name] for name in units["as_made"])], rows)


def _design_names(results: dict[str, Any]) -> list[str]:
    """Only `fit` has the entry `baselines`. Elsewhere the name is that of a user's file, and stays as it is."""
    return [name.replace("_", " ") if "baselines" in results else name for name in results["designs"]]


def sizes_table(chip: dict[str, Any]) -> TextTable:
    metrics = [name for name in ("nr", "sd", "snr_gain") if any(size[name] for size in chip["sizes"])]
    rows = [
        [
            " + ".join(map(str, size["biquads"])),
            f"{size['multiplications'] / 1e6:.3g}",
            *(format_spread(size[name]) for name in metrics),
            str(size["unstable"]),
        ]
        for size in chip["sizes"]
    ]
    headings = ["biquads", "million mult./s", *(LABELS[name] for name in metrics), "unstable"]
    return TextTable(
        "By the number of biquads, on the ears of the verdict: mean [5th, 95th percentile].", headings, rows
    )


def _mean(summary: dict[str, Any] | None, digits: int) -> str:
    return "-" if summary is None or summary["mean"] < _SILENT else f"{summary['mean']:z.{digits}f}"


def _mean_and_range(summary: dict[str, Any] | None, digits: int) -> str:
    return "-" if summary is None or summary["mean"] < _SILENT else format_spread(summary, digits)


def _is_small(summaries: list[dict[str, Any]]) -> bool:
    return any(summary.get("cost") and summary["cost"]["mean"] < 1 for summary in summaries)


def missing_reasons(missing: dict[str, str]) -> list[str]:
    """One sentence for each reason, from metric names and why each is missing."""
    return [
        f"Missing {', '.join(name for name in missing if missing[name] == reason)}: {reason}."
        for reason in dict.fromkeys(missing.values())
    ]


def to_json(values: Any) -> str:
    """Valid JSON, with null for NaN."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, dict):
            return {name: plain(entry) for name, entry in value.items()}
        if isinstance(value, list):
            return [plain(entry) for entry in value]
        return None if isinstance(value, float) and not np.isfinite(value) else value

    return json.dumps(plain(values), indent=1, allow_nan=False) + "\n"


def _stability_rows(summaries: list[dict[str, Any]]) -> list[list[str]]:
    def least(key: str, scale: float, digits: int) -> list[str]:
        return ["-" if each.get("margin") is None else f"{scale * each[key]:.{digits}f}" for each in summaries]

    return [
        ["unstable", *(str(summary.get("unstable", "-")) for summary in summaries)],
        ["smallest margin", *least("margin", 1, 3)],
        ["gain margin (dB)", *least("gain_margin", 1, 1)],
        ["delay margin (µs)", *least("delay_margin", 1e6, 1)],
    ]
