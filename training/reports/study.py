"""The figures and the report of `training.study`."""

import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torch_ssanc as ssanc
from torch_ssanc.loop.stability import LOOPS
from torch_ssanc.support.files import write_atomically
from torch_ssanc.support.inputs import Array

from ..jobs.study.scenarios import EarStudy
from ..jobs.study.summary import Point, fairest_curve, recommendation_text, select, stability_text, sweep_table
from .drawing import COLOURS, figure_bytes, legend_on_top, panels, spectra_figure
from .listening import sound_at_ear
from .page import Section, render_page
from .tables import LABELS, missing_reasons
from .verdict import FEEDBACK, simulated_mark

_PAPER_CASES = ("matched", "mismatched", "robust")
_PAPER_MU = 1  # inside the range of the paper's figures
_FEWEST = 3
_MARKERS = {"matched": "o", "mismatched": "s", "robust": "^", "mean_path": "v", "stabilized": "D", "refined": "P"}
_MU_AXIS = r"$\log_{10}\,\mu$"
_BANDS = "Lines are means over the stable scenarios; bands run from the 5th to the 95th percentile."


def write_study_report(
    sides: dict[str, EarStudy], summary: dict[str, Any], configuration: str, folder: Path, render: Callable[..., Any]
) -> None:
    """report.html, and each of its figures as PNG and PDF. `render` runs tasks as `run_locally` does."""
    sections = []
    for ear, side in sides.items():
        points = [point for point in summary["points"] if point["ear"] == ear]
        advice = recommendation_text(summary["recommended"][ear], summary["sd_limit"])
        stable = stability_text(points, FEEDBACK[side.ears.at(0).feedback_state])
        notes = [*summary["notes"][ear], *missing_reasons(summary["missing"])]
        sections += [
            Section(f"{ear.capitalize()} ear", notes),
            Section("Recommendation", advice),
            Section("Stability", stable[:1], points=stable[1:]),
        ]
        figures = list(_figures(side, points))
        files = dict(render(_as_files, ([figure for *_, figure in figures], summary["simulated"]), range(len(figures))))
        for index, (name, heading, text, _) in enumerate(figures):
            for kind, content in files[index].items():
                write_atomically(folder / "figures" / f"{ear}_{name}.{kind}", content)
            sections.append(Section(heading, [text], png=files[index]["png"]))
        sections.append(Section("All values", table=sweep_table(points)))
    title = "Study of mu" + simulated_mark(summary)
    write_atomically(folder / "report.html", render_page(title, sections, configuration))


def _as_files(job: tuple[list[Figure], bool], index: int) -> dict[str, bytes]:
    figure, simulated = job[0][index], job[1]
    if simulated:
        figure.supxlabel("Simulated data", x=0.995, ha="right", fontsize=8, color="0.4")
    png = figure_bytes(figure, dpi=200)
    figure.set_layout_engine("none")  # it is laid out now
    return {"png": png, "pdf": figure_bytes(figure, "pdf")}


def _figures(side: EarStudy, points: list[Point]) -> Iterator[tuple[str, str, str, Figure]]:
    cases = list(dict.fromkeys(point["case"] for point in points))
    for loop in LOOPS:
        # As in the paper, every filter but the mismatched one is scored on ears that it was designed for.
        curves = {
            case: select(points, case=case, loop=loop, ears="unseen" if case == "mismatched" else "seen")
            for case in cases
        }
        if paper := {case: curve for case, curve in curves.items() if case in _PAPER_CASES}:
            yield f"paper_{loop}", f"The paper's cases, {loop} loop", _BANDS, _sweep(paper)
    shared = [case for case in cases if case not in ("matched", "mismatched")]
    if shared:
        seen = {case: select(points, case=case, loop="closed", ears="seen") for case in shared}
        yield "designs_seen", "One filter for all ears: closed loop, design ears", _BANDS, _sweep(seen)
    if shared and side.plan.folds:
        unseen = {case: fairest_curve(points, case) for case in shared}
        heading = "One filter for all ears: closed loop, people left out of the design"
        yield "designs_unseen", heading, _BANDS, _sweep(unseen)
    fairest = {case: fairest_curve(points, case) for case in cases}
    text = "Closed loop, on unseen ears where there are any. Each mark is one mu."
    yield "tradeoff", "SNR gain against distortion", text, _tradeoff(fairest, side.settings.sd_limit)
    yield "unstable", "Unstable ears", "Unstable scenarios are in no other figure.", _unstable(points, cases)
    yield "spectra", "Spectra at the ear", *_spectra(side)


def _sweep(curves: dict[str, list[Point]]) -> Figure:
    known = [name for name in ("pesq", "estoi") if any(point[name] for curve in curves.values() for point in curve)]
    metrics = ["nr", "sd", *known]
    if len(metrics) % 2:  # fill the last row of panels
        metrics.append("snr_gain")
    figure, axes = panels(len(metrics) // 2, 2, 2.9, sharex=True)
    for panel, metric in zip(axes, metrics, strict=True):
        for case, curve in curves.items():
            mu = np.log10([point["mu"] for point in curve])
            _line(panel, mu, _values(curve, metric), case)
            low, high = _values(curve, metric, "p5"), _values(curve, metric, "p95")
            panel.fill_between(mu, low, high, color=COLOURS[case], alpha=0.16, linewidth=0)
        counts = [point[metric]["count"] for curve in curves.values() for point in curve if point[metric]]
        panel.set_ylabel(LABELS[metric] + (rf" ($n \leq {max(counts)}$)" if metric in known else ""))
    for panel in axes[-2:]:
        panel.set_xlabel(_MU_AXIS)
    legend_on_top(figure)
    return figure


def _tradeoff(curves: dict[str, list[Point]], sd_limit: float) -> Figure:
    figure, axes = panels(1, 2, 3.3, sharex=True)
    for panel, metric in zip(axes, ("snr_gain", "nr"), strict=True):
        for case, curve in curves.items():
            _line(panel, _values(curve, "sd"), _values(curve, metric), case)
        panel.axvline(sd_limit, color="k", linestyle=":", linewidth=1)
        panel.set(xlabel=f"{LABELS['sd']}; dotted: the limit", ylabel=LABELS[metric])
    legend_on_top(figure)
    return figure


def _unstable(points: list[Point], cases: list[str]) -> Figure:
    groups = [group for group in ("seen", "unseen") if select(points, ears=group)]
    figure, axes = panels(1, len(groups), 3.0, sharey=True)
    for panel, group in zip(axes, groups, strict=True):
        for case in cases:
            if curve := select(points, case=case, loop="closed", ears=group):
                share = np.array([100 * point["unstable"] / point["scenarios"] for point in curve])
                _line(panel, np.log10([point["mu"] for point in curve]), share, case)
        panel.set(xlabel=_MU_AXIS, title="Design ears" if group == "seen" else "Unseen ears")
    top = max(axes[0].get_ylim()[1], 5)
    axes[0].set(ylabel="Unstable scenarios (%)", ylim=(-0.04 * top, top))
    legend_on_top(figure)
    return figure


def _spectra(side: EarStudy) -> tuple[str, Figure]:
    mu = min(side.settings.mu, key=lambda value: abs(np.log(value / _PAPER_MU)))
    spec, scene, ears = dataclasses.replace(side.spec, mu=mu), side.design_scene, side.ears
    paths = ears.paths[side.plan.paths]
    typical = side.plan.paths[np.argsort(np.linalg.norm(paths - paths.mean(0), axis=-1))[len(paths) // 2]]
    filters = {
        "matched": ssanc.design(scene, ears.at(typical), spec),
        "robust": ssanc.design(scene, ears.at(side.plan.paths), spec, weights=ears.weights[side.plan.paths]),
    }
    text = f"Closed loop at mu = {mu:g} on path {typical}, a median ear. A filter that howls there is left out."
    return text, spectra_figure(sound_at_ear(side.scene, spec, filters, ears.at(typical)), scene.sample_rate)


def _values(curve: list[Point], metric: str, statistic: str = "mean") -> Array:
    """NaN where so few scenarios are stable that their mean would be noise."""
    enough = min(_FEWEST, max((point[metric]["count"] for point in curve if point[metric]), default=0))
    return np.array([p[metric][statistic] if p[metric] and p[metric]["count"] >= enough else np.nan for p in curve])


def _line(panel: Axes, x: Array, y: Array, case: str) -> None:
    panel.plot(x, y, color=COLOURS[case], marker=_MARKERS[case], markersize=4, linewidth=1.4, label=case)
