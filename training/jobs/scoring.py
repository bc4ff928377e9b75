"""Scoring filters on a problem's ears: the contents of metrics.json."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

import torch_ssanc as ssanc
from torch_ssanc import ControlFilter
from torch_ssanc.inputs import Array
from torch_ssanc.scoring.pesq_estoi import PERCEPTUAL_METRICS

from ..data.ears import PathSet
from ..reports.tables import spread
from ..reports.terminal import progress_bar
from .workers import run_locally

_PATHS_PER_TASK = 4
_WORTH_PROCESSES = 2e7  # samples to score with PESQ or ESTOI; fewer take less time than starting processes

Job = tuple[ssanc.Scene, Array, ssanc.Spec, dict[str, ControlFilter], list[str]]


def score_filters(
    filters: dict[str, ControlFilter],
    scene: ssanc.Scene,
    ears: PathSet,
    spec: ssanc.Spec,
    metrics: Sequence[str],
    workers: int | None,
) -> dict[str, Any]:
    """`spec` has the design scene's betas, so that the cost is the one that was minimised, on other audio."""
    scores = {name: ssanc.Scores(metrics, len(ears.paths)) for name in filters}
    tasks = [(name, start) for name in filters for start in range(0, len(ears.paths), _PATHS_PER_TASK)]
    load = (
        len(filters) * len(ears.paths) * scene.mixture.shape[-1] * any(name in metrics for name in PERCEPTUAL_METRICS)
    )
    workers = workers if load > _WORTH_PROCESSES else 1
    with progress_bar("Scoring", len(filters) * len(ears.paths)) as bar:
        for (name, start), part in run_locally(
            _score, (scene, ears.paths, spec, filters, list(metrics)), tasks, workers
        ):
            for metric, values in part.items():
                scores[name][metric][start : start + len(values)] = values
            scores[name].missing |= part.missing
            bar.advance(bar.task_ids[0], len(part.stable))
    cost = ssanc.ExpectedCost(scene, spec, check_stability=False)
    return {
        "missing": {metric: reason for each in scores.values() for metric, reason in each.missing.items()},
        "ears": {"design": ears.design.tolist(), "held_out": ears.held_out.tolist()},
        "designs": {name: _design_results(ears, control, cost, scores[name]) for name, control in filters.items()},
    }


def _score(job: Job, task: tuple[str, int]) -> ssanc.Scores:
    (scene, paths, spec, filters, metrics), (name, start) = job, task
    return ssanc.evaluate(filters[name], scene, paths[start : start + _PATHS_PER_TASK], "closed", metrics, spec=spec)


@torch.no_grad()
def _design_results(
    ears: PathSet, control: ControlFilter, cost: ssanc.ExpectedCost, scores: ssanc.Scores
) -> dict[str, Any]:
    check = ssanc.stability(control, ears.paths)
    values = {"cost": np.where(check.stable, cost.terms(control, ears.paths).costs.numpy(), np.nan), **scores}
    groups = {
        group: ssanc.Stability(check.stable[indices], check.margin[indices]).summary()
        | {name: spread(per_path[indices]) for name, per_path in values.items()}
        for group, indices in (("design", ears.design), ("held_out", ears.held_out))
    }
    guard = None
    if ears.guard is not None:
        guard_check = ssanc.stability(control, ears.guard)
        guard = guard_check.summary() | {"per_path": vars(guard_check)}
    return groups | {"guard": guard, "per_path": vars(check) | values}
