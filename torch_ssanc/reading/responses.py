"""One array from one or many files, whatever their format and orientation."""

import dataclasses
import math
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files import FileName
from ..inputs import Array, as_array, join_rows, whole
from ..numerics.resampling import resample_audio, resample_response
from .audio import read_audio_file
from .contents import MAX_SAMPLE_RATE, Contents, require_size
from .filenames import find_files
from .hdf5 import read_hdf5
from .matlab import read_mat
from .numpy_files import read_npy, read_npz
from .tables import read_table

Channels = int | str | Sequence[int | str]

_AUDIO = (".wav", ".flac", ".ogg", ".aif", ".aiff", ".w64", ".mp3")
_TEXT = (".csv", ".tsv", ".txt", ".dat")
_SUFFIXES = (*_AUDIO, ".npy", ".npz", ".mat", ".ita", ".sofa", *_TEXT)
_HDF5_MARK = b"\x89HDF"


@dataclasses.dataclass(frozen=True)
class Responses:
    """What `read_responses` found.

    Attributes:
        data: `(..., taps)` in float64, with at least two axes.
        sample_rate: In Hz.
        channel_names: Of the last axis but one, if the file names them.
        azimuths: Degrees for each entry of the first axis, if the file gives them; NaN off the horizontal plane.
    """

    data: Array
    sample_rate: int
    channel_names: tuple[str, ...] | None = None
    azimuths: Array | None = None

    def resampled(self, sample_rate: int) -> "Responses":
        """At another rate, with the same frequency response and delay."""
        data = resample_response(self.data, self.sample_rate, sample_rate)
        return dataclasses.replace(self, data=data, sample_rate=sample_rate)


def read_responses(
    source: FileName | Sequence[FileName],
    *,
    key: str | None = None,
    channels: Channels | None = None,
    sample_rate: int | None = None,
    taps_axis: int | None = None,
) -> Responses:
    """Read impulse responses from WAV, FLAC, NPY, NPZ, MAT, SOFA, ITA, CSV or text.

    Several files are stacked: `(files, taps)` if each gives one response, or else `(files, channels, taps)`.
    Shorter responses are padded with zeros.

    Args:
        source: A file, a folder, a glob pattern, or a list of them.
        key: The variable to read from a file that holds several; `struct.field` for a field.
        channels: Indices from 0, or names, along the last axis but one.
        sample_rate: The rate of the result, in Hz. Files that state another are converted; files that state none
            are taken to have it.
        taps_axis: The axis along which time runs in NPY, NPZ, MAT and text. By default the longest.
    """
    return gather(source, key, channels, sample_rate, taps_axis, assumed_rate=sample_rate)


def gather(
    source: FileName | Sequence[FileName],
    key: str | None = None,
    channels: Channels | None = None,
    sample_rate: int | None = None,
    taps_axis: int | None = None,
    *,
    assumed_rate: int | None = None,
    audio: bool = False,
    rows: bool = False,
) -> Responses:
    """`read_responses`, with the choices that a configuration needs.

    Args:
        assumed_rate: For files that state no rate. `sample_rate` is only the one to convert to.
        audio: Convert rates as for a signal, keeping its amplitude.
        rows: Put all responses of all files in the rows of one matrix.
    """
    files = find_files(source, _SUFFIXES)
    wanted = None if sample_rate is None else _whole_rate(sample_rate)
    parts: list[Responses] = []
    for file in files:
        try:
            contents = _read(file, key)
            if (rate := contents.sample_rate) is None and (rate := assumed_rate) is None:
                raise InputError("it states no sample rate; give it with sample_rate")
            part = _select(_oriented(contents, taps_axis), _whole_rate(rate), channels)
            if wanted is not None and wanted != part.sample_rate:
                require_size((part.data.size, math.ceil(wanted / part.sample_rate)))
                data = (resample_audio if audio else resample_response)(part.data, part.sample_rate, wanted)
                part = dataclasses.replace(part, data=data, sample_rate=wanted)
            if parts and part.sample_rate != parts[0].sample_rate:
                raise InputError(
                    f"its sample rate is {part.sample_rate} Hz but that of {files[0].name} is "
                    f"{parts[0].sample_rate} Hz; give sample_rate to convert all to one"
                )
            if parts and not rows and part.data.shape[:-1] != parts[0].data.shape[:-1]:
                raise InputError(
                    f"it has shape {part.data.shape} but {files[0].name} has {parts[0].data.shape}; "
                    "pick equally many with channels"
                )
            parts.append(part)
            require_size((len(parts), part.data.size))
        except InputError as error:
            raise InputError(f"cannot read {file}: {error}") from error
    if rows:
        data = join_rows(*(part.data.reshape(-1, part.data.shape[-1]) for part in parts))
        return Responses(data, parts[0].sample_rate)
    if len(parts) == 1:
        return parts[0]
    if parts[0].data.shape[:-1] == (1,):
        return Responses(join_rows(*(part.data for part in parts)), parts[0].sample_rate)
    names = parts[0].channel_names if all(part.channel_names == parts[0].channel_names for part in parts) else None
    return Responses(join_rows(*(part.data[None] for part in parts)), parts[0].sample_rate, names)


def _read(file: Path, key: str | None) -> Contents:
    with file.open("rb") as stream:
        start = stream.read(516)
    suffix = file.suffix.lower()
    if not start:
        raise InputError("it is empty")
    try:
        if _HDF5_MARK in (start[:4], start[512:]) or suffix == ".sofa":  # MAT 7.3 has a 512-byte preamble
            return read_hdf5(file, key)
        if suffix in (".mat", ".ita"):
            return read_mat(file, key)
        if start.startswith(b"\x93NUMPY") or suffix == ".npy":
            return read_npy(file)
        if suffix == ".npz":
            return read_npz(file, key)
        if suffix in _TEXT:
            return read_table(file)
        if suffix in _AUDIO:
            return read_audio_file(file)
    except InputError:
        raise
    except Exception as error:  # each format's library has its own ways to fail on damaged bytes
        detail = " ".join(str(getattr(error, "error_string", error)).split())[:200]
        raise InputError(f"it is truncated, corrupt or not a {suffix} file ({detail})") from error
    raise InputError(f"its type is unknown; the known ones are {', '.join(_SUFFIXES)}")


def _oriented(contents: Contents, taps_axis: int | None) -> Contents:
    """With time on the last axis."""
    data = as_array(contents.data, "it")
    axis = contents.taps_axis if contents.taps_axis is not None else taps_axis
    if axis is None:
        if data.size > 1 and data.shape.count(max(data.shape)) > 1:
            raise InputError(
                f"its shape {data.shape} is square, so time could run either way; "
                "set taps_axis to 0 for responses in columns, or to -1 for rows"
            )
        axis = int(np.argmax(data.shape))
    if not isinstance(axis, int | np.integer) or not -data.ndim <= axis < data.ndim:
        raise InputError(f"taps_axis is {axis!r}, but its shape is {data.shape}")
    return dataclasses.replace(contents, data=np.atleast_2d(np.ascontiguousarray(np.moveaxis(data, axis, -1))))


def _select(contents: Contents, sample_rate: int, channels: Channels | None) -> Responses:
    data, count = contents.data, contents.data.shape[-2]
    names = contents.channel_names if len(contents.channel_names or ()) == count else None
    azimuths = contents.azimuths
    if azimuths is not None and (data.ndim < 3 or len(azimuths) != len(data)):
        azimuths = None
    if channels is None:
        return Responses(data, sample_rate, names, azimuths)
    single = isinstance(channels, str) or np.ndim(channels) == 0
    chosen = [_channel_index(channel, names, count) for channel in np.array(channels, dtype=object, ndmin=1)]
    if not chosen:
        raise InputError("channels is empty")
    if single and data.ndim > 2:
        return Responses(data[..., chosen[0], :], sample_rate, None, azimuths)
    return Responses(data[..., chosen, :], sample_rate, names and tuple(names[index] for index in chosen), azimuths)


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


def _whole_rate(rate: float) -> int:
    if not isinstance(rate, int | float | np.number) or not 1 <= rate <= MAX_SAMPLE_RATE:
        raise InputError(f"the sample rate must be 1 to {MAX_SAMPLE_RATE} Hz, got {rate!r}")
    return round(float(rate))
