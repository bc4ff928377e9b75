"""Finding the times and indices among a file's rows, and starting responses at time zero."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...support.inputs import Array
from ..contents import require_size
from . import ramps
from .rates import from_times
from .spectra import is_linear_frequency, refuse_spectrum, starts_with_falling_frequencies
from .vocabulary import names_decibels, names_frequency, names_index, names_spectrum, names_time, time_unit, words

_LATEST_START = 0.5  # s; a later start is a clock's reading, not a delay


class TimeAxis(NamedTuple):
    values: Array  # (N,), rising evenly
    unit: float | None = None  # s, if the file names it
    is_lag: bool = False  # named as time, so that even a count of samples tells the delay

    @property
    def counts_samples(self) -> bool:
        return self.unit is None and bool((np.diff(self.values) == 1).all())

    def first_sample(self, notes: list[str]) -> float:
        """How many samples after time zero the axis starts."""
        step, scatter = ramps.step_and_scatter(self.values)
        if abs(self.values[0]) <= scatter:
            return 0.0
        first = float(self.values[0] / step)
        if self.counts_samples and first > 0 and (first == 1 or not self.is_lag):
            if first > 1:
                notes.append(f"its indices start at {first:g}, which was not taken as a delay")
            return 0.0
        if abs(first - 1) < 0.01:
            notes.append("its times start one sample after zero, which was taken as counting from 1, not as a delay")
            return 0.0
        return first


def named_axis(values: Array, heading: str) -> TimeAxis:
    if not ramps.is_even(values):
        raise InputError(
            f"its axis {' '.join(heading.split())!r} has uneven steps; "
            "look for lost or repeated rows, or resample it to even steps"
        )
    return TimeAxis(values, time_unit(heading), names_time(heading))


def find_axes(
    rows: Array, headings: Sequence[str] | None, noun: str, audio: bool, notes: list[str]
) -> dict[int, TimeAxis]:
    """The rows of `(rows, N)` that are times or indices. `noun` is what messages call one: a row or a column."""
    axes = _by_heading(rows, headings) if headings is not None else {}
    rising = [int(row) for row in np.flatnonzero(ramps.rises(rows) | ramps.mostly_rises(rows)) if row not in axes]
    has_times = any(axis.is_lag for axis in axes.values())
    may_be_spectrum = not has_times and not audio
    may_need_axis = not has_times and len(rows) > 1
    others = np.delete(rows, [*axes, *rising], axis=0) if rising else rows
    if may_be_spectrum and starts_with_falling_frequencies(rows):
        refuse_spectrum(f"{noun} 1 holds frequencies, {rows[0, 0]:g} to {rows[0, -1]:g}")
    for row in rising:
        values = rows[row]
        heading = headings[row] if headings else ""
        in_hertz = names_frequency(heading) and values[0] >= 0 and values[-1] > 1
        in_hertz = in_hertz or (may_need_axis and ramps.is_logarithmic(values))
        is_axis = ramps.is_ramp(values) or (len(others) and _is_short_axis(values))
        if in_hertz or (is_axis and may_be_spectrum and is_linear_frequency(values, others)):
            refuse_spectrum(f"{noun} {row + 1} holds frequencies, {values[0]:g} to {values[-1]:g}")
        if is_axis:
            axes[row] = TimeAxis(values, time_unit(heading))
            notes.append(f"{noun} {row + 1} rises in even steps, so it was taken as a time or index axis and left out")
        elif may_need_axis and ramps.is_broken_ramp(values) and (not audio or ramps.rises(values)):
            raise InputError(
                f"{noun} {row + 1} rises like a time or frequency axis, but in uneven steps; "
                "look for lost or repeated rows, or resample it to even steps"
            )
        elif may_need_axis and ramps.keeps_rising(values):
            notes.append(f"{noun} {row + 1} keeps rising as an axis does, but not evenly; it was read as a response")
    for row, heading in enumerate(headings or ()):
        if row not in axes and (names_decibels(heading) or (not has_times and names_spectrum(heading))):
            refuse_spectrum(f"{noun} {row + 1} is {' '.join(heading.split())!r}")
    axes |= _shorter_copies(rows, axes)
    if len(axes) == len(rows):
        raise InputError("it holds only a time or index axis, which rises in even steps; name the responses instead")
    return dict(sorted(axes.items()))


def _by_heading(rows: Array, headings: Sequence[str]) -> dict[int, TimeAxis]:
    axes = {}
    for row, heading in enumerate(headings):
        values = np.trim_zeros(rows[row], "b")  # a shorter column was padded
        if len(rows) < 2 or len(values) < 2:
            continue
        if heading.casefold() == "s" and not (ramps.is_ramp(values) or _is_short_axis(values)):
            continue  # as likely a secondary path as seconds
        if names_time(heading) and (ramps.rises(values) or _is_disordered(values)):
            axes[row] = named_axis(values, heading)
        elif (names_index(heading) or words(heading) in ("x", "i", "k")) and (np.diff(rows[row]) == 1).all():
            axes[row] = TimeAxis(rows[row])
        elif words(heading) and names_index(heading) and ramps.rises(rows[row]) and not (values % 1).any():
            axes[row] = named_axis(values, heading)
    return axes


def _is_disordered(values: Array) -> bool:
    """Times that run backwards or start again, unlike a response that is merely named `time` or `T`."""
    return len(values) >= ramps.MIN_RAMP and (ramps.is_broken_ramp(values) or ramps.is_ramp(values[::-1]))


def _is_short_axis(values: Array) -> bool:
    """Too few values to judge by straightness alone, but they are the first instants of a usual rate."""
    return len(values) >= 4 and values[0] == 0 and ramps.is_even(values) and bool(from_times(values, 1).usual())


def _shorter_copies(rows: Array, axes: dict[int, TimeAxis]) -> dict[int, TimeAxis]:
    """The axes of channels that end early."""
    found = {}
    for axis in list(axes.values())[:1]:
        start = axis.values[: ramps.MIN_RAMP]
        for row in np.flatnonzero((rows[:, : len(start)] == start).all(-1)):
            if row not in axes and ramps.is_ramp(values := np.trim_zeros(rows[row], "b")):
                found[int(row)] = axis._replace(values=values)
    return found


def from_time_zero(rows: Array, starts: Array, rate: int, notes: list[str]) -> Array:
    """`(rows, N)`, whose first samples are `starts` `(rows,)` samples after time zero, cut or padded to start there."""
    shifts = np.round(starts)
    if not np.abs(starts).max() > 0.05:
        return rows
    when = f"{starts[np.abs(starts).argmax()] / rate * 1000:.4g} ms"
    if shifts.max() > _LATEST_START * rate:
        notes.append(f"it starts at {when}, which was taken as a clock's reading, not as a delay")
        return rows
    if shifts.min() <= -rows.shape[-1]:
        raise InputError(f"it starts at {when} and ends before time zero; correct its times")
    require_size((len(rows), rows.shape[-1] + shifts.max()))
    moved = np.zeros((len(rows), rows.shape[-1] + int(shifts.max())))
    lost = 0.0
    for row, shift in enumerate(shifts.astype(int)):
        cut = max(-shift, 0)
        moved[row, shift + cut : shift + rows.shape[-1]] = rows[row, cut:]
        lost += np.square(rows[row, :cut]).sum()
    note = f"it starts at {when}, and was {'padded' if shifts.max() > 0 else 'cut'} to start at time zero"
    if np.abs(starts - shifts).max() > 0.05:
        note += ", to the nearest sample"
    if lost > 1e-4 * (energy := np.square(rows).sum()):
        note += f"; that cut off the sound before time zero, {lost / energy:.2%} of its energy"
    notes.append(note)
    return moved
