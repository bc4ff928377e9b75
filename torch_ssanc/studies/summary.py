"""From scenarios to curves, and from curves to a recommended mu."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..results.scores import Spread
from ..results.tables import TextTable, format_spread
from .scenarios import Scenario

_DEPLOYABLE = ("refined", "stabilized", "robust", "mean_path")


class Point(NamedTuple):
    """The scenarios that share the first five fields. Unstable ones are counted, and never averaged."""

    ear: str
    case: str
    ears: str
    loop: str
    mu: float
    scenarios: int
    unstable: int
    nr: Spread | None = None
    sd: Spread | None = None
    snr_gain: Spread | None = None
    amplification: Spread | None = None
    pesq: Spread | None = None
    estoi: Spread | None = None


def summarize(scenarios: Iterable[Scenario]) -> list[Point]:
    groups: dict[tuple[str, str, str, str, float], list[Scenario]] = defaultdict(list)
    for each in scenarios:
        groups[each.ear, each.case, each.ears, each.loop, each.mu].append(each)
    points = []
    for group, members in groups.items():
        spreads: dict[str, Any] = {
            name: Spread.of(np.array([getattr(each, name) for each in members])) for name in Point._field_defaults
        }
        points.append(Point(*group, len(members), sum(not each.stable for each in members), **spreads))
    return points


def select(points: list[Point], **wanted: Any) -> list[Point]:
    chosen = [point for point in points if all(getattr(point, name) == value for name, value in wanted.items())]
    return sorted(chosen, key=lambda point: point.mu)


def fairest_curves(points: list[Point]) -> dict[str, list[Point]]:
    """By case: the closed loop, on unseen ears where the case has any."""
    closed = {point.case: select(points, case=point.case, loop="closed") for point in points}
    return {case: select(curve, ears="unseen") or curve for case, curve in closed.items()}


def recommend(points: list[Point], sd_limit: float) -> dict[str, Point | None]:
    """For each design that serves many ears: the point with the most NR that meets the limit with no unstable ear."""

    def best(curve: list[Point]) -> Point | None:
        fitting = {p.nr.mean: p for p in reversed(curve) if not p.unstable and p.nr and p.sd and p.sd.mean <= sd_limit}
        return fitting[max(fitting)] if fitting else None

    curves = fairest_curves(points)
    return {case: best(curves[case]) for case in _DEPLOYABLE if case in curves}


def recommendation_text(recommended: dict[str, Point | None], sd_limit: float) -> list[str]:
    goal = f"a mean SD of at most {sd_limit:g} dB with every ear stable"
    if not recommended:
        return ["No mu is recommended, since study.cases holds no design that serves many ears."]
    if not any(recommended.values()):
        return [f"No mu in the sweep gives {goal}."]
    lines = [f"For {goal}:"]
    for case, point in recommended.items():
        if point and point.nr and point.sd:
            scores = f"NR {point.nr.mean:.1f} dB, SD {point.sd.mean:.1f} dB, closed loop, {point.ears} ears"
            lines.append(f"{case}: mu = {point.mu:g} ({scores})")
        else:
            lines.append(f"{case}: no mu in the sweep meets it")
    return lines


def stability_text(points: list[Point], feedback: str) -> list[str]:
    """From which mu on each case howls, on its fairest ears."""
    lines = [f"The closed loop, with {feedback}:"]
    for case, curve in fairest_curves(points).items():
        outcome = f"stable at every mu, on {curve[0].ears} ears"
        if first := next((point for point in curve if point.unstable), None):
            outcome = (
                f"first howls at mu = {first.mu:g}, in {first.unstable} of {first.scenarios} {first.ears} scenarios"
            )
        lines.append(f"{case}: {outcome}")
    return lines


def sweep_table(points: list[Point]) -> TextTable:
    rows = []
    for case, curve in fairest_curves(points).items():
        rows.append([f"{case}, {curve[0].ears}"])
        for point in curve:
            metrics = map(format_spread, (point.nr, point.sd, point.snr_gain))
            rows.append([f"{point.mu:g}", *metrics, f"{point.unstable}/{point.scenarios}"])
    caption = "Closed loop: mean [5th, 95th percentile] of the stable scenarios."
    return TextTable(caption, ["mu", "NR (dB)", "SD (dB)", "SNR gain (dB)", "unstable"], rows)


def scenarios_csv(scenarios: list[Scenario]) -> str:
    """A value that does not exist is an empty cell."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([Scenario._fields, *(map(_cell, each) for each in scenarios)])
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return None if np.isnan(value) else f"{value:.7g}"
    return int(value) if isinstance(value, bool) else value
