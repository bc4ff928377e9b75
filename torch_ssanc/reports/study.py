"""The figures and the report of a study."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .. import plot
from ..designs.closed_form import design
from ..loop.stability import LOOPS
from ..plot.drawing import draw_spectra, figure_bytes, figure_of
from ..results.listening import sound_at_ear
from ..results.tables import missing_reasons
from ..results.verdict import simulated_mark
from ..scoring.pesq_estoi import PERCEPTUAL_METRICS
from ..studies.plan import SINGLE_PATH_CASES
from ..studies.run import Sweep, notes_on, words_on_side
from ..studies.scenarios import EarStudy
from ..studies.summary import select, sweep_table
from ..support.files import write_atomically
from ..support.workers import run_locally
from .page import Section, render_page

_PAPER_CASES = ("matched", "mismatched", "robust")
_PAPER_MU = 1  # inside the range of the paper's figures
_BANDS = "Lines are means over the stable scenarios; bands run from the 5th to the 95th percentile."


def write_study_report(study: Sweep, configuration: str, folder: Path) -> None:
    """report.html, and each of its figures as PNG and PDF."""
    sections = []
    for ear, side in study.sides.items():
        stable, recommendation = words_on_side(study, ear)
        notes = [*notes_on(side), *missing_reasons(study.missing)]
        sections += [
            Section(f"{ear.capitalize()} ear", notes, warnings=side.problem.warnings),
            Section("Recommendation", recommendation),
            Section("Stability", stable[:1], points=stable[1:]),
        ]
        names, headings, texts, figures = zip(*_figures(study, ear), strict=True)
        drawn = dict(run_locally(_as_files, (figures, study.simulated), range(len(figures)), study.config.workers))
        for index, name in enumerate(names):
            for kind, content in drawn[index].items():
                write_atomically(folder / "figures" / f"{ear}_{name}.{kind}", content)
            sections.append(Section(headings[index], [texts[index]], png=drawn[index]["png"]))
        sections.append(Section("All values", table=sweep_table([each for each in study.points if each.ear == ear])))
    title = "Study of mu" + simulated_mark(study.simulated)
    write_atomically(folder / "report.html", render_page(title, sections, configuration))


def _as_files(job: tuple[tuple[Figure, ...], bool], index: int) -> dict[str, bytes]:
    figures, simulated = job
    if simulated:
        figures[index].supxlabel("Simulated data", x=0.995, ha="right", fontsize=8, color="0.4")
    png = figure_bytes(figures[index], dpi=200)
    figures[index].set_layout_engine("none")  # it is laid out now
    return {"png": png, "pdf": figure_bytes(figures[index], "pdf")}


def _figures(study: Sweep, ear: str) -> Iterator[tuple[str, str, str, Figure]]:
    """The name of each one's files, its heading, its text, and itself."""

    def over_mu(cases: list[str], loop: str, ears: str) -> Figure:
        points = [each for each in select(study.points, ear=ear, loop=loop) if each.case in cases]
        points = [each for each in points if each.ears == ears or each.case == "mismatched"]
        metrics = ["nr", "sd", *(name for name in PERCEPTUAL_METRICS if any(getattr(each, name) for each in points))]
        if len(metrics) % 2:  # fill the last row of panels
            metrics.append("snr_gain")
        draw = partial(plot.sweep, study, cases=cases, loop=loop, ears=ears, ear=ear)
        return figure_of([partial(draw, metric=name) for name in metrics], 2.9, columns=2, sharex=True)

    cases = list(dict.fromkeys(point.case for point in study.points))
    if paper := [case for case in cases if case in _PAPER_CASES]:
        for loop in LOOPS:  # as in the paper, every filter but the mismatched one is scored on its design ears
            yield f"paper_{loop}", f"The paper's cases, {loop} loop", _BANDS, over_mu(paper, loop, "seen")
    if shared := [case for case in cases if case not in SINGLE_PATH_CASES]:
        heading = "One filter for all ears: closed loop"
        yield "designs_seen", f"{heading}, design ears", _BANDS, over_mu(shared, "closed", "seen")
        if study.sides[ear].plan.folds:
            yield (
                "designs_unseen",
                f"{heading}, people left out of the design",
                _BANDS,
                over_mu(shared, "closed", "unseen"),
            )
    tradeoffs = [partial(plot.sweep_tradeoff, study, metric=name, ear=ear) for name in ("snr_gain", "nr")]
    text = "Closed loop, on unseen ears where there are any. Each mark is one mu."
    yield "tradeoff", "SNR gain against distortion", text, figure_of(tradeoffs, 3.3, sharex=True)
    groups = [group for group in ("seen", "unseen") if select(study.points, ear=ear, ears=group)]
    shares = [partial(plot.unstable, study, ears=group, ear=ear) for group in groups]
    yield "unstable", "Unstable ears", "Unstable scenarios are in no other figure.", figure_of(shares, sharey=True)
    yield "spectra", "Spectra at the ear", *_spectra(study.sides[ear])


def _spectra(side: EarStudy) -> tuple[str, Figure]:
    problem = side.problem
    used = side.plan.paths
    mu = min(problem.config.study.mu, key=lambda value: abs(np.log(value / _PAPER_MU)))
    spec = dataclasses.replace(problem.spec, mu=mu)
    paths = problem.ears.paths[used]
    typical = used[np.argsort(np.linalg.norm(paths - paths.mean(0), axis=-1))[len(paths) // 2]]
    filters = {
        "matched": design(problem.scene, problem.ears[typical], spec),
        "robust": design(problem.scene, problem.ears[used], spec, weights=problem.ears.weights[used]),
    }
    heard = sound_at_ear(side.scene, spec, filters, problem.ears[typical])
    rate = side.scene.sample_rate
    panels = [partial(draw_spectra, part=part, signals=signals, sample_rate=rate) for part, signals in heard.items()]
    text = f"Closed loop at mu = {mu:g} on path {typical}, a median ear. A filter that howls there is left out."
    return text, figure_of(panels, 3.4, sharey=True)
