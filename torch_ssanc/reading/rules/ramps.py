"""Telling an axis from a response by its values. A smooth curve is a response unless it is straight."""

import numpy as np

from ...support.inputs import Array
from .numerals import last_digit

MIN_RAMP = 8  # fewer values line up by chance
_MIN_UNEVEN = 16
_JITTER = 0.25  # of a step


def rises(values: Array) -> Array:
    """For `(..., N)`: whether each row ends above its start, and never falls."""
    return (values[..., 1:] >= values[..., :-1]).all(-1) & (values[..., -1] > values[..., 0])


def mostly_rises(values: Array) -> Array:
    """For `(..., N)`: as an axis does that starts again, or has a few rows out of order."""
    return (values[..., 1:] > values[..., :-1]).sum(-1) >= 0.8 * max(values.shape[-1] - 1, 1)


def step_and_scatter(values: Array) -> tuple[float, float]:
    """The mean step, and the largest distance from the straight line between the ends."""
    step = float(values[-1] - values[0]) / (len(values) - 1)
    return step, float(np.abs(values - values[0] - step * np.arange(len(values))).max())


def is_even(values: Array) -> bool:
    """Whether `(N,)` rises in equal steps, as far as its rounding or a clock's jitter can show."""
    if not rises(values):
        return False
    step, scatter = step_and_scatter(values)
    steps = np.diff(values)
    usual = float(np.median(steps))
    rounding = _rounding(values)
    if np.abs(steps - usual).max() > max(2 * rounding, 0.5 * step):
        return False
    # A lost row looks like rounding where the step is one digit, but rounding recurs.
    if usual > 0 and 0 < (steps > 1.75 * usual).sum() <= max(1, 0.02 * len(steps)) and steps.min() > 0:
        return False
    return scatter <= max(rounding, _JITTER * step, 1e-4 * step * len(values))


def is_ramp(values: Array) -> bool:
    """Whether `(N,)` is an axis with even steps, judged with no name to go by."""
    if len(values) < MIN_RAMP or values[-1] <= 0 or not is_even(values):
        return False
    _, scatter = step_and_scatter(values)
    rounding = _rounding(values)
    span = values[-1] - values[0]
    # An axis climbs by several units of its last digit. Anything less is a mere step.
    least_climb = (2.9 if values[0] == 0 and len(values) >= _MIN_UNEVEN else 6) * rounding
    straight = scatter <= max(rounding, 1e-4 * span) and span >= least_climb
    # A clock's jitter is rough from one value to the next, and a response's curve is smooth.
    jitters = len(values) >= _MIN_UNEVEN and np.abs(np.diff(values, 2)).max() > max(scatter, 4 * rounding)
    return straight or jitters


def is_broken_ramp(values: Array) -> bool:
    """Whether `(N,)` is an axis with gaps, irregular steps or a second start."""
    if len(values) < _MIN_UNEVEN or values.max() <= 0 or not mostly_rises(values) or is_even(values):
        return False
    steps = np.diff(values)
    usual = np.median(steps)
    errors = np.abs(steps - usual)
    if np.mean(errors <= 0.06 * usual) >= 0.85 and errors.max() > 0.9 * usual:  # even, but for a few jumps
        return True
    step, scatter = step_and_scatter(values)
    rough = np.median(np.abs(np.diff(steps))) > max(0.1 * step, 2 * _rounding(values))
    return bool(rises(values) and rough and 0 <= values[0] <= 4 * step and scatter < 0.2 * step * len(values))


def keeps_rising(values: Array) -> bool:
    """Whether `(N,)` is long, rises throughout and ends above zero: unlikely for a response, but possible."""
    return len(values) >= _MIN_UNEVEN and values[-1] > 0 and bool(rises(values)) and len(np.unique(values)) > 2


def is_logarithmic(values: Array) -> bool:
    """Whether `(N,)` is spaced as the frequencies of a sweep or of octave bands are."""
    values = values[1:] if values[0] == 0 else values
    if len(values) < MIN_RAMP - 2 or values[0] <= 0 or (np.diff(values) <= 0).any() or values[-1] < 10 * values[0]:
        return False
    step, scatter = step_and_scatter(np.log(values))
    in_hertz = values[0] >= 1 and values[-1] >= 1000 and np.median(values) < 0.35 * values[-1]
    return bool(in_hertz or (values[-1] >= 4 and len(values) >= _MIN_UNEVEN and scatter < 0.02 * step * len(values)))


def _rounding(values: Array) -> float:
    """How far printing, and storing as float32, may have moved a value."""
    return 1.01 * last_digit(values) + 2e-7 * float(np.abs(values).max())
