"""From one file's contents to its responses: time last, from time zero, at a known rate and scale."""

import dataclasses
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support.inputs import Array, as_array, whole
from .contents import Contents, Wanted
from .rules import axes, rates
from .rules.spectra import looks_like_spectra, refuse_spectrum
from .rules.time_axes import TimeAxis, find_axes, from_time_zero, named_axis

Channels = int | str | Sequence[int | str]

_HIGHEST_PEAK = 100.0  # 40 dB


@dataclasses.dataclass
class Part:
    """The responses of one file, or of several that were put together."""

    data: Array  # (..., taps), with at least two axes
    sample_rate: int
    channel_names: tuple[str, ...] | None = None  # of the last axis but one
    angles: Array | None = None  # (entries of the first axis, 2): azimuth and elevation in degrees; NaN if unstated


class _Layout(NamedTuple):
    """How a file's array is stored. Its rows are its vectors along time, counted in C order."""

    shape: tuple[int, ...]
    taps_axis: int
    time_rows: list[int]  # the rows that hold times or indices, and no response

    def for_each_row(self, values: Array) -> Array | None:
        """`(rows,)`, as `axes.per_response` gives it, from values that may leave the time rows out."""
        shape, taps_axis, time_rows = self
        if values.size and values.dtype.kind == "f" and (values == values.flat[0]).all():
            values = np.asarray(values.flat[0])
        elif time_rows and len(shape) == 2 and values.shape == (shape[1 - taps_axis] - len(time_rows),):
            return np.insert(values, np.array(time_rows) - np.arange(len(time_rows)), values[0])
        return axes.per_response(values, shape, taps_axis)


def extract_responses(contents: Contents, wanted: Wanted, assumed_rate: int | None, audio: bool, acausal: bool) -> Part:
    """The selected responses, scaled as the file states. Guesses and oddities are added to `contents.notes`."""
    contents.data = _real(contents)
    notes = contents.notes
    shape = contents.data.shape
    picks = axes.checked_picks(wanted.select, shape)
    axis = axes.find_taps_axis(contents, wanted.taps_axis, picks)
    rows = np.moveaxis(contents.data, axis, -1).reshape(-1, shape[axis])
    noun = "response" if len(shape) != 2 else "row" if axis == 1 else "column"
    time_rows = {} if contents.only_samples else find_axes(rows, contents.headings, noun, audio, notes)
    layout = _Layout(shape, axis, list(time_rows))
    # The row of each response, arranged as the result will be.
    picked = _without_time_rows(axes.picked_responses(contents, axis, picks), layout.time_rows)
    picked, angles = _directions_first(contents, layout, picked)
    chosen = picked.ravel()

    def stated(values: float | Array | None, what: str) -> Array | None:
        """What the file states, for each chosen response."""
        if values is None:
            return None
        if (found := layout.for_each_row(np.asarray(values, dtype=float))) is None:
            raise InputError(f"it states {np.size(values)} {what}s, which fit no axis of its shape {shape}")
        if not np.isfinite(found[chosen]).all():
            raise InputError(f"its {what} is not a finite number; correct it in the file")
        return found[chosen]

    time_axes = _time_axes(contents, time_rows, chosen, *rows.shape)
    rate = _rate(contents, stated(contents.sample_rate, "sample rate"), time_axes, assumed_rate)
    data = rows[chosen] if axis not in picks else rows[chosen][:, picks[axis]]
    if (scale := stated(contents.scale, "scale")) is not None and (scale != 1).any():
        if not scale.all():
            raise InputError("it states a scale, or a peak before normalisation, of 0; correct it in the file")
        data = as_array(data * scale[:, None], "it")
        notes.append(f"it was multiplied by {scale[0]:.6g}, the scale that it states")
    # Each response starts where the last time axis before it does. A stated start counts only if all of those are 0.
    starts = np.array([time_axis.first_sample(notes) for time_axis in time_axes.values()] or [0.0])
    starts = starts[np.maximum(np.searchsorted(list(time_axes), chosen, side="right") - 1, 0)]
    for values, samples_per_unit in ((contents.start, rate), (contents.start_samples, 1)):
        if not starts.any() and (found := stated(values, "start time")) is not None:
            starts = found * samples_per_unit
    if axis in picks:
        notes.append(f"select keeps {data.shape[-1]} of its {shape[axis]} samples in time")
    elif not (audio or acausal):
        data = from_time_zero(data, starts, rate, notes)
    _note_level(data, audio or contents.only_samples, notes)
    return Part(data.reshape(*picked.shape, -1), rate, _channel_names(contents, layout, picked), angles)


def _real(contents: Contents) -> Array:
    data = contents.data
    if data.dtype.kind == "c" and data.size:
        if np.abs(data.imag).max() > 1e-6 * np.abs(data.real).max():
            refuse_spectrum("its numbers are complex")
        contents.notes.append("its numbers are complex with next to no imaginary part, so the real part was taken")
        data = data.real
    return as_array(data, "it")


def _without_time_rows(picked: Array, time_rows: list[int]) -> Array:
    """An array of row indices, without the slices that hold only time rows."""
    for axis in range(picked.ndim):
        others = tuple(other for other in range(picked.ndim) if other != axis)
        picked = np.compress(~np.isin(picked, time_rows).all(others), picked, axis)
    if picked.size == 0:
        raise InputError("select picks only its time or index axis; that counts as an entry too")
    if np.isin(picked, time_rows).any():
        raise InputError("some of its responses rise in even steps like a time axis; leave them out with select")
    return picked


def _directions_first(contents: Contents, layout: _Layout, picked: Array) -> tuple[Array, Array | None]:
    """The row indices with the axis of directions first, and each direction's azimuth and elevation."""
    if contents.azimuths is None:
        return picked, None
    shape = layout.shape
    azimuths = layout.for_each_row(contents.azimuths)
    elevations = layout.for_each_row(np.array(np.nan) if contents.elevations is None else contents.elevations)
    if azimuths is None or elevations is None:
        contents.notes.append(f"its azimuths or elevations fit no axis of its shape {shape}, so they were left out")
        return picked, None
    fits = axes.matching_axes(contents.azimuths.size, shape, layout.taps_axis)
    if contents.azimuths.size > 1 and contents.azimuths.ndim == 1 and len(fits) > 1:
        contents.notes.append(f"several axes of {shape} fit its azimuths; axis {fits[0]} was taken as the directions")
    varying = {*axes.varying_axes(azimuths[picked]), *axes.varying_axes(elevations[picked])}
    if len(varying) > 1:
        contents.notes.append("its directions change along two axes, so it gives no azimuths; drop one with select")
        return picked, None
    picked = np.moveaxis(picked, min(varying, default=0), 0)
    first_rows = picked.reshape(len(picked), -1)[:, 0]
    return picked, np.stack([azimuths[first_rows], elevations[first_rows]], axis=-1)


def _time_axes(
    contents: Contents, time_rows: dict[int, TimeAxis], chosen: Array, row_count: int, samples: int
) -> dict[int, TimeAxis]:
    """The time axes, each under the first row that it applies to. Times are preferred to mere indices."""
    if contents.times is not None and contents.times.shape[-1] == samples:
        times = np.atleast_2d(contents.times)
        rows_each = max(row_count // len(times), 1)
        used = np.unique(np.minimum(chosen // rows_each, len(times) - 1))
        return {int(i) * rows_each: named_axis(np.trim_zeros(times[i], "b"), contents.times_name) for i in used}
    return {row: axis for row, axis in time_rows.items() if not axis.counts_samples} or time_rows


def _rate(contents: Contents, stated: Array | None, time_axes: dict[int, TimeAxis], assumed: int | None) -> int:
    if stated is not None and len(differing := np.unique(stated)) > 1:
        raise InputError(
            f"its responses have differing sample rates ({', '.join(f'{rate:g}' for rate in differing[:5])} Hz); "
            "pick those of one rate with select, or save each in a file of its own"
        )
    rate = None if stated is None else float(stated[0])
    estimates = [] if contents.interval is None else [rates.from_interval(contents.interval)]
    known = rate or (estimates[0].rate if estimates else assumed)
    for axis in (axis for axis in time_axes.values() if not axis.counts_samples):
        if unit := axis.unit or rates.guess_unit(axis.values, known, contents.notes):
            estimates.append(rates.from_times(axis.values, unit))
        elif known is not None:
            contents.notes.append(f"its times name no unit, and in none do they give the {known:g} Hz that was taken")
        elif axis.is_lag:
            contents.notes.append("its times name no unit and were taken as seconds")
            estimates.append(rates.from_times(axis.values, 1))
    return rates.settle(rate, estimates, assumed, contents.notes)


def _channel_names(contents: Contents, layout: _Layout, picked: Array) -> tuple[str, ...] | None:
    """The file's names, if they belong to the last axis of the row indices `picked`."""
    names = np.array(contents.channel_names or ())
    fitting = axes.matching_axes(len(names), layout.shape, layout.taps_axis)
    if len(fitting) > 1:  # the directions take the axis that is furthest from time
        along = max(fitting) if contents.azimuths is None else fitting[-1]
        by_row = axes.per_response(names, layout.shape, layout.taps_axis, along)
    else:
        by_row = layout.for_each_row(names) if names.size else None
    if by_row is None or (len(names) == 1 and picked.shape[-1] > 1):
        return None
    named = by_row[picked]
    on_another_axis = axes.varying_axes(named) not in ([], [picked.ndim - 1])
    selected_away = len(set(named.flat)) == 1 and named.shape[-1] > 1 and len(set(names)) > 1
    return None if on_another_axis or selected_away else tuple(named.reshape(-1, named.shape[-1])[0].tolist())


def _note_level(rows: Array, is_signal: bool, notes: list[str]) -> None:
    peak = max(rows.max(), -rows.min())
    if peak > 8 and not (rows % 1).any():
        notes.append(
            f"it holds whole numbers up to {peak:g}, like a converter's counts, so its level may be far too high; "
            "they were not scaled, so divide them by the full scale"
        )
    elif peak > _HIGHEST_PEAK:
        notes.append(f"it peaks at {peak:.4g}, a level far too high for a path or a signal; check its scale and unit")
    elif not is_signal and rows.shape[-1] >= 16 and looks_like_spectra(rows).any():
        notes.append("it keeps one sign and does not die away, like magnitudes or decibels; it was read as linear taps")


def with_channels(part: Part, channels: Channels | None) -> Part:
    """Along the last axis but one. A single channel that is not in a list drops that axis from three or more."""
    if channels is None:
        return part
    data = part.data
    chosen = [_channel_index(channel, part) for channel in np.array(channels, dtype=object, ndmin=1)]
    if not chosen:
        raise InputError("channels is empty")
    if data.ndim > 2 and (isinstance(channels, str) or np.ndim(channels) == 0):
        return Part(data[..., chosen[0], :], part.sample_rate, None, part.angles)
    angles = part.angles[chosen] if part.angles is not None and data.ndim == 2 else part.angles
    names = part.channel_names and tuple(part.channel_names[index] for index in chosen)
    return Part(data[..., chosen, :], part.sample_rate, names, angles)


def _channel_index(channel: int | str, part: Part) -> int:
    count = part.data.shape[-2]
    if not isinstance(channel, str):
        if not -count <= (index := whole(channel, "a channel's index", -count)) < count:
            raise InputError(f"it has no channel {channel}: channels counts from 0, and there are {count}")
        return index
    if (names := part.channel_names) is None:
        raise InputError(f"it does not name its channels, so {channel!r} is unknown; give channels as indices")
    for fold in (str.strip, lambda name: unicodedata.normalize("NFC", name).strip().casefold()):
        matches = [index for index, name in enumerate(names) if fold(name) == fold(channel)]
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"{channel!r} must name exactly one of its channels: {', '.join(map(repr, names))}")
