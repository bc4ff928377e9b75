"""Designing and scoring the scenarios of one task."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..designs.closed_form import design
from ..designs.refining import refined_design
from ..designs.stabilizing import stabilized_design
from ..filters.fir import ControlFilter
from ..fitting.designing import configured_refinement
from ..loop.stability import LOOPS
from ..problem import Problem
from ..scene import Scene
from ..scoring.from_audio import evaluate
from ..scoring.from_spectra import SpectralScorer
from ..scoring.pesq_estoi import PERCEPTUAL_METRICS
from ..spec import Spec
from ..support.inputs import Array
from .plan import Plan, Task


class Scenario(NamedTuple):
    """One filter on one path, and a row of scenarios.csv. A score is NaN if the loop howls or it was not computed."""

    ear: str
    case: str
    ears: str  # "seen" or "unseen"
    loop: str
    mu: float
    fold: int | None
    design_path: int | None  # of a design on a single path
    path: int
    stable: bool
    margin: float
    nr: float = np.nan
    sd: float = np.nan
    snr_gain: float = np.nan
    amplification: float = np.nan
    pesq: float = np.nan
    estoi: float = np.nan


class EarStudy(NamedTuple):
    """All that a worker needs to study the left or the right ear."""

    problem: Problem
    plan: Plan
    scene: Scene  # the audio to score on
    scorer: SpectralScorer


def run_task(sides: dict[str, EarStudy], task: Task) -> tuple[list[Scenario], dict[str, str]]:
    """Its scenarios, and the reasons for the metrics that are missing."""
    side = sides[task.ear]
    problem = side.problem
    paths = side.plan.paths
    spec = dataclasses.replace(problem.spec, mu=task.mu)
    judge = _Judge(side, task)
    scenarios: list[Scenario] = []
    for index in task.design_paths:
        cases: dict[int, str] = {path: "matched" if path == index else "mismatched" for path in paths.tolist()}
        if cases := {path: case for path, case in cases.items() if case in problem.config.study.cases}:
            control = design(problem.scene, problem.ears[index], spec)
            scenarios += sorted(judge.scenarios(control, cases, index), key=lambda each: each.case)
    if not task.design_paths:
        tested = paths if task.fold is None else side.plan.folds[task.fold]
        for case, control in _shared_designs(
            problem, spec, paths if task.fold is None else np.setdiff1d(paths, tested)
        ):
            scenarios += judge.scenarios(control, dict.fromkeys(tested.tolist(), case), None)
    return scenarios, judge.missing


def _shared_designs(problem: Problem, spec: Spec, ears: Array) -> Iterator[tuple[str, ControlFilter]]:
    """Those that serve many ears, by their case."""
    settings = problem.config.study
    request = problem.request(ears).changed(spec=spec, sd_target=None)
    if "robust" in settings.cases:
        yield "robust", design(problem.scene, request.ears, spec, weights=request.weights)
    if "mean_path" in settings.cases:
        yield "mean_path", design(problem.scene, request.ears.mean(request.weights), spec)
    if "stabilized" in settings.cases or "refined" in settings.cases:
        stabilized = stabilized_design(request)
        if "stabilized" in settings.cases:
            yield "stabilized", stabilized
        if "refined" in settings.cases:
            refinement = configured_refinement(problem, request)
            schedule = dataclasses.replace(refinement.schedule, iterations=settings.iterations)
            if schedule.optimizer == "auto":  # within a study's few iterations, newton gets much further
                schedule = dataclasses.replace(schedule, optimizer="newton")
            yield "refined", refined_design(request, stabilized, dataclasses.replace(refinement, schedule=schedule))


class _Judge:
    """Scores one task's filters. PESQ and ESTOI are kept, since a stabilized filter is often the robust one."""

    def __init__(self, side: EarStudy, task: Task) -> None:
        self.missing: dict[str, str] = {}
        self._side = side
        self._task = task
        self._perceptual = [name for name in PERCEPTUAL_METRICS if name in side.problem.config.evaluate.metrics]
        self._heard: dict[tuple[bytes, str], dict[int | None, dict[str, float]]] = {}  # by taps and loop, then by path

    def scenarios(self, control: ControlFilter, cases: Mapping[int, str], source: int | None) -> Iterator[Scenario]:
        """`cases` has the paths to score on, and the case of each. `source` is the one path it was designed on."""
        task = self._task
        paths = np.array(list(cases))
        for loop in LOOPS:
            scores = self._side.scorer(control, loop, paths)
            self.missing |= scores.missing
            sampled = [path for path in paths[scores.stable].tolist() if self._is_sampled(cases[path], source, path)]
            heard = self._hear(control, loop, sampled, source)
            for position, (path, case) in enumerate(cases.items()):
                yield Scenario(
                    ear=task.ear,
                    case=case,
                    ears="unseen" if case == "mismatched" or task.fold is not None else "seen",
                    loop=loop,
                    mu=task.mu,
                    fold=task.fold,
                    design_path=source,
                    path=path,
                    stable=bool(scores.stable[position]),
                    margin=float(scores.margin[position]),
                    **{name: float(values[position]) for name, values in scores.items()},
                    **heard.get(path, {}),
                )

    def _hear(
        self, control: ControlFilter, loop: str, paths: list[int], source: int | None
    ) -> dict[int, dict[str, float]]:
        """PESQ and ESTOI on each of the paths."""
        ears = self._side.problem.ears
        taps = control.stages().taps.tobytes()
        known = self._heard.setdefault((taps, loop), {})
        if source in self._heard.get((taps, "ideal"), {}) and not ears.has_feedback:
            known[source] = self._heard[taps, "ideal"][source]  # on its own path, a filter's loop is the ideal one
        if self._perceptual and (new := [path for path in paths if path not in known]):
            found = evaluate(control, self._side.scene, ears[new], loop, self._perceptual)
            known |= {path: {name: float(found[name][index]) for name in found} for index, path in enumerate(new)}
            self.missing |= found.missing
        return {path: known[path] for path in paths if path in known}

    def _is_sampled(self, case: str, source: int | None, path: int) -> bool:
        if self._side.problem.config.study.perceptual == "all":
            return True
        if case == "mismatched":
            return (source, path) in self._side.plan.perceptual_pairs
        return self._task.fold is None and path in self._side.plan.perceptual_paths
