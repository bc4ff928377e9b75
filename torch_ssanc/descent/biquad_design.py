"""Biquads from the closed form to the chip: several starts, a descent, rounding, and the exact check."""

import dataclasses
import math
import warnings

import numpy as np

from ..biquads import BiquadFilter
from ..chip import Chip
from ..designs.limits import Limits, Promises
from ..designs.tuning import DistortionTarget
from ..ears import Paths
from ..errors import DesignWarning, InputError, TargetError
from ..inputs import Array, ArrayLike, path_weights, whole
from ..measuring.diagnostics import time_to_ear
from ..numerics.sections import balanced
from ..numerics.threads import one_thread
from ..powers import passive_power
from ..scene import Scene
from ..spec import Spec
from .constrained_cost import ConstrainedCost, descent_spec
from .fixed_poles import FixedPoles
from .goal import Goal
from .grids import LogGrid
from .newton import Descent
from .section_space import SectionSpace

_HIGHEST_POLE, _LOWEST_POLES = 9000.0, (10.0, 80.0)  # Hz
_BELOW_POLES = 0.02  # share of the leakage's power
_STEPS = (24, 64, 200)  # for all starts, for the better third of them, and for the best
_SPARE_STEPS = 60
_REPAIRS, _REPAIR_STEPS = 4, 48
_DELAY_BAND = 4000.0  # Hz


@one_thread()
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
    starts: int = 6,
    seed: int = 0,
) -> BiquadFilter:
    """Biquads for `chip` that keep the margin and the limits with their coefficients rounded to its word.

    Each start is a closed form on fixed poles. Poles and zeros then descend on the closed-loop cost, and the best goes
    on. The arguments are those of `stabilize`; `spec.taps` plays no part.

    Args:
        starts: More of them avoid more local minima. 0 gives the closed form on evenly spaced poles, with no descent.
        seed: Of the poles of all starts but the first.

    Raises:
        TargetError: If `sd_target` is out of reach.
    """
    promises = Promises(scene, paths, spec, margin, guard, limits)
    ears, rng = promises.ears, np.random.default_rng(whole(seed, "seed"))
    starts = whole(starts, "starts")
    counts, settings = chip.counts(scene.channels, spec), chip.settings(spec, scene.sample_rate)
    target = None if sd_target is None else DistortionTarget(sd_target, scene, ears, spec)
    spec = descent_spec(scene, spec, promises.limits, ears.secondary.shape[-1])
    goal = Goal(promises, spec, target, ears, path_weights(weights, len(ears)))
    if problem := delay_problem(scene, ears.secondary, spec, max(counts[:-1])):
        warnings.warn(problem, DesignWarning, stacklevel=3)
    cost = section_cost(goal, settings["sample_rate"])
    band = _pole_band(cost, chip.lowest_pole * settings["sample_rate"] / (2 * np.pi))

    def closed_form(own: Spec, randomly: bool = False) -> BiquadFilter:
        cost.set_mu(own.mu)
        poles = [_poles(count, *band, rng if randomly else None) for count in counts]
        caution = (1.0, 10 ** rng.uniform(0, 6)) if randomly else (1.0, 1.0)
        return BiquadFilter(FixedPoles(cost, poles, settings).solve(goal.weights, caution), **settings, spec=own)

    def recorded(control: BiquadFilter, design: str) -> BiquadFilter:
        control.record = promises.record(control, design) | {"word": chip.word}
        return control

    try:
        first = closed_form(spec) if target is None else target.tune(closed_form, spec, check=False)
    except TargetError as error:
        if not starts:
            error.closest = recorded(turned_down(_stored(error.closest, chip), promises, chip), "biquads_start")
            raise
        first = error.closest
    if not starts:
        return recorded(turned_down(_stored(first, chip), promises, chip), "biquads_start")
    if not any(first.sections()):
        raise InputError("there is nothing to cancel or to keep: the inner microphone is silent, and mu is 0")
    if target is not None:  # the closed form's mu is far too high if it barely reaches the target
        spec = dataclasses.replace(spec, mu=min(first.spec.mu if first.spec else math.inf, 3 * target.unit))
    fields = [first, *(closed_form(spec, randomly=True) for _ in range(starts - 1))]
    cost.set_mu(spec.mu)
    runs = [_descent(start, cost.fresh(), goal, chip) for start in fields]
    for steps, kept in zip(_STEPS, (-(-starts // 3), 1), strict=False):
        for run in runs:
            run.run(steps, tune=False)
        runs = sorted(runs, key=lambda run: run.value)[:kept]
    candidates = finished(runs[0], _STEPS[-1], promises, chip)
    spec = dataclasses.replace(spec, mu=runs[0].cost.mu.item())
    control = goal.choose(candidates, spec)
    control.spec = spec
    return recorded(control, "biquads")


def refine_biquads(start: BiquadFilter, goal: Goal, steps: int) -> tuple[list[BiquadFilter], float, list[list[float]]]:
    """Filters that keep the promises, rounded as the start's record says; the mu it ended on; and its history."""
    chip = Chip(word=start.record.get("word", "float64"))
    if goal.spec.feedforward_only:
        start = start.scaled([1] * (start.channels - 1) + [0])
    if not any(start.sections()):
        raise InputError("the biquads are silent or pass everything, so there is nothing to move; use design_biquads")
    run = _descent(start, section_cost(goal, start.sample_rate), goal, chip)
    return finished(run, steps, goal.promises, chip) if steps else [], run.cost.mu.item(), run.history


def delay_problem(scene: Scene, paths: Array, spec: Spec, biquads: int) -> str | None:
    """A biquad turns the phase by at most one cycle, which bounds the delay that it can make across the speech band."""
    band = min(_DELAY_BAND, scene.sample_rate / 2)
    most = time_to_ear(paths, spec) + math.floor(biquads / 2 * scene.sample_rate / band)  # half are left to shape
    if not scene.has_talker or spec.delay <= most:
        return None
    return (
        f"delay is {spec.delay} samples, but {biquads} biquads and the path make only about {most}; lower design.delay"
    )


def section_cost(goal: Goal, sample_rate: int) -> ConstrainedCost:
    promises = goal.promises
    grid = LogGrid(promises.scene, goal.spec, sample_rate, max(promises.ears.reach, goal.sample.reach))
    unmeasured = grid.frequencies >= promises.unmeasured_from(sample_rate)
    ceilings = np.where(unmeasured, promises.treble_ceilings(sample_rate)[:, None], np.inf)
    return ConstrainedCost(grid, promises, goal.spec, np.zeros(1), None, ceilings)


def finished(run: Descent[BiquadFilter], steps: int, promises: Promises, chip: Chip) -> list[BiquadFilter]:
    """Run to the end and round. What the exact check then misses between the grid's points, the descent makes up."""
    for attempt in range(_REPAIRS):
        run.run(int(run.history[-1][0]) + _REPAIR_STEPS if attempt else steps, _SPARE_STEPS)
        control = _stored(run.control, chip)
        if promises.broken(control) is None:
            return [control]
        run.tighten(promises.shortfalls(control))
    return [turned_down(control, promises, chip)]


def turned_down(control: BiquadFilter, promises: Promises, chip: Chip) -> BiquadFilter:
    """With as little less gain as it takes to keep the promises; the feedback channel gives way first."""
    if (error := promises.broken(control)) is None:
        return control
    for gain in 10 ** (-0.001 * 2.0 ** np.arange(13)):
        for outer in (1, gain):
            softer = _stored(control.scaled([outer] * (control.channels - 1) + [gain]), chip)
            if promises.broken(softer) is None:
                return softer
    raise type(error)(f"for the biquads, {error}")


def _descent(start: BiquadFilter, cost: ConstrainedCost, goal: Goal, chip: Chip) -> Descent[BiquadFilter]:
    sos = start.stages().sos
    space = SectionSpace(start.with_sos(np.stack([balanced(each) for each in sos])), cost, chip.lowest_pole)
    return Descent(space, cost, goal, space.origin, length=8, tolerance=5e-4)


def _stored(control: BiquadFilter, chip: Chip) -> BiquadFilter:
    return control.with_sos(chip.stored(control.stages().sos))


def _pole_band(cost: ConstrainedCost, lowest: float) -> tuple[float, float]:
    """Where the poles start, in Hz: from just under the bulk of the leakage, which may be rumble."""
    grid = cost.grid
    power = np.cumsum(passive_power(grid.sound, cost.checked.plants.map(lambda part: part.numpy())).mean(0))
    low = float(np.clip(grid.frequencies[np.argmax(power >= _BELOW_POLES * power[-1])], *_LOWEST_POLES))
    high = min(_HIGHEST_POLE, 0.4 * grid.scene.sample_rate)
    return min(max(low, 0.7 * lowest), high / 4), high


def _poles(count: int, low: float, high: float, rng: np.random.Generator | None) -> Array:
    """`(count, 2)`: frequencies in Hz, evenly spaced in octaves or at random within those steps, and their Q."""
    places, quality = np.arange(count) + 0.5, np.full(count, 0.6)
    if rng is not None:
        places, quality = places + rng.uniform(-0.5, 0.5, count), quality * 2 ** rng.uniform(-1, 1, count)
    return np.column_stack([low * (high / low) ** (places / max(count, 1)), quality])
