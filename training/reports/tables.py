"""Summaries over ears, and the table that the terminal and the report both show."""

import json
from typing import Any, NamedTuple

import numpy as np

from torch_ssanc.inputs import Array

LABELS = {
    "cost": "cost",
    "nr": "NR (dB)",
    "sd": "SD (dB)",
    "snr_gain": "SNR gain (dB)",
    "pesq": "PESQ improvement",
    "estoi": "ESTOI improvement",
    "power": "loudspeaker (dB)",
    "amplification": "worst band (dB)",
}
GROUPS = {"design": "Design ears", "held_out": "Held-out ears"}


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


def comparison_table(results: dict[str, Any]) -> TextTable:
    """The designs side by side, from the contents of metrics.json."""
    designs, rows = results["designs"].values(), []
    for group, title in GROUPS.items():
        if not results["ears"][group]:
            continue
        summaries = [design[group] for design in designs]
        rows.append([f"{title} ({len(results['ears'][group])})"])
        for name in (name for name in LABELS if name in summaries[0]):
            digits = 2 if name in ("pesq", "estoi") else 1
            rows.append([LABELS[name], *(format_spread(summary[name], digits) for summary in summaries)])
        rows += _stability_rows(summaries)
    if guards := [design["guard"] for design in designs if design["guard"]]:
        rows += [[f"Guard paths ({guards[0]['paths']})"], *_stability_rows(guards)]
    caption = (
        f"Closed loop, evaluated on the {results['evaluated_on']}: "
        "mean [5th, 95th percentile]. Unstable ears are counted and left out of all other rows."
    )
    return TextTable(caption, ["", *results["designs"]], rows)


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
    margins = ["-" if summary["margin"] is None else f"{summary['margin']:.3f}" for summary in summaries]
    return [["unstable", *(str(summary["unstable"]) for summary in summaries)], ["smallest margin", *margins]]
