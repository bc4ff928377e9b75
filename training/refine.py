"""The refined design, with its two promises: it keeps the margin, and it is no worse than its start."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torch_ssanc as ssanc
from torch_ssanc import ControlFilter, InputError
from torch_ssanc._inputs import Array

from .config import RefineConfig, TrainerConfig
from .problem import Problem
from .refinement import Refinement
from .trainer import train

_BISECTIONS = 10


class Refined(NamedTuple):
    control: ControlFilter
    history: Array  # (rounds + 1, 2): the objective, and the least Re C on the design and guard paths


def refine(
    problem: Problem,
    design: Array,
    start: ControlFilter,
    settings: RefineConfig,
    trainer: TrainerConfig,
    folder: Path | None = None,
) -> Refined:
    """Descend from `start`, the stabilized filter for the paths with the indices `design`."""
    paths, checked = problem.ears.paths[design], problem.ears.checked(design)
    sampler = make_sampler(problem, design, settings)
    adam = settings.optimizer == "adam"
    if settings.sampler == "measured" and (adam or settings.samples is None):
        sample, weights = paths, problem.ears.weights[design]
    else:
        sample = sampler.sample(64 if adam else settings.samples or 64, settings.seed)
        # A draw on which the start howls has no cost; it only enters the penalty.
        weights = ssanc.stability(start, sample).stable.astype(float)
        if not weights.any():
            raise InputError(f"the stabilized filter howls on every path that the {settings.sampler} sampler drew")
    spec = ssanc.resolve(problem.scene, problem.spec, paths.shape[-1])
    cost = ssanc.ExpectedCost(problem.scene, spec, cvar=settings.cvar, check_stability=False)
    module = Refinement(start, cost, settings, checked, sample, weights, sampler)
    if module.rounds:
        train(module, trainer, folder)

    def objective(control: ControlFilter) -> float:
        stable = ssanc.stability(control, sample[weights > 0]).stable.all()
        return cost(control, sample, weights).item() if stable else np.inf

    candidates = _within_margin(start, module.control.weight.detach().cpu().double(), checked, settings.margin)
    best = min([start, *candidates], key=objective)
    control, improved = best.with_weight(best.weight), best is not start
    control.spec = spec
    check = ssanc.stability(control, checked)
    if not check.meets(settings.margin):
        raise ssanc.MarginError(f"no refined filter meets the margin {settings.margin:g}")
    control.record = {"design": "refined", "improved": improved, "stability": check.summary()}
    return Refined(control, module.history.cpu().numpy())


def make_sampler(problem: Problem, design: Array, settings: RefineConfig) -> ssanc.PathSampler:
    paths, weights = problem.ears.paths[design], problem.ears.weights[design]
    if settings.sampler == "jitter":
        return ssanc.JitteredPaths(paths, weights, gain_db=settings.gain_jitter, delay=settings.delay_jitter)
    if settings.sampler == "gaussian":
        return ssanc.GaussianPaths(paths, weights)
    if settings.sampler == "measured":
        return ssanc.MeasuredPaths(paths, weights)
    if problem.dummy is None:
        raise InputError("refine.sampler is relative, so refine.dummy must name the path on the dummy head")
    nominal = problem.dummy if problem.nominal is None else problem.nominal
    return ssanc.RelativePaths(nominal, paths, problem.dummy, weights)


def _within_margin(start: ControlFilter, weight: torch.Tensor, checked: Array, margin: float) -> list[ControlFilter]:
    """`weight` if the exact check passes. If not, as little of the way as it demands towards each of two filters
    that do pass: the start, and `weight` without its feedback channel.
    """
    if not weight.isfinite().all():
        return []

    def passes(taps: torch.Tensor) -> bool:
        return ssanc.stability(start.with_weight(taps), checked).meets(margin)

    if passes(weight):
        return [start.with_weight(weight)]
    candidates = []
    for safe in (start.weight.detach(), torch.cat([weight[:-1], 0 * weight[-1:]])):
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if passes(safe.lerp(weight, middle)) else (low, middle)
        candidates.append(start.with_weight(safe.lerp(weight, low)))
    return candidates
