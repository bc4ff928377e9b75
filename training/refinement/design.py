"""The refined design, with its two promises: it keeps the margin, and it is no worse than its start."""

from pathlib import Path

import numpy as np
import torch

import torch_ssanc as ssanc
from torch_ssanc import ControlFilter, InputError
from torch_ssanc.files import FileName
from torch_ssanc.inputs import Array, ArrayLike, as_paths, path_weights, with_guard

from .descent import Refinement
from .devices import train
from .settings import Devices, Schedule

_BISECTIONS = 10


def refine(
    start: ControlFilter,
    scene: ssanc.Scene,
    paths: ArrayLike,
    spec: ssanc.Spec,
    margin: float = 0.5,
    guard: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    iterations: int = 200,
    optimizer: str = "lbfgs",
    learning_rate: float = 0.01,
    cvar: float | None = None,
    sampler: ssanc.PathSampler | None = None,
    samples: int | None = None,
    seed: int = 0,
    devices: Devices | None = None,
    folder: FileName | None = None,
) -> ControlFilter:
    """Descend from `start`, a stabilized filter, on the closed-loop cost, and check the result exactly."""
    schedule, paths = Schedule(optimizer, iterations, learning_rate, samples, seed), as_paths(paths)
    checked, adam = with_guard(paths, guard), optimizer == "adam"
    shares = np.ones(len(paths)) if weights is None else np.array(weights)
    path_weights(shares, len(paths))
    fixed = sampler is None and (adam or samples is None)
    sampler = sampler or ssanc.MeasuredPaths(paths, weights)
    if fixed:
        sample, weights = paths, shares
    else:
        sample = sampler.sample(64 if adam else samples or 64, seed)
        # A draw on which the start howls has no cost; it only enters the penalty.
        weights = ssanc.stability(start, sample).stable.astype(float)
        if not weights.any():
            raise InputError("the starting filter howls on every path that the sampler drew")
    spec = ssanc.resolve(scene, spec, paths.shape[-1])
    cost = ssanc.ExpectedCost(scene, spec, cvar=cvar, check_stability=False)
    module = Refinement(start, cost, schedule, margin, checked, sample, weights, sampler)
    if module.rounds:
        train(module, devices or Devices(), None if folder is None else Path(folder))

    def objective(control: ControlFilter) -> float:
        stable = ssanc.stability(control, sample[weights > 0]).stable.all()
        return cost(control, sample, weights).item() if stable else np.inf

    candidates = _within_margin(start, module.control.weight.detach().cpu().double(), checked, margin)
    best = min([start, *candidates], key=objective)
    control, improved = best.with_weight(best.weight), best is not start
    control.spec = spec
    check = ssanc.stability(control, checked)
    if not check.meets(margin):
        raise ssanc.MarginError(f"no refined filter meets the margin {margin:g}")
    control.record = {"design": "refined", "improved": improved, "stability": check.summary()}
    control.record["history"] = [[None if np.isnan(v) else v for v in row] for row in module.history.tolist()]
    return control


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
