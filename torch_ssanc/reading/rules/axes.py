"""Which axis of a stored array is which, and the part of it that `select` asks for."""

from collections.abc import Mapping

import numpy as np

from ...errors import InputError
from ...support.inputs import Array, whole
from ..contents import Contents, Selection

Picks = dict[int, int | list[int]]  # a selection that fits the array, counted from 0

_FEWEST_TAPS = 16  # for an axis to be preferred to a longer one that has as many entries as there are azimuths


def checked_picks(select: Selection | None, shape: tuple[int, ...]) -> Picks:
    if not isinstance(select, Mapping | None):
        raise InputError(f"select must map axes to indices, such as {{1: 2}}, got {select!r}")
    picks: Picks = {}
    for axis, wanted in (select or {}).items():
        if not isinstance(axis, int | np.integer) or not -len(shape) <= axis < len(shape):
            raise InputError(f"select names axis {axis!r}, but its shape is {shape}; axes count from 0")
        indices = [whole(index, "an index in select", -(2**62)) for index in np.array(wanted, dtype=object, ndmin=1)]
        if not indices or not all(-shape[axis] <= index < shape[axis] for index in indices):
            raise InputError(f"select asks for {wanted!r} on axis {axis}, but its shape is {shape}; count from 0")
        if axis % len(shape) in picks:
            raise InputError(f"select names axis {axis % len(shape)} twice")
        indices = [index % shape[axis] for index in indices]
        picks[int(axis % len(shape))] = indices if np.ndim(wanted) else indices[0]
    return picks


def find_taps_axis(contents: Contents, taps_axis: int | None, picks: Picks) -> int:
    """The axis of time: as the file or the caller states it, as long as the times, or else the longest selected."""
    shape = contents.data.shape
    axis = contents.taps_axis if contents.taps_axis is not None else taps_axis
    if axis is None:
        axis = _guess_taps_axis(contents, picks)
    if not isinstance(axis, int | np.integer) or not -len(shape) <= axis < len(shape):
        raise InputError(f"taps_axis is {axis!r}, but its shape is {shape}")
    axis = int(axis % len(shape))
    if isinstance(picks.get(axis), int):
        raise InputError(f"select drops axis {axis} of its shape {shape}, along which time runs; name another axis")
    return axis


def _guess_taps_axis(contents: Contents, picks: Picks) -> int:
    shape = contents.data.shape
    lengths = {axis: np.size(picks.get(axis, range(length))) for axis, length in enumerate(shape)}
    lengths = {axis: length for axis, length in lengths.items() if not isinstance(picks.get(axis), int)}
    if not lengths or (picks and max(lengths.values()) < _FEWEST_TAPS <= max(shape)):
        return int(np.argmax(shape))
    if contents.times is not None and shape.count(contents.times.shape[-1]) == 1:
        return shape.index(contents.times.shape[-1])
    if contents.azimuths is not None and shape.count(contents.azimuths.size) == 1:
        rest = {axis: length for axis, length in lengths.items() if shape[axis] != contents.azimuths.size}
        lengths = rest if max(rest.values(), default=0) >= _FEWEST_TAPS else lengths
    longest, second = [*sorted(lengths.values(), reverse=True), 0][:2]
    if longest == second > 1:
        raise InputError(
            f"its shape {shape} is square, so time could run either way; "
            "set taps_axis to 0 for responses in columns, or to -1 for rows"
        )
    axis = max(lengths, key=lengths.__getitem__)
    if longest < 2 * second and second > 1:
        contents.notes.append(f"time was taken to run along axis {axis} of {shape}, the longest; taps_axis settles it")
    return axis


def matching_axes(count: int, shape: tuple[int, ...], taps_axis: int) -> list[int]:
    """The axes other than time with `count` entries, the furthest from time first."""
    axes = [axis for axis, length in enumerate(shape) if length == count and axis != taps_axis]
    return sorted(axes, key=lambda axis: -abs(axis - taps_axis))


def per_response(values: Array, shape: tuple[int, ...], taps_axis: int, axis: int | None = None) -> Array | None:
    """One value, a vector along `axis` or the one that fits, or an array that broadcasts, as `(responses,)`."""
    if values.size > 1 and values.ndim == 1:
        if not (axes := matching_axes(values.size, shape, taps_axis)):
            return None
        along = axes[0] if axis is None else axis
        values = values.reshape([-1 if index == along else 1 for index in range(len(shape))])
    return np.broadcast_to(values, [1 if index == taps_axis else length for index, length in enumerate(shape)]).ravel()


def picked_responses(contents: Contents, taps_axis: int, picks: Picks) -> Array:
    """The indices of the selected responses, counted as in `per_response`, in the result's shape without time."""
    axes = [axis for axis in range(contents.data.ndim) if axis != taps_axis]
    grid = [contents.data.shape[axis] for axis in axes]
    numbers = np.arange(np.prod(grid, dtype=int)).reshape(grid)
    for axis in sorted(set(picks) - {taps_axis}, reverse=True):
        numbers = np.take(numbers, picks[axis], axis=axes.index(axis))
    axes = [axis for axis in axes if not isinstance(picks.get(axis), int)]
    if contents.channel_axis in axes:
        numbers = np.moveaxis(numbers, axes.index(contents.channel_axis), -1)
    return np.atleast_1d(numbers)


def varying_axes(values: Array) -> list[int]:
    """The axes along which `values` changes; NaN equals NaN."""
    values = np.nan_to_num(values, nan=np.inf) if values.dtype.kind == "f" else values
    return [axis for axis in range(values.ndim) if (values != np.take(values, [0], axis)).any()]
