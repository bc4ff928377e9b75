"""From scenarios to curves, and from curves to a recommended mu."""

import csv
import io
from collections import defaultdict
from typing import Any

import numpy as np

from ...reports.tables import TextTable, format_spread, spread
from .scenarios import COLUMNS, METRICS, Row

Point = dict[str, Any]
_GROUP = ("ear", "case", "ears", "loop", "mu")
_DEPLOYABLE = ("refined", "stabilized", "robust", "mean_path")


def summarize(rows: list[Row]) -> list[Point]:
    """One point for each ear, case, seen or unseen, loop and mu. Unstable scenarios are counted, never averaged."""
    groups: dict[tuple[Any, ...], list[Row]] = defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in _GROUP)].append(row)
    return [
        dict(zip(_GROUP, group, strict=True))
        | {"scenarios": len(members), "unstable": sum(not row["stable"] for row in members)}
        | {name: spread(np.array([row[name] for row in members], dtype=float)) for name in METRICS}
        for group, members in groups.items()
    ]


def select(points: list[Point], **wanted: Any) -> list[Point]:
    chosen = [point for point in points if all(point[name] == value for name, value in wanted.items())]
    return sorted(chosen, key=lambda point: point["mu"])


def fairest_curve(points: list[Point], case: str) -> list[Point]:
    """The closed loop, on unseen ears where the case has any."""
    closed = select(points, case=case, loop="closed")
    return select(closed, ears="unseen") or closed


def recommend(points: list[Point], sd_limit: float) -> dict[str, Point | None]:
    """For each design that serves many ears: the point with the most NR that meets the limit with no unstable ear."""
    return {
        case: max(
            (p for p in curve if not p["unstable"] and p["sd"] and p["nr"] and p["sd"]["mean"] <= sd_limit),
            key=lambda point: point["nr"]["mean"],
            default=None,
        )
        for case in _DEPLOYABLE
        if (curve := fairest_curve(points, case))
    }


def recommendation_text(recommended: dict[str, Point | None], sd_limit: float) -> list[str]:
    goal = f"a mean SD of at most {sd_limit:g} dB with every ear stable"
    if not recommended:
        return ["No mu is recommended, since study.cases holds no design that serves many ears."]
    if not any(recommended.values()):
        return [f"No mu in the sweep gives {goal}."]
    return [f"For {goal}:"] + [
        f"{case}: mu = {point['mu']:g} (NR {point['nr']['mean']:.1f} dB, SD {point['sd']['mean']:.1f} dB, "
        f"closed loop, {point['ears']} ears)"
        if point
        else f"{case}: no mu in the sweep meets it"
        for case, point in recommended.items()
    ]


def stability_text(points: list[Point], feedback: str) -> list[str]:
    """From which mu on each case howls, on its fairest ears."""
    lines = [f"The closed loop, with {feedback}:"]
    for case in dict.fromkeys(point["case"] for point in points):
        curve = fairest_curve(points, case)
        outcome = f"stable at every mu, on {curve[0]['ears']} ears"
        if howling := [point for point in curve if point["unstable"]]:
            first = howling[0]
            share = f"{first['unstable']} of {first['scenarios']} {first['ears']} scenarios"
            outcome = f"first howls at mu = {first['mu']:g}, in {share}"
        lines.append(f"{case}: {outcome}")
    return lines


def sweep_table(points: list[Point]) -> TextTable:
    rows = []
    for case in dict.fromkeys(point["case"] for point in points):
        curve = fairest_curve(points, case)
        rows.append([f"{case}, {curve[0]['ears']}"])
        for point in curve:
            metrics = [format_spread(point[name]) for name in ("nr", "sd", "snr_gain")]
            rows.append([f"{point['mu']:g}", *metrics, f"{point['unstable']}/{point['scenarios']}"])
    caption = "Closed loop: mean [5th, 95th percentile] of the stable scenarios."
    return TextTable(caption, ["mu", "NR (dB)", "SD (dB)", "SNR gain (dB)", "unstable"], rows)


def scenarios_csv(rows: list[Row]) -> str:
    """A value that does not exist is an empty cell."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(names := (*COLUMNS, *METRICS))
    writer.writerows([_cell(row[name]) for name in names] for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return None if np.isnan(value) else f"{value:.7g}"
    return int(value) if isinstance(value, bool) else value
