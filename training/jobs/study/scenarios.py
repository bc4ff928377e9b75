"""Designing and scoring the scenarios of one task."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import torch_ssanc as ssanc
from torch_ssanc import ControlFilter, Spec
from torch_ssanc.inputs import Array
from torch_ssanc.loop import LOOPS
from torch_ssanc.scoring.formulas import POWER_METRICS
from torch_ssanc.scoring.pesq_estoi import PERCEPTUAL_METRICS

from ...configuration.keys import StudyConfig
from ...configuration.unpacking import RefineOptions
from ...data.ears import PathSet
from ...refinement import refine
from .plan import Plan, Task

Row = dict[str, Any]
COLUMNS = ("ear", "case", "ears", "loop", "mu", "fold", "design_path", "path", "stable", "margin")
METRICS = (*POWER_METRICS, *PERCEPTUAL_METRICS)


class Side(NamedTuple):
    """All that a worker needs for one side of the head."""

    design_scene: ssanc.Scene
    ears: PathSet
    spec: Spec
    settings: StudyConfig
    refinement: RefineOptions
    limits: ssanc.Limits
    perceptual: list[str]  # which of PESQ and ESTOI
    plan: Plan
    scene: ssanc.Scene  # the audio to score on
    scorer: ssanc.SpectralScorer


def run_task(sides: dict[str, Side], task: Task) -> dict[str, Any]:
    """`{"rows": one per scenario, "missing": metric to reason}`, in plain values."""
    side, missing = sides[task.ear], dict[str, str]()
    spec, plan = dataclasses.replace(side.spec, mu=task.mu), side.plan
    rows: list[Row] = []
    for index in task.design_paths:
        control = ssanc.design(side.design_scene, side.ears.at(index), spec)
        for case, paths in (("matched", np.array([index])), ("mismatched", plan.paths[plan.paths != index])):
            if case in side.settings.cases and len(paths):
                rows += _score(side, task, control, case, index, paths, missing)
    if not task.design_paths:
        tested = plan.paths if task.fold is None else plan.folds[task.fold]
        design = plan.paths if task.fold is None else np.setdiff1d(plan.paths, tested)
        for case, control in _shared_designs(side, spec, design):
            rows += _score(side, task, control, case, None, tested, missing)
    return {"rows": rows, "missing": missing}


def _shared_designs(side: Side, spec: Spec, design: Array) -> Iterator[tuple[str, ControlFilter]]:
    scene, ears, margin = side.design_scene, side.ears, side.refinement.settings.margin
    paths, weights, cases = ears.at(design), ears.weights[design], side.settings.cases
    shared: dict[str, Any] = {"guard": ears.guard_ears, "weights": weights, "limits": side.limits}
    if "robust" in cases:
        yield "robust", ssanc.design(scene, paths, spec, weights=weights)
    if "mean_path" in cases:
        yield "mean_path", ssanc.design(scene, paths.mean(weights), spec)
    if "stabilized" in cases or "refined" in cases:
        stabilized = ssanc.stabilize(scene, paths, spec, margin, **shared)
        if "stabilized" in cases:
            yield "stabilized", stabilized
        if "refined" in cases:
            options: dict[str, Any] = side.refinement.arguments(paths.secondary, weights) | {
                "iterations": side.settings.iterations
            }
            yield "refined", refine(stabilized, scene, paths, spec, margin, **shared, **options)


def _score(
    side: Side, task: Task, control: ControlFilter, case: str, source: int | None, paths: Array, missing: dict[str, str]
) -> Iterator[Row]:
    ears = "unseen" if case == "mismatched" or task.fold is not None else "seen"
    for loop in LOOPS:
        scores = side.scorer(control, loop, paths)
        missing |= scores.missing
        for position, path in enumerate(paths.tolist()):
            stable, margin = bool(scores.stable[position]), float(scores.margin[position])
            row = dict(
                zip(
                    COLUMNS, (task.ear, case, ears, loop, task.mu, task.fold, source, path, stable, margin), strict=True
                )
            )
            row |= dict.fromkeys(METRICS, np.nan) | {name: float(values[position]) for name, values in scores.items()}
            if stable and side.perceptual and _is_sampled(side, task, case, source, path):
                heard = ssanc.evaluate(control, side.scene, side.ears.at(path), loop, side.perceptual)
                row |= {name: float(values[0]) for name, values in heard.items()}
                missing |= heard.missing
            yield row


def _is_sampled(side: Side, task: Task, case: str, source: int | None, path: int) -> bool:
    if side.settings.perceptual == "all":
        return True
    if case == "mismatched":
        return (source, path) in side.plan.perceptual_pairs
    return task.fold is None and path in side.plan.perceptual_paths
