"""Scoring filters on a run's ears: the contents of metrics.json."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

import torch_ssanc as ssanc
from torch_ssanc.control import Filter
from torch_ssanc.scoring.pesq_estoi import PERCEPTUAL_METRICS

from ..data.ears import PathSet
from ..reports.tables import spread
from ..reports.terminal import progress_bar
from .workers import run_locally

_PATHS_PER_TASK = 6
_WORTH_PROCESSES = 2e7  # samples to score with PESQ or ESTOI; fewer take less time than starting processes

Job = tuple[ssanc.Scene, PathSet, ssanc.Spec, dict[str, Filter], list[str]]


def score_filters(
    filters: dict[str, Filter],
    scene: ssanc.Scene,
    ears: PathSet,
    spec: ssanc.Spec,
    metrics: Sequence[str],
    workers: int | None,
) -> dict[str, Any]:
    """`spec` has the design scene's betas, so that the cost is the one that was minimised, on other audio."""
    first_equal = {name: next(key for key in filters if _sound_alike(filters[key], filters[name])) for name in filters}
    distinct = {name: filters[name] for name in first_equal.values()}
    scores = {name: ssanc.Scores(metrics, len(ears.paths)) for name in distinct}
    tasks = [(name, start) for name in distinct for start in range(0, len(ears.paths), _PATHS_PER_TASK)]
    count, perceptual = len(distinct) * len(ears.paths), any(name in metrics for name in PERCEPTUAL_METRICS)
    workers = workers if count * scene.mixture.shape[-1] * (perceptual and scene.has_talker) > _WORTH_PROCESSES else 1
    with progress_bar("Scoring", count) as bar:
        for (name, start), part in run_locally(_score, (scene, ears, spec, distinct, list(metrics)), tasks, workers):
            rows = slice(start, start + len(part.stable))
            for metric, values in part.items():
                scores[name][metric][rows] = values
            scores[name].stable[rows], scores[name].margin[rows] = part.stable, part.margin
            scores[name].missing |= part.missing
            bar.advance(bar.task_ids[0], len(part.stable))
    cost = ssanc.ExpectedCost(scene, spec, check_stability=False)
    results = {name: _design_results(ears, control, cost, scores[name]) for name, control in distinct.items()}
    return {
        "missing": {metric: reason for each in scores.values() for metric, reason in each.missing.items()},
        "ears": {"design": ears.design.tolist(), "held_out": ears.held_out.tolist()},
        "feedback": ears.at(ears.design).feedback_state,
        "designs": {
            name: {"mu": control.spec.mu if control.spec and scene.has_talker else None} | results[first_equal[name]]
            for name, control in filters.items()
        },
    }


def chip_results(
    control: Filter, chip: ssanc.Chip, others: list[Filter], scene: ssanc.Scene, ears: PathSet, spec: ssanc.Spec
) -> dict[str, Any]:
    """The chip's settings, and the scores of biquads of each size on the fairest ears."""
    sizes = []
    for each in sorted([control, *others], key=lambda each: each.multiplications()):
        scores = ssanc.evaluate(each, scene, ears.at(ears.shown), spec=spec)
        size = {"biquads": each.stages().sections(), "multiplications": each.multiplications()}
        sizes.append(size | {"unstable": np.sum(~scores.stable)} | {name: spread(scores[name]) for name in scores})
    settings = chip.settings(spec, scene.sample_rate)
    return settings | {"word": chip.word, "measured_to": scene.sample_rate / 2, "sizes": sizes}


def _sound_alike(first: Filter, second: Filter) -> bool:
    parts = ([*each.stages(), each.model(), each.sample_rate] for each in (first, second))
    return all(np.array_equal(*pair) for pair in zip(*parts, strict=True))


def _score(job: Job, task: tuple[str, int]) -> ssanc.Scores:
    (scene, ears, spec, filters, metrics), (name, start) = job, task
    paths = ears.at(slice(start, start + _PATHS_PER_TASK))
    return ssanc.evaluate(filters[name], scene, paths, "closed", metrics, spec=spec)


@torch.no_grad()
def _design_results(ears: PathSet, control: Filter, cost: ssanc.ExpectedCost, scores: ssanc.Scores) -> dict[str, Any]:
    costs = cost.terms(control, ears.at(slice(None))).costs.numpy()
    values = {"cost": np.where(scores.stable, costs, np.nan), **scores}
    groups = {
        group: ssanc.Stability(scores.stable[indices], scores.margin[indices]).summary()
        | {name: spread(per_path[indices]) for name, per_path in values.items()}
        for group, indices in (("design", ears.design), ("held_out", ears.held_out))
    }
    checked, guard = ears.checked_ears(ears.design), None
    if ears.guard is not None:
        guard_check = ssanc.stability(control, checked[len(ears.design) :])
        guard = guard_check.summary() | {"per_path": vars(guard_check)}
    return groups | {
        "guard": guard,
        "mix_margin": ssanc.mix_margin(control, checked),
        "multiplications": control.multiplications(),
        "per_path": {"stable": scores.stable, "margin": scores.margin} | values,
    }
