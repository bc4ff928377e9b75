"""The refined design, with its two promises: it keeps the margin and the limits, and it is no worse than its start."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

import torch_ssanc as ssanc
from torch_ssanc import ControlFilter, InputError
from torch_ssanc.control import require_fir
from torch_ssanc.descent.biquad_design import refine_biquads
from torch_ssanc.descent.constrained_cost import descent_spec
from torch_ssanc.descent.goal import Goal
from torch_ssanc.designs.limits import Promises
from torch_ssanc.designs.tuning import DistortionTarget
from torch_ssanc.ears import Paths
from torch_ssanc.files import FileName
from torch_ssanc.filters import Filter, require_match
from torch_ssanc.inputs import ArrayLike, path_weights
from torch_ssanc.loop import keeps_margin
from torch_ssanc.numerics.threads import one_thread

from .newton_run import run_newton
from .settings import Devices, Schedule

_BISECTIONS = 10
_SAMPLE = 64
Kind = TypeVar("Kind", ControlFilter, ssanc.BiquadFilter)


@one_thread()
def refine(
    start: Kind,
    scene: ssanc.Scene,
    paths: Paths,
    spec: ssanc.Spec,
    margin: float = 0.5,
    guard: Paths | None = None,
    *,
    weights: ArrayLike | None = None,
    limits: ssanc.Limits | None = None,
    sd_target: float | None = None,
    iterations: int = 200,
    optimizer: str = "auto",
    learning_rate: float = 0.01,
    cvar: float | None = None,
    sampler: ssanc.PathSampler | None = None,
    samples: int | None = None,
    seed: int = 0,
    internal_model: bool | None = None,
    devices: Devices | None = None,
    folder: FileName | None = None,
) -> Kind:
    """Descend on the closed-loop cost, and check the result exactly.

    Args:
        start: A filter that is stable on `paths`, such as one from `stabilize`. It is not changed. Biquads always
            descend by "newton", and come back rounded as their record's `word` says.
        scene, paths, spec, margin, guard, weights, limits, sd_target: As for `stabilize`. The betas are those of
            `spec`, not the raised ones of `start`; with `limits.gain`, default ones are all but dropped.
        iterations: At most. It stops once converged, and runs on while a limit or the target is missed.
        optimizer: "lbfgs" or "newton" (Gauss-Newton, on the CPU) on one fixed sample of paths, or "adam" on fresh
            ones at each step. "auto" is "newton" under limits or without a talker, and "lbfgs" otherwise.
        learning_rate: Adam's, relative to the RMS of the taps.
        cvar: Lower the mean cost of only this worst share of the paths.
        sampler, samples, seed: Draw the cost's paths, this many a step; by default it uses `paths` themselves.
        internal_model: Whether the filter keeps the start's. Without one it can cancel more by feedback, but cannot
            be personalized. By default it does if there is a talker.
        devices: Where "lbfgs" and "adam" run.
        folder: Show progress, keep a checkpoint there, and resume from one of the same problem.

    Returns:
        A new filter. `spec` has its mu; `record["improved"]` is false if it equals `start`, and `record["history"]`
        has the iteration, the cost and the least distance of C from the origin, for each round.

    Raises:
        TargetError: If `sd_target` is out of reach.
    """
    require_match(start, scene.channels, scene.sample_rate)
    if optimizer == "auto":
        optimizer = "newton" if limits or not scene.has_talker else "lbfgs"
    schedule = Schedule(optimizer, iterations, learning_rate, samples, seed)
    promises = Promises(scene, paths, spec, margin, guard, limits)
    ears, record, start = promises.ears, start.record, start.copy().cpu().double()
    start.record = record
    if not promises.stability(start).stable[: len(ears)].all():
        raise InputError("the starting filter howls on some of these paths; start from stabilize")
    sample, shares = ears, path_weights(weights, len(ears))
    if sampler is not None or (samples is not None and optimizer != "adam"):
        count = samples if samples and optimizer != "adam" else _SAMPLE
        sample = ears.paired((sampler or ssanc.MeasuredPaths(ears.secondary, shares)).sample(count, seed))
        # A draw on which the start howls has no cost; it only enters the penalty.
        if not (shares := ssanc.stability(start, sample).stable.astype(float)).any():
            raise InputError("the starting filter howls on every path that the sampler drew")
    target = None if sd_target is None else DistortionTarget(sd_target, scene, ears, spec)
    if target is not None:
        spec = dataclasses.replace(spec, mu=start.spec.mu if start.spec else target.unit)
    spec = descent_spec(scene, spec, promises.limits, ears.secondary.shape[-1])
    goal = Goal(promises, spec, target, sample, shares, cvar)
    sampler = sampler or ssanc.MeasuredPaths(ears.secondary, weights)
    origin: Filter = start
    if not (scene.has_talker if internal_model is None else internal_model) and start.model().any():
        origin = _without_model(require_fir(start))
    candidates, mu, curve = _descend(
        origin,
        goal,
        schedule,
        sampler,
        devices or Devices(),
        None if folder is None else _checkpoint(Path(folder), origin, goal, schedule, sampler),
    )
    history = [[None if math.isnan(value) else value for value in row] for row in curve]
    spec = spec if target is None else dataclasses.replace(spec, mu=mu)
    best = goal.choose([start] * (promises.broken(start) is None) + candidates, spec)
    control = best.copy()
    control.spec = dataclasses.replace(spec, mu=goal.spec.mu) if best is start else spec
    kept = {name: value for name, value in record.items() if name == "word"}
    control.record = promises.record(control, "refined") | kept | {"improved": best is not start, "history": history}
    return control


def _checkpoint(folder: Path, start: Filter, goal: Goal, schedule: Schedule, sampler: ssanc.PathSampler) -> Path:
    """A file that is named after all that decides the result, so that no other problem resumes from it."""
    promises = goal.promises
    scene = promises.scene
    settings = [*vars(goal.spec).values(), promises.margin, promises.limits, goal.target and goal.target.sd, goal.cvar]
    settings += [schedule, scene.anticausal, scene.reference, scene.sample_rate]
    arrays = [
        *start.stages(),
        start.model(),
        scene.mixture,
        scene.noise,
        scene.reirs,
        goal.weights,
        sampler.sample(4, 0),
    ]
    arrays += [paths for ears in (promises.ears, promises.checked, goal.sample) for paths in vars(ears).values()]
    digest = hashlib.sha256()
    for value in [*settings, *arrays]:  # rounded, since thread counts change the last bits
        if isinstance(value, np.ndarray):
            digest.update(value.astype("<f4").tobytes())
        else:
            digest.update((f"{value:.7g}" if isinstance(value, float) else repr(value)).encode())
    return folder / f"refinement-{digest.hexdigest()[:16]}.ckpt"


@functools.singledispatch
def _descend(
    start: Any,
    goal: Goal,
    schedule: Schedule,
    sampler: ssanc.PathSampler,
    devices: Devices,
    checkpoint: Path | None,
) -> tuple[list[Any], float, list[list[float]]]:
    """Filters that keep the promises, the mu that the descent ended on, and its history."""
    if schedule.optimizer == "newton":
        descent = run_newton(start, goal, schedule.iterations, checkpoint)
        control, mu, history = descent.control, descent.cost.mu.item(), descent.history
    else:
        from .descent import Refinement  # Lightning takes seconds to import
        from .devices import train

        module = Refinement(start, goal, schedule, sampler)
        if module.rounds:
            train(module, devices, checkpoint)
        module.cpu().prepare()
        control = module.control if module.coordinates.step.isfinite().all() else start
        mu, history = module.cost.mu.item(), module.curve().tolist()
    candidates = _repaired(start, control, goal.promises) if len(history) > 1 and control is not start else []
    return candidates, mu, history


@_descend.register
def _(
    start: ssanc.BiquadFilter, goal: Goal, schedule: Schedule, *unused: Any
) -> tuple[list[Any], float, list[list[float]]]:
    return refine_biquads(start, goal, schedule.iterations)


def _without_model(control: ControlFilter) -> ControlFilter:
    """Its feedback channel is silenced too, so that it stays stable."""
    return control.with_weight(control.scaled([1] * (control.channels - 1) + [0]).weight, [0.0])


def _repaired(start: ControlFilter, control: ControlFilter, promises: Promises) -> list[ControlFilter]:
    """`control` if the exact check passes. If not, as little of the way as it demands towards each of some filters
    that do pass: the start, `control` without its feedback channel, and failing those, silence.
    """
    if promises.limits.gain is not None:
        control = control.scaled(10 ** (np.minimum(promises.limits.gain - 1e-6 - control.peak_gains(), 0) / 20))
    if promises.broken(control) is None:
        return [control]
    weight, check = control.weight.detach(), promises.stability(control)
    short = np.flatnonzero(~check.stable | (check.margin < promises.margin))

    def keeps_all(blend: ControlFilter) -> bool:
        return promises.broken(blend) is None

    def towards(safe: torch.Tensor, passes: Callable[[ControlFilter], bool]) -> ControlFilter:
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if passes(start.with_weight(safe.lerp(weight, middle))) else (low, middle)
        return start.with_weight(safe.lerp(weight, low))

    candidates, safe_ones = [], [start.weight.detach(), torch.cat([weight[:-1], 0 * weight[-1:]])]
    for safe in [safe for safe in safe_ones if keeps_all(start.with_weight(safe))] or [0 * weight]:
        # Mostly a few paths miss the margin and nothing else is wrong, so those are tried alone first.
        quick = (
            towards(safe, lambda blend: keeps_margin(blend, promises.checked[short], promises.margin))
            if len(short)
            else control
        )
        candidates.append(quick if keeps_all(quick) else towards(safe, keeps_all))
    return candidates
