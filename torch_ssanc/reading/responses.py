"""One array from one or many files, whatever their format and orientation."""

import dataclasses
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DesignWarning, InputError
from ..measuring.path_checks import NORMALISED, look_normalised
from ..measuring.spectra import Band, common_band
from ..numerics.resampling import resample_audio, resample_response
from ..support.filenames import find_files
from ..support.files import FileName
from ..support.inputs import Array, finite, flag, one_of
from ..support.text import counted
from .combining import Notes, in_rows, joined_as_microphones, stacked
from .contents import FORMS, Selection, Wanted, require_size
from .formats.dispatch import SUFFIXES, read_contents
from .from_spectrum import find_spectrum, to_taps
from .parts import Channels, Part, extract_responses, with_channels
from .rules.directions import azimuths_at
from .rules.rates import whole_rate
from .rules.spectra import refuse_spectrum


@dataclasses.dataclass(frozen=True)
class Responses:
    """What `read_responses` found.

    Attributes:
        data: `(..., taps)` in float64, with at least two axes.
        sample_rate: In Hz.
        channel_names: Of the last axis but one, if the file names them.
        azimuths: For each entry of the first axis, if the files give them: 0 to 360 degrees, counter-clockwise from
            the listener's front. NaN off the horizontal plane, or off the elevation that was asked for.
        notes: A sentence for each guess and oddity, naming the file.
        files: The file of each entry of the first axis; of joined microphones, the first one's.
        band: The lowest and the highest frequency in Hz at which all are known, if that is not everywhere.
        file_shape: Of what the first file gave, without time.
    """

    data: Array
    sample_rate: int
    channel_names: tuple[str, ...] | None = None
    azimuths: Array | None = None
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    band: Band | None = None
    file_shape: tuple[int, ...] = ()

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
    select: Selection | None = None,
    join: str | None = None,
    clockwise: bool = False,
    elevation: float | None = None,
    directions: str | None = None,
    form: str | None = None,
) -> Responses:
    """Read impulse or frequency responses from WAV, FLAC, NPY, NPZ, MAT, SOFA, ITA, PIR, UFF, FRD, XLSX, CSV or text.

    Several files are stacked: `(files, taps)` if each gives one response, or else `(files, channels, taps)`.
    Shorter responses are padded with zeros. Every guess is issued as a `DesignWarning`.

    Args:
        source: A file, a folder, a glob pattern, or a list of them.
        key: The variable to read from a file that holds several; `struct.field` for a field.
        channels: Indices from 0, or names, along the last axis but one.
        sample_rate: The rate of the result, in Hz. Files that state another are converted; files that state none
            are taken to have it.
        taps_axis: The axis along which time runs in NPY, NPZ, MAT and text. By default the longest.
        select: Axis to index or indices, on the array as it is stored in the file. One index drops the axis.
        join: `"microphones"` if each file holds one or more microphones: `(directions, microphones, taps)`.
        clockwise: The files' azimuths run clockwise.
        elevation: In degrees; directions at other elevations get NaN azimuths. By default the horizontal plane.
        directions: The variable with the azimuths, or with a matrix of azimuths and elevations.
        form: What the numbers are, where the file does not show it: "taps", or for a frequency response
            "db_degrees", "db_radians", "linear_degrees", "linear_radians" or "real_imaginary".
    """
    layout: dict[str, Any] = {"select": select, "directions": directions, "form": form, "join": join}
    layout |= {"clockwise": clockwise, "elevation": elevation}
    found = gather(source, key, channels, sample_rate, taps_axis=taps_axis, assumed_rate=sample_rate, **layout)
    for note in found.notes:
        warnings.warn(note, DesignWarning, stacklevel=2)
    return found


def gather(
    source: FileName | Sequence[FileName],
    key: str | None = None,
    channels: Channels | None = None,
    sample_rate: int | None = None,
    *,
    assumed_rate: int | None = None,
    audio: bool = False,
    rows: bool = False,
    join: str | None = None,
    clockwise: bool = False,
    elevation: float | None = None,
    acausal: bool = False,
    **layout: Any,
) -> Responses:
    """`read_responses`, with the choices that a configuration needs. Notes are returned, not issued.

    Args:
        assumed_rate: For files that state no rate. `sample_rate` is only the one to convert to.
        audio: These are signals: a change of rate keeps their amplitude, and a start time does not move them.
        rows: Put all responses of all files in the rows of one matrix.
        acausal: Keep the samples before time zero, as ReIRs need.
        layout: The other fields of `Wanted`.
    """
    if join is not None:
        one_of(join, "join", ("microphones",))
    if (wanted := Wanted(key, **layout)).form is not None:
        one_of(wanted.form, "form", FORMS)
    clockwise = flag(clockwise, "clockwise")
    elevation = None if elevation is None else finite(elevation, "elevation")
    files = find_files(source, SUFFIXES)
    sample_rate = None if sample_rate is None else whole_rate(sample_rate)
    assumed_rate = None if assumed_rate is None else whole_rate(assumed_rate)
    keep_start = audio or acausal  # such data cannot come from a frequency response either
    parts: list[Part] = []
    unconverted = []
    notes: Notes = []
    bands = []
    for file in files:
        with _reading(file):
            contents = read_contents(file, wanted)
            if keep_start and (contents.is_spectrum or contents.frequencies is not None):
                refuse_spectrum("its values stand beside frequencies")
            if not keep_start and find_spectrum(contents, wanted.taps_axis, wanted.form):
                bands.append(to_taps(contents, assumed_rate or sample_rate))
            part = extract_responses(contents, wanted, assumed_rate, audio, acausal)
            unconverted.append(part if join else with_channels(part, channels))
            parts.append(_converted(unconverted[-1], sample_rate, audio))
            if parts[-1].sample_rate != parts[0].sample_rate:
                raise InputError(
                    f"its sample rate is {parts[-1].sample_rate} Hz but that of {files[0].name} is "
                    f"{parts[0].sample_rate} Hz; give sample_rate to convert all to one"
                )
            require_size((len(parts), parts[-1].data.size))
            notes += [(file, note) for note in contents.notes]
    if rows and not keep_start and look_normalised(in_rows(unconverted).data):
        notes.append((files[0], NORMALISED if len(files) == 1 else f"in it and the other files, {NORMALISED}"))
    if join:
        joined = joined_as_microphones(parts, files, notes)
        files = files[:1]
        with _reading(files[0]):
            parts = [with_channels(joined, channels)]
    if rows:
        whole = in_rows(parts)
        origins = [file for file, part in zip(files, parts, strict=True) for _ in np.ndindex(part.data.shape[:-1])]
    elif len(parts) == 1:
        whole = parts[0]
        origins = files * len(whole.data)
    else:
        whole = stacked(parts, files, notes)
        origins = files
    with _reading(files[0]):
        azimuths = None if rows else azimuths_at(whole.angles, elevation, clockwise)
    if azimuths is not None and np.isnan(azimuths).all():
        notes.append((files[0], "none of its directions is in the horizontal plane; choose a plane with elevation"))
    return Responses(
        data=whole.data,
        sample_rate=whole.sample_rate,
        channel_names=whole.channel_names,
        azimuths=azimuths,
        notes=_sentences(notes),
        files=tuple(origins),
        band=common_band(bands),
        file_shape=parts[0].data.shape[:-1],
    )


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot read {file}: {error}") from error


def _converted(part: Part, rate: int | None, audio: bool) -> Part:
    if rate is None or rate == part.sample_rate:
        return part
    require_size((part.data.size, math.ceil(rate / part.sample_rate)))
    data = (resample_audio if audio else resample_response)(part.data, part.sample_rate, rate)
    return dataclasses.replace(part, data=data, sample_rate=rate)


def _sentences(notes: Notes) -> tuple[str, ...]:
    """One sentence for all the notes that differ only in their file, their figures and what they quote."""
    groups: dict[str, Notes] = {}
    for file, note in notes:
        groups.setdefault(re.sub(r"-?\d[\d.]*(e[+-]?\d+)?|'[^']*'", "", note), []).append((file, note))
    sentences = []
    for (file, note), *rest in groups.values():
        likewise = []
        if more_notes := {text for other, text in rest if other == file} - {note}:
            likewise.append(f"{len(more_notes)} more in it")
        if more_files := {other for other, _ in rest} - {file}:
            likewise.append(counted(len(more_files), "more file"))
        sentences.append(f"{file}: {note} (likewise {' and '.join(likewise)})." if likewise else f"{file}: {note}.")
    return tuple(sentences)
