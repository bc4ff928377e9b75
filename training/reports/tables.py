"""Summaries over ears, and the table that the terminal and the report both show."""

import json
from typing import Any, NamedTuple

import numpy as np

from torch_ssanc.scoring.metrics import METRICS
from torch_ssanc.support.inputs import Array

from .verdict import FEEDBACK

LABELS = {"cost": "cost"} | {name: metric.label for name, metric in METRICS.items()}
_TITLES = {"off": "control off", "reference_only": "ref. only"}
_SILENT = -250  # dB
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


def title_of(name: str) -> str:
    """A filter's name as people read it."""
    return _TITLES.get(name, name.replace("_", " "))


def comparison_table(results: dict[str, Any], percentiles: bool = True) -> TextTable:
    """The designs and then the baselines side by side, from the contents of metrics.json."""
    baselines = results.get("baselines", {})
    columns = [*results["designs"].values(), *baselines.values()]
    ranges = [percentiles] * len(results["designs"]) + [False] * len(baselines)
    rows = []
    if any(column["mu"] is not None for column in columns):
        rows.append(
            [
                "mu",
                *(
                    "-" if column["mu"] is None or not column["multiplications"] else f"{column['mu']:.3g}"
                    for column in columns
                ),
            ]
        )
    if "gain" in columns[0]["design"]:
        rows.append([LABELS["gain"], *(_cell(column["design"]["gain"], 1, False) for column in columns)])
    rows.append(["million mult./s", *(f"{column['multiplications'] / 1e6:.3g}" for column in columns)])
    rows.append(
        [
            "margin of all mixes",
            *(f"{column['mix_margin']:.3f}" if column["mix_margin"] else "none" for column in columns),
        ]
    )
    for group, title in GROUPS.items():
        if not results["ears"][group]:
            continue
        summaries = [column[group] for column in columns]
        rows.append([f"{title} ({len(results['ears'][group])})"])
        for name in (name for name in LABELS if name in summaries[0] and name != "gain"):
            digits = 2 if name in ("pesq", "estoi") or (name == "cost" and _is_small(summaries)) else 1
            rows.append(
                [LABELS[name], *(_cell(each[name], digits, wide) for each, wide in zip(summaries, ranges, strict=True))]
            )
        rows += _stability_rows(summaries)
    if guards := [column["guard"] for column in columns if column["guard"]]:
        rows += [[f"Guard paths ({guards[0]['paths']})"], *_stability_rows(guards)]
    caption = (
        f"Closed loop with {FEEDBACK[results['feedback']]}, evaluated on the {results['evaluated_on']}: "
        f"mean{' [5th, 95th percentile]' if percentiles else ''}. "
        "Unstable ears are counted and left out of all other rows."
    )
    # A saved filter's name is its user's text.
    names = [name.replace("_", " ") if "baselines" in results else name for name in results["designs"]]
    return TextTable(caption, ["", *names, *map(title_of, baselines)], rows)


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


def _cell(summary: dict[str, Any] | None, digits: int, percentiles: bool) -> str:
    if summary is None or summary["mean"] < _SILENT:
        return "-"
    return format_spread(summary, digits) if percentiles else f"{summary['mean']:z.{digits + 1}f}"


def _is_small(summaries: list[dict[str, Any]]) -> bool:
    return any(summary["cost"] and summary["cost"]["mean"] < 1 for summary in summaries)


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
        return ["-" if each["margin"] is None else f"{scale * each[key]:.{digits}f}" for each in summaries]

    return [
        ["unstable", *(str(summary["unstable"]) for summary in summaries)],
        ["smallest margin", *least("margin", 1, 3)],
        ["gain margin (dB)", *least("gain_margin", 1, 1)],
        ["delay margin (µs)", *least("delay_margin", 1e6, 1)],
    ]
