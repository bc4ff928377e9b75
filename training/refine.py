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

_BISECTIONS = 14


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
        sample, weights = sampler.sample(64 if adam else settings.samples or 64, settings.seed), None
    cost = ssanc.ExpectedCost(problem.scene, problem.spec, cvar=settings.cvar, check_stability=False)
    module = Refinement(start, cost, settings, checked, sample, weights, sampler)
    if module.rounds:
        train(module, trainer, folder)
    control = _within_margin(start, module.control.weight.detach().cpu().double(), checked, settings.margin)
    improved = _is_better(control, start, cost, sample, weights)
    control = control if improved else start.with_weight(start.weight)
    control.spec = ssanc.resolve(problem.scene, problem.spec, paths.shape[-1])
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


def _within_margin(start: ControlFilter, weight: torch.Tensor, checked: Array, margin: float) -> ControlFilter:
    """`weight`, with its feedback channel turned down as far as the exact check demands. At zero, C is one."""
    if not weight.isfinite().all():
        return start

    def scaled(gain: float) -> ControlFilter:
        return start.with_weight(torch.cat([weight[:-1], gain * weight[-1:]]))

    low, high = 0.0, 1.0
    if ssanc.stability(scaled(high), checked).meets(margin):
        return scaled(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if ssanc.stability(scaled(middle), checked).meets(margin) else (low, middle)
    return scaled(low)


@torch.no_grad()
def _is_better(
    control: ControlFilter, start: ControlFilter, cost: ssanc.ExpectedCost, sample: Array, weights: Array | None
) -> bool:
    """Compared on the paths where the start is stable, all of which must stay so."""
    stable = ssanc.stability(start, sample).stable
    if not stable.any() or not np.all(ssanc.stability(control, sample[stable]).stable):
        return False
    new, old = (cost(each, sample[stable], None if weights is None else weights[stable]) for each in (control, start))
    return bool(new < old)
