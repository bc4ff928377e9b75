"""From one file's contents to its responses: time last, from time zero, at a known rate and scale."""

import dataclasses
import unicodedata
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..support.inputs import Array, as_array, whole
from .contents import Contents
from .rules import axes as layout
from .rules import rates
from .rules.spectra import looks_like_decibels, refuse_spectrum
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


def understand(
    contents: Contents,
    taps_axis: int | None,
    select: layout.Selection | None,
    assumed_rate: int | None,
    *,
    audio: bool,
    keep_start: bool,
) -> Part:
    """Guesses and oddities are added to `contents.notes`."""
    contents.data, notes = _real(contents), contents.notes
    shape = contents.data.shape
    picks = layout.checked_picks(select, shape)
    axis = layout.find_taps_axis(contents, taps_axis, picks)
    rows = np.moveaxis(contents.data, axis, -1).reshape(-1, shape[axis])
    line = "response" if len(shape) != 2 else "row" if axis else "column"
    inner = {} if contents.only_samples else find_axes(rows, contents.headings, line, audio, notes)
    numbers = _without(layout.picked_responses(contents, axis, picks), list(inner))
    numbers, angles = _directions_first(contents, axis, numbers, list(inner))
    chosen = numbers.ravel()

    def stated(values: float | Array | None, what: str) -> Array | None:
        """For each chosen response."""
        if values is None:
            return None
        if (found := _for_each(np.asarray(values, dtype=float), shape, axis, list(inner))) is None:
            raise InputError(f"it states {np.size(values)} {what}s, which fit no axis of its shape {shape}")
        if not np.isfinite(found[chosen]).all():
            raise InputError(f"its {what} is not a finite number; correct it in the file")
        return found[chosen]

    axes = _own_axes(contents, inner, chosen, rows.shape)
    rate = _rate(contents, stated(contents.sample_rate, "sample rate"), axes, assumed_rate)
    data = rows[chosen] if axis not in picks else rows[chosen][:, picks[axis]]
    if (scale := stated(contents.scale, "scale")) is not None and (scale != 1).any():
        if not scale.all():
            raise InputError("it states a scale, or a peak before normalisation, of 0; correct it in the file")
        data = as_array(data * scale[:, None], "it")
        notes.append(f"it was multiplied by {scale[0]:.6g}, the scale that it states")
    starts = np.array([own.first_sample(notes) for own in axes.values()] or [0.0])
    starts = starts[np.maximum(np.searchsorted(list(axes), chosen, side="right") - 1, 0)]
    for values, samples in ((contents.start, rate), (contents.start_samples, 1)):
        if not starts.any() and (found := stated(values, "start time")) is not None:
            starts = found * samples
    if axis in picks:
        notes.append(f"select keeps {data.shape[-1]} of its {shape[axis]} samples in time")
    elif not keep_start:
        data = from_time_zero(data, starts, rate, notes)
    _note_level(data, audio or contents.only_samples, notes)
    return Part(data.reshape(*numbers.shape, -1), rate, _names(contents, axis, numbers, list(inner)), angles)


def _real(contents: Contents) -> Array:
    data = contents.data
    if data.dtype.kind == "c" and data.size:
        if np.abs(data.imag).max() > 1e-6 * np.abs(data.real).max():
            refuse_spectrum("its numbers are complex")
        contents.notes.append("its numbers are complex with next to no imaginary part, so the real part was taken")
        data = data.real
    return as_array(data, "it")


def _without(numbers: Array, inner: list[int]) -> Array:
    """Without the slices that are time axes."""
    for axis in range(numbers.ndim if inner else 0):
        others = tuple(other for other in range(numbers.ndim) if other != axis)
        numbers = np.compress(~np.isin(numbers, inner).all(others), numbers, axis)
    if numbers.size == 0:
        raise InputError("select picks only its time or index axis; that counts as an entry too")
    if np.isin(numbers, inner).any():
        raise InputError("some of its responses rise in even steps like a time axis; leave them out with select")
    return numbers


def _for_each(values: Array, shape: tuple[int, ...], axis: int, inner: list[int]) -> Array | None:
    """`per_response`, for values that may leave the time axes out."""
    if values.size and values.dtype.kind == "f" and (values == values.flat[0]).all():
        values = np.asarray(values.flat[0])
    elif inner and len(shape) == 2 and values.shape == (shape[1 - axis] - len(inner),):
        return np.insert(values, np.array(inner) - np.arange(len(inner)), values[0])
    return layout.per_response(values, shape, axis)


def _directions_first(contents: Contents, axis: int, numbers: Array, inner: list[int]) -> tuple[Array, Array | None]:
    if contents.azimuths is None:
        return numbers, None
    shape, count = contents.data.shape, contents.azimuths.size
    elevations = np.array(np.nan) if contents.elevations is None else contents.elevations
    each = [_for_each(values, shape, axis, inner) for values in (contents.azimuths, elevations)]
    if each[0] is None or each[1] is None:
        contents.notes.append(f"its azimuths or elevations fit no axis of its shape {shape}, so they were left out")
        return numbers, None
    if count > 1 and contents.azimuths.ndim == 1 and len(fitting := layout.matching_axes(count, shape, axis)) > 1:
        contents.notes.append(
            f"several axes of {shape} fit its azimuths; axis {fitting[0]} was taken as the directions"
        )
    varying = {*layout.varying_axes(each[0][numbers]), *layout.varying_axes(each[1][numbers])}
    if len(varying) > 1:
        contents.notes.append("its directions change along two axes, so it gives no azimuths; drop one with select")
        return numbers, None
    numbers = np.moveaxis(numbers, min(varying, default=0), 0)
    first = numbers.reshape(len(numbers), -1)[:, 0]
    return numbers, np.stack([each[0][first], each[1][first]], axis=-1)


def _own_axes(
    contents: Contents, inner: dict[int, TimeAxis], chosen: Array, shape: tuple[int, ...]
) -> dict[int, TimeAxis]:
    """The time axes, each by the first response that it holds for. Times come before mere indices."""
    if contents.times is not None and contents.times.shape[-1] == shape[-1]:
        times = np.atleast_2d(contents.times)
        share = max(shape[0] // len(times), 1)
        rows = np.unique(np.minimum(chosen // share, len(times) - 1))
        return {int(row) * share: named_axis(np.trim_zeros(times[row], "b"), contents.times_name) for row in rows}
    return {row: axis for row, axis in inner.items() if not axis.counts_samples} or inner


def _rate(contents: Contents, stated: Array | None, axes: dict[int, TimeAxis], assumed: int | None) -> int:
    if stated is not None and len(differing := np.unique(stated)) > 1:
        raise InputError(
            f"its responses have differing sample rates ({', '.join(f'{rate:g}' for rate in differing[:5])} Hz); "
            "pick those of one rate with select, or save each in a file of its own"
        )
    rate = None if stated is None else float(stated[0])
    estimates = [] if contents.interval is None else [rates.from_interval(contents.interval)]
    known = rate or (estimates[0].rate if estimates else assumed)
    for axis in (axis for axis in axes.values() if not axis.counts_samples):
        if unit := axis.unit or rates.guess_unit(axis.values, known, contents.notes):
            estimates.append(rates.from_times(axis.values, unit))
        elif known is not None:
            contents.notes.append(f"its times name no unit, and in none do they give the {known:g} Hz that was taken")
        elif axis.is_lag:
            contents.notes.append("its times name no unit and were taken as seconds")
            estimates.append(rates.from_times(axis.values, 1))
    return rates.settle(rate, estimates, assumed, contents.notes)


def _names(contents: Contents, axis: int, numbers: Array, inner: list[int]) -> tuple[str, ...] | None:
    names, shape = np.array(contents.channel_names or ()), contents.data.shape
    axes = layout.matching_axes(len(names), shape, axis)
    if len(axes) > 1:  # the directions take the axis that is furthest from time
        each = layout.per_response(names, shape, axis, max(axes) if contents.azimuths is None else axes[-1])
    else:
        each = _for_each(names, shape, axis, inner) if names.size else None
    if each is None or (len(names) == 1 and numbers.shape[-1] > 1):
        return None
    named = each[numbers]
    if layout.varying_axes(named) not in ([], [numbers.ndim - 1]):
        return None
    dropped = len(set(named.flat)) == 1 < named.shape[-1] and len(set(names)) > 1  # select took the named axis away
    return None if dropped else tuple(named.reshape(-1, named.shape[-1])[0].tolist())


def _note_level(rows: Array, is_signal: bool, notes: list[str]) -> None:
    peak = max(rows.max(), -rows.min())
    if peak > 8 and not (rows % 1).any():
        notes.append(
            f"it holds whole numbers up to {peak:g}, like a converter's counts, so its level may be far too high; "
            "they were not scaled, so divide them by the full scale"
        )
    elif peak > _HIGHEST_PEAK:
        notes.append(f"it peaks at {peak:.4g}, a level far too high for a path or a signal; check its scale and unit")
    elif not is_signal and peak > 3 and rows.shape[-1] >= 16 and looks_like_decibels(rows).any():
        notes.append("it keeps one sign and does not die away, like levels in decibels; it was read as linear taps")


def with_channels(part: Part, channels: Channels | None) -> Part:
    """Along the last axis but one. A single channel that is not in a list drops that axis from three or more."""
    if channels is None:
        return part
    data, names = part.data, part.channel_names
    chosen = [_channel_index(channel, names, data.shape[-2]) for channel in np.array(channels, dtype=object, ndmin=1)]
    if not chosen:
        raise InputError("channels is empty")
    if data.ndim > 2 and (isinstance(channels, str) or np.ndim(channels) == 0):
        return Part(data[..., chosen[0], :], part.sample_rate, None, part.angles)
    angles = part.angles[chosen] if part.angles is not None and data.ndim == 2 else part.angles
    return Part(data[..., chosen, :], part.sample_rate, names and tuple(names[index] for index in chosen), angles)


def _channel_index(channel: int | str, names: tuple[str, ...] | None, count: int) -> int:
    if not isinstance(channel, str):
        if not -count <= (index := whole(channel, "a channel's index", -count)) < count:
            raise InputError(f"it has no channel {channel}: channels counts from 0, and there are {count}")
        return index
    if names is None:
        raise InputError(f"it does not name its channels, so {channel!r} is unknown; give channels as indices")
    for fold in (str.strip, lambda name: unicodedata.normalize("NFC", name).strip().casefold()):
        matches = [index for index, name in enumerate(names) if fold(name) == fold(channel)]
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"{channel!r} must name exactly one of its channels: {', '.join(map(repr, names))}")
