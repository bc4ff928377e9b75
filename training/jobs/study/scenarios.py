"""Designing and scoring the scenarios of one task."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

import torch_ssanc as ssanc
from torch_ssanc import ControlFilter, Spec
from torch_ssanc.designs.refining import refined_design
from torch_ssanc.designs.request import DesignRequest
from torch_ssanc.designs.stabilizing import stabilized_design
from torch_ssanc.loop.stability import LOOPS
from torch_ssanc.scoring.formulas import POWER_METRICS
from torch_ssanc.scoring.pesq_estoi import PERCEPTUAL_METRICS
from torch_ssanc.support.inputs import Array

from ...configuration.keys import StudyConfig
from ...configuration.unpacking import RefineOptions
from ...data.ears import SplitEars
from .plan import Plan, Task

Row = dict[str, Any]
Heard = dict[tuple[bytes, str], dict[int | None, dict[str, float]]]  # PESQ and ESTOI by taps and loop, then by path
COLUMNS = ("ear", "case", "ears", "loop", "mu", "fold", "design_path", "path", "stable", "margin")
METRICS = (*POWER_METRICS, *PERCEPTUAL_METRICS)


class EarStudy(NamedTuple):
    """All that a worker needs to study the left or the right ear."""

    design_scene: ssanc.Scene
    ears: SplitEars
    spec: Spec
    settings: StudyConfig
    refinement: RefineOptions
    limits: ssanc.Limits
    tolerance: ssanc.Tolerance
    perceptual: list[str]  # which of PESQ and ESTOI
    plan: Plan
    scene: ssanc.Scene  # the audio to score on
    scorer: ssanc.SpectralScorer


def run_task(sides: dict[str, EarStudy], task: Task) -> dict[str, Any]:
    """`{"rows": one per scenario, "missing": metric to reason}`, in plain values."""
    side, missing = sides[task.ear], dict[str, str]()
    spec, plan = dataclasses.replace(side.spec, mu=task.mu), side.plan
    rows: list[Row] = []
    heard: Heard = {}
    for index in task.design_paths:
        control = ssanc.design(side.design_scene, side.ears.at(index), spec)
        cases: dict[int, str] = {path: "matched" if path == index else "mismatched" for path in plan.paths.tolist()}
        if cases := {path: case for path, case in cases.items() if case in side.settings.cases}:
            rows += sorted(_score(side, task, control, cases, index, missing, heard), key=lambda row: row["case"])
    if not task.design_paths:
        tested = plan.paths if task.fold is None else plan.folds[task.fold]
        design = plan.paths if task.fold is None else np.setdiff1d(plan.paths, tested)
        for case, control in _shared_designs(side, spec, design):
            rows += _score(side, task, control, dict.fromkeys(tested.tolist(), case), None, missing, heard)
    return {"rows": rows, "missing": missing}


def _shared_designs(side: EarStudy, spec: Spec, design: Array) -> Iterator[tuple[str, ControlFilter]]:
    scene, ears, cases = side.design_scene, side.ears, side.settings.cases
    margin = side.refinement.settings.margin
    request = DesignRequest(
        scene, ears[design], spec, margin, ears.guard_ears, ears.weights[design], side.limits, tolerance=side.tolerance
    )
    if "robust" in cases:
        yield "robust", ssanc.design(scene, request.ears, spec, weights=request.weights)
    if "mean_path" in cases:
        yield "mean_path", ssanc.design(scene, request.ears.mean(request.weights), spec)
    if "stabilized" in cases or "refined" in cases:
        stabilized = stabilized_design(request)
        if "stabilized" in cases:
            yield "stabilized", stabilized
        if "refined" in cases:
            refinement = side.refinement.for_request(request)
            schedule = dataclasses.replace(refinement.schedule, iterations=side.settings.iterations)
            if schedule.optimizer == "auto":  # within a study's few iterations, newton gets much further
                schedule = dataclasses.replace(schedule, optimizer="newton")
            yield "refined", refined_design(request, stabilized, dataclasses.replace(refinement, schedule=schedule))


def _score(
    side: EarStudy,
    task: Task,
    control: ControlFilter,
    cases: Mapping[int, str],
    source: int | None,
    missing: dict[str, str],
    heard: Heard,
) -> Iterator[Row]:
    """`cases` has the paths to score on, and the case that each belongs to."""
    paths, taps = np.array(list(cases)), control.stages().taps.tobytes()
    for loop in LOOPS:
        scores = side.scorer(control, loop, paths)
        missing |= scores.missing
        # A stabilized filter is often the robust one, and on its own path a filter's loop is the ideal one.
        known = heard.setdefault((taps, loop), {})
        if source in heard.get((taps, "ideal"), {}) and not side.ears.at(0).has_feedback:
            known[source] = heard[taps, "ideal"][source]
        sampled = [
            path
            for path in paths[scores.stable].tolist()
            if side.perceptual and _is_sampled(side, task, cases[path], source, path)
        ]
        if new := [path for path in sampled if path not in known]:
            found = ssanc.evaluate(control, side.scene, side.ears.at(np.array(new)), loop, side.perceptual)
            known |= {path: {name: float(found[name][index]) for name in found} for index, path in enumerate(new)}
            missing |= found.missing
        for position, (path, case) in enumerate(cases.items()):
            ears = "unseen" if case == "mismatched" or task.fold is not None else "seen"
            stable, margin = bool(scores.stable[position]), float(scores.margin[position])
            row = dict(
                zip(
                    COLUMNS, (task.ear, case, ears, loop, task.mu, task.fold, source, path, stable, margin), strict=True
                )
            )
            row |= dict.fromkeys(METRICS, np.nan) | {name: float(values[position]) for name, values in scores.items()}
            yield row | (known[path] if path in sampled else {})


def _is_sampled(side: EarStudy, task: Task, case: str, source: int | None, path: int) -> bool:
    if side.settings.perceptual == "all":
        return True
    if case == "mismatched":
        return (source, path) in side.plan.perceptual_pairs
    return task.fold is None and path in side.plan.perceptual_paths
