"""Biquads from the closed form to the chip: several starts, a descent, rounding, and the exact check."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
import torch

from ..acoustics.powers import passive_power
from ..chip import Chip
from ..ears import Paths
from ..errors import DesignWarning, InputError, TargetError
from ..filters.biquads import BiquadFilter
from ..limits import Limits, Tolerance
from ..measuring.diagnostics import time_to_ear
from ..numerics.blocker import split_blocker, with_blocker
from ..numerics.sections import balanced
from ..numerics.threads import one_thread
from ..scene import Scene
from ..spec import Spec
from ..support.inputs import Array, ArrayLike, whole
from .constraints.overshoot import OvershootPenalty
from .constraints.promises import Promises
from .descent.newton import NewtonDescent
from .descent.objective import Objective
from .descent.penalized_cost import PenalizedCost
from .descent.section_space import SectionSpace
from .fixed_poles import FixedPoles
from .grids import LogGrid
from .request import DesignRequest

_HIGHEST_POLE = 9000.0  # Hz
_LOWEST_POLES = (10.0, 80.0)  # Hz; the range in which the lowest one starts
_POWER_BELOW_LOWEST_POLE = 0.02  # share of the leakage's power
_FIRST_STEPS = 24  # for every start
_SECOND_STEPS = 64  # for the best third of them
_FINAL_STEPS = 200  # for the best one
_SPARE_STEPS = 60  # beyond those, while a limit or the target is still missed
_REPAIRS = 4
_REPAIR_STEPS = 48
_PRESSED = 64  # how much stiffer a penalty has had to be made
_STALLED = 0.9  # another search has found this share of the cost, or less
_DELAY_BAND = 4000.0  # Hz


def design_biquads(
    scene: Scene,
    paths: Paths,
    spec: Spec,
    chip: Chip,
    margin: float = 0.5,
    *,
    guard: Paths | None = None,
    weights: ArrayLike | None = None,
    limits: Limits | None = None,
    sd_target: float | None = None,
    tolerance: Tolerance | None = None,
    starts: int = 6,
    seed: int = 0,
    own_voice: float = 0.0,
) -> BiquadFilter:
    """Biquads for `chip` that keep the margin and the limits with their coefficients rounded to its word.

    Each start is a closed form on fixed poles. Poles and zeros then descend on the closed-loop cost, and the best start
    is run to the end. The arguments are those of `stabilize`; `spec.taps` plays no part.

    Args:
        starts: More of them avoid more local minima. 0 gives the closed form on evenly spaced poles, with no descent.
        seed: Of the poles of all starts but the first.
        own_voice: dB that the feedback loop is to take off the wearer's own voice from 125 to 500 Hz, on average over
            the paths. It is an aim, which the margin and the limits come before.

    Raises:
        TargetError: If `sd_target` is out of reach.
    """
    request = DesignRequest(
        scene,
        paths,
        spec,
        margin,
        guard,
        weights,
        limits,
        sd_target=sd_target,
        tolerance=tolerance,
        own_voice=own_voice,
    )
    return biquad_design(request, chip, starts, seed)


@one_thread()
def biquad_design(request: DesignRequest, chip: Chip, starts: int = 6, seed: int = 0) -> BiquadFilter:
    scene = request.scene
    target = request.target
    rng = np.random.default_rng(whole(seed, "seed"))
    starts = whole(starts, "starts")
    chip.require_fit(scene.channels, request.spec, scene.sample_rate, request.own_voice)
    counts = chip.counts(scene.channels, request.spec)
    settings = chip.settings(request.spec, scene.sample_rate)
    if request.spec.hear_through:
        counts[:-1] = [count if channel == scene.reference else 0 for channel, count in enumerate(counts[:-1])]
    promises = request.promises(settings["sample_rate"])
    objective = Objective.of(request)
    spec = objective.spec
    if problem := delay_problem(scene, request.ears.secondary, spec, max(counts[:-1])):
        warnings.warn(problem, DesignWarning, stacklevel=4)
    cost = section_cost(objective, settings["sample_rate"])
    band = _pole_band(cost, chip.lowest_pole * settings["sample_rate"] / (2 * np.pi))

    def closed_form(own: Spec, randomly: bool = False) -> BiquadFilter:
        cost.set_mu(own.mu)
        poles = [_poles(count, *band, rng if randomly else None) for count in counts]
        caution = (1.0, 10 ** rng.uniform(0, 6)) if randomly else (1.0, 1.0)
        fixed_poles = FixedPoles(cost, poles, settings, chip.blocker(settings["sample_rate"]))
        return BiquadFilter(fixed_poles.solve(request.weights, caution), **settings, spec=own)

    def recorded(control: BiquadFilter, design: str) -> BiquadFilter:
        control.record = request.record(control, design) | {"word": chip.word}
        return control

    def without_descent(control: BiquadFilter) -> BiquadFilter:
        return recorded(_turned_down(_stored(control, chip), promises, chip), "biquads_start")

    try:
        first = closed_form(spec) if target is None else target.tune(closed_form, spec, check=False)
    except TargetError as error:
        if not starts:
            error.closest = without_descent(error.closest)
            raise
        first = error.closest
    if not starts:
        return without_descent(first)
    if not any(first.sections()):
        raise InputError("there is nothing to cancel or to keep: the inner microphone is silent, and mu is 0")
    if target is not None:  # the closed form's mu is far too high if it barely reaches the target
        spec = dataclasses.replace(spec, mu=min(first.spec.mu if first.spec else math.inf, 3 * target.mu_scale))
    origins = [first, *(closed_form(spec, randomly=True) for _ in range(starts - 1))]
    cost.set_mu(spec.mu)
    # Under a gain curve the starts take longer to show which of them is best.
    patience = 2 if isinstance(request.limits.gain, tuple) else 1
    best = _best_run([_descent(origin, cost.fresh(), chip) for origin in origins], patience)
    candidate = _finished(best, _FINAL_STEPS, promises, chip)
    if target is None and _may_have_stalled(best):
        flat = dataclasses.replace(request.spec, noise_weighting="flat")
        unweighted = biquad_design(request.changed(spec=flat), chip, starts, seed)
        polished = _finished(_descent(unweighted, cost.fresh(), chip), _FINAL_STEPS, promises, chip)
        rival = min([unweighted, polished], key=lambda each: _cost_of(each, cost))
        candidate = rival if _cost_of(rival, cost) < _STALLED * _cost_of(candidate, cost) else candidate
    spec = dataclasses.replace(spec, mu=best.cost.mu.item())
    control = objective.choose([candidate], spec)
    control.spec = spec
    return recorded(control, "biquads")


def refine_biquads(
    start: BiquadFilter, word: str, objective: Objective, steps: int
) -> tuple[list[Any], float, list[list[float]]]:
    """Filters that keep the promises, rounded to `word`; the mu that the descent ended on; and its history."""
    chip = Chip(word=word)
    if objective.spec.feedforward_only:
        start = start.scaled([1] * (start.channels - 1) + [0])
    if not any(start.sections()):
        raise InputError("the biquads are silent or pass everything, so there is nothing to move; use design_biquads")
    run = _descent(start, section_cost(objective, start.sample_rate), chip)
    candidates = [_finished(run, steps, objective.request.promises(start.sample_rate), chip)] if steps else []
    return candidates, run.cost.mu.item(), run.history


def delay_problem(scene: Scene, paths: Array, spec: Spec, biquads: int) -> str | None:
    """A biquad turns the phase by at most one cycle, which bounds the delay that it can make across the speech band."""
    band = min(_DELAY_BAND, scene.sample_rate / 2)
    most = time_to_ear(paths, spec) + math.floor(biquads / 2 * scene.sample_rate / band)  # half are left to shape
    if not scene.has_talker or spec.hear_through or spec.delay <= most:
        return None
    return (
        f"delay is {spec.delay} samples, but {biquads} biquads and the path make only about {most}; lower design.delay"
    )


def section_cost(objective: Objective, sample_rate: int) -> PenalizedCost:
    request = objective.request
    grid = LogGrid(request.scene, objective.spec, sample_rate, max(request.ears.reach, objective.sample.reach))
    return PenalizedCost(objective, grid, sample_rate, np.zeros(1))


def _best_run(runs: list[NewtonDescent[BiquadFilter]], patience: int) -> NewtonDescent[BiquadFilter]:
    """Run all briefly and the best third for longer, then pick the lowest loss. One mu keeps the losses comparable."""
    for steps, kept in ((_FIRST_STEPS, math.ceil(len(runs) / 3)), (_SECOND_STEPS, 1)):
        for run in runs:
            run.run(patience * steps, steer_mu=False)
        runs = sorted(runs, key=lambda run: run.loss)[:kept]
    return runs[0]


def _may_have_stalled(run: NewtonDescent[BiquadFilter]) -> bool:
    """A weighting hides bands from the cost. The starts may then all meet the overshoot limit there, and stick."""
    spec = run.cost.objective.spec
    pressed = any(isinstance(each, OvershootPenalty) and each.growth >= _PRESSED for each in run.cost.penalties)
    return pressed and spec.noise_weighting != "flat" and not spec.hear_through


def _cost_of(control: BiquadFilter, cost: PenalizedCost) -> float:
    responses = control.stages().at(2 * np.pi * cost.grid.frequencies / control.sample_rate)
    return float(cost.measure(torch.from_numpy(responses)).cost)


def _finished(run: NewtonDescent[BiquadFilter], steps: int, promises: Promises, chip: Chip) -> BiquadFilter:
    """Run to the end and round. What the exact check then misses between the grid's points, the descent makes up."""
    for attempt in range(_REPAIRS):
        run.run(run.steps_done + _REPAIR_STEPS if attempt else steps, _SPARE_STEPS)
        control = _stored(run.control, chip)
        if promises.broken(control) is None:
            return control
        run.tighten(control)
    return _turned_down(control, promises, chip)


def _turned_down(control: BiquadFilter, promises: Promises, chip: Chip) -> BiquadFilter:
    """Lower the gain just enough to keep the promises. At each level the feedback channel alone is tried first."""
    if (error := promises.broken(control)) is None:
        return control
    for gain in 10 ** (-0.001 * 2.0 ** np.arange(13)):
        for outer in (1, gain):
            softer = _stored(control.scaled([outer] * (control.channels - 1) + [gain]), chip)
            if promises.broken(softer) is None:
                return softer
    raise type(error)(f"for the biquads, {error}")


def _descent(start: BiquadFilter, cost: PenalizedCost, chip: Chip) -> NewtonDescent[BiquadFilter]:
    sos, blocker = split_blocker(start.stages().sos)
    ordered = start.with_sos(with_blocker(np.stack([balanced(cascade) for cascade in sos]), blocker))
    return NewtonDescent(SectionSpace(ordered, cost, chip.lowest_pole), round_length=8, tolerance=5e-4)


def _stored(control: BiquadFilter, chip: Chip) -> BiquadFilter:
    return control.with_sos(chip.stored(control.stages().sos))


def _pole_band(cost: PenalizedCost, lowest: float) -> tuple[float, float]:
    """The range of the first poles in Hz. It begins just under the bulk of the leakage, which may be rumble."""
    grid = cost.grid
    spectra = grid.speech if cost.objective.spec.hear_through else grid.sound
    plants = cost.checked.plants.map(lambda part: part.numpy())
    power = np.cumsum(passive_power(spectra, plants).mean(0))
    low = float(np.clip(grid.frequencies[np.argmax(power >= _POWER_BELOW_LOWEST_POLE * power[-1])], *_LOWEST_POLES))
    high = min(_HIGHEST_POLE, 0.4 * grid.scene.sample_rate)
    return min(max(low, 0.7 * lowest), high / 4), high


def _poles(count: int, low: float, high: float, rng: np.random.Generator | None) -> Array:
    """`(count, 2)`: frequencies in Hz, evenly spaced in octaves or at random within those steps, and their Q."""
    places = np.arange(count) + 0.5
    quality = np.full(count, 0.6)
    if rng is not None:
        places += rng.uniform(-0.5, 0.5, count)
        quality *= 2 ** rng.uniform(-1, 1, count)
    return np.column_stack([low * (high / low) ** (places / max(count, 1)), quality])
