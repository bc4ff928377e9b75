"""Putting the responses of several files together."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..support.inputs import Array, fit_length, join_rows
from .parts import Part
from .rules.axes import varying_axes
from .rules.directions import angles_in_names

Notes = list[tuple[Path, str]]


def in_rows(parts: Sequence[Part]) -> Part:
    """`(responses, taps)`, with a name for each if all files name their channels."""
    data = join_rows(*(part.data.reshape(-1, part.data.shape[-1]) for part in parts))
    names = [name for part in parts for name in (part.channel_names or ()) * int(np.prod(part.data.shape[:-2]))]
    return Part(data, parts[0].sample_rate, tuple(names) if len(names) == len(data) else None)


def stacked(parts: Sequence[Part], files: Sequence[Path], notes: Notes) -> Part:
    """`(files, taps)` if each gives one response, or else `(files, ..., taps)`."""
    for part, file in zip(parts, files, strict=True):
        if part.data.shape[:-1] != parts[0].data.shape[:-1]:
            raise InputError(
                f"cannot read {file}: it has shape {part.data.shape} but {files[0].name} has {parts[0].data.shape}; "
                "pick equally many with channels"
            )
    angles = _angles_of_files(parts, files, notes)
    shape = parts[0].data.shape[:-1]
    if shape == (1,):
        return Part(join_rows(*(part.data for part in parts)), parts[0].sample_rate, None, angles)
    names = parts[0].channel_names if all(part.channel_names == parts[0].channel_names for part in parts) else None
    one_direction_each = len(shape) == 2 and shape[0] == 1 and angles is not None and varying_axes(angles[:, 0])
    data = join_rows(*(part.data if one_direction_each else part.data[None] for part in parts))
    return Part(data, parts[0].sample_rate, names, angles)


def _angles_of_files(parts: Sequence[Part], files: Sequence[Path], notes: Notes) -> Array | None:
    """`(files, 2)` azimuths and elevations, if each file has one direction: by its contents, or else by its name."""
    stated = [part.angles for part in parts if part.angles is not None]
    if not stated:
        if (angles := angles_in_names(files)) is not None:
            for file, azimuth in zip(files, angles[:, 0], strict=True):
                notes.append((file, f"the azimuth {azimuth:g} was taken from its name"))
        return angles
    if len(stated) < len(parts):
        note = "it states no azimuth although other files do, so none was used"
        notes += [(file, note) for part, file in zip(parts, files, strict=True) if part.angles is None]
    elif not any(0 in varying_axes(angles) for angles in stated):
        return np.stack([angles[0] for angles in stated])
    elif parts[0].data.ndim == 2:
        note = "it holds several directions, but the first axis counts files; if each is a microphone, set join"
        notes += [(file, f"{note} to microphones") for file in files]
    return None


def joined_as_microphones(parts: Sequence[Part], files: Sequence[Path], notes: Notes) -> Part:
    """`(directions, microphones, taps)` from files of `(directions, taps)` or `(directions, microphones, taps)`."""
    parts = [_with_microphone_axis(part, file) for part, file in zip(parts, files, strict=True)]
    # The first file that states its directions sets their order.
    leader = next((index for index, part in enumerate(parts) if part.angles is not None), 0)
    first = parts[leader]
    origin = files[leader]
    for part, file in zip(parts, files, strict=True):
        if len(part.data) != len(first.data):
            raise InputError(
                f"cannot join {file}: it has {len(part.data)} directions but {origin.name} has {len(first.data)}; "
                "pick equally many with select"
            )
        if first.angles is not None and part.angles is None:
            notes.append((file, f"it states no azimuths, so those of {origin.name} were taken"))
        elif first.angles is not None and part.angles is not None:
            order = _same_order(part.angles, first.angles)
            if order is None:
                raise InputError(f"cannot join {file}: its directions differ from those of {origin.name}")
            part.data = part.data[order]
    taps = max(part.data.shape[-1] for part in parts)
    data = np.concatenate([fit_length(part.data, taps) for part in parts], axis=1)
    names = tuple(name for part in parts for name in part.channel_names or ())
    return Part(data, first.sample_rate, names if len(names) == data.shape[1] else None, first.angles)


def _with_microphone_axis(part: Part, file: Path) -> Part:
    """As `(directions, microphones, taps)`. A lone microphone without a name is named after its file."""
    if part.data.ndim > 3:
        raise InputError(f"cannot join {file}: its shape {part.data.shape} has an axis too many; drop one with select")
    if part.data.ndim == 2 and len(part.data) > 1 and part.angles is not None and 0 not in varying_axes(part.angles):
        part = replace(part, data=part.data[None], angles=part.angles[:1])  # several microphones in one direction
    elif part.data.ndim == 2:
        part = replace(part, data=part.data[:, None], channel_names=part.channel_names if len(part.data) == 1 else None)
    return replace(part, channel_names=part.channel_names or ((file.stem,) if part.data.shape[1] == 1 else None))


def _same_order(angles: Array, wanted: Array) -> Array | None:
    """The indices that put `angles` in the order of `wanted`, if they are the same directions."""
    own, other = (np.nan_to_num(values).round(2) % 360 for values in (angles, wanted))
    order = np.lexsort(own.T)[np.argsort(np.lexsort(other.T))]
    return order if np.allclose(own[order], other, atol=0.02) else None
