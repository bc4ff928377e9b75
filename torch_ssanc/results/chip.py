"""What is found out about filters as a device has them: over units, by size, with music and with the wearer's voice."""

from typing import NamedTuple

import numpy as np

from ..designs.music import music_response
from ..ears import Ears
from ..filters import Filter
from ..loop.stability import stability
from ..problem import Problem
from ..scoring.from_audio import evaluate
from ..scoring.own_voice import own_voice_reduction
from ..scoring.units import score_units
from ..support.inputs import Array
from .scores import Spread


class Units(NamedTuple):
    """Each metric's spread over manufactured units."""

    as_made: dict[str, Spread | None]
    trimmed: dict[str, Spread | None]
    unsafe_ears: int


class Size(NamedTuple):
    biquads: list[int]
    multiplications: int
    unstable: int
    nr: Spread | None
    sd: Spread | None
    snr_gain: Spread | None


class OnChip(NamedTuple):
    sample_rate: int
    latency_ff: int
    latency_fb: int
    word: str
    measured_to: float  # Hz up to which the paths are known
    sizes: list[Size]


class Music(NamedTuple):
    """As `music_response` gives it."""

    frequencies: Array
    off: Array
    plain: Array
    equalised: Array
    headroom: float


def over_units(control: Filter, problem: Problem) -> Units:
    ears = problem.ears[problem.ears.shown]
    units = score_units(control, problem.evaluation_scene, ears, problem.spec, problem.tolerance)
    as_made = {name: Spread.of(values) for name, values in units.as_made.items()}
    return Units(as_made, {name: Spread.of(values) for name, values in units.trimmed.items()}, units.unsafe_ears)


def on_chip(biquads: list[Filter], problem: Problem) -> OnChip:
    """From biquads of several sizes."""
    assert problem.chip is not None
    scene = problem.evaluation_scene
    sizes = []
    for control in sorted(biquads, key=lambda each: each.multiplications()):
        scores = evaluate(control, scene, problem.ears[problem.ears.shown], spec=problem.spec)
        spreads = {name: Spread.of(values) for name, values in scores.items()}
        unstable = int(np.sum(~scores.stable))
        sizes.append(Size(control.stages().sections(), control.multiplications(), unstable, **spreads))
    settings = problem.chip.settings(problem.spec, scene.sample_rate)
    measured_to = problem.ears.known_to or scene.sample_rate / 2
    return OnChip(**settings, word=problem.chip.word, measured_to=measured_to, sizes=sizes)


def with_own_voice(control: Filter, problem: Problem) -> Array | None:
    ears = _stable_ears(control, problem)
    return None if ears is None else own_voice_reduction(control, ears)


def with_music(control: Filter, problem: Problem) -> Music | None:
    ears = _stable_ears(control, problem)
    return None if ears is None else Music(**music_response(control, ears))


def _stable_ears(control: Filter, problem: Problem) -> Ears | None:
    """Of the ears that are shown; `None` if it howls on all of them."""
    ears = problem.ears[problem.ears.shown]
    stable = stability(control, ears).stable
    return ears[stable] if stable.any() else None
