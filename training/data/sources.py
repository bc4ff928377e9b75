"""Reading the files that a configuration names."""

import dataclasses
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torch_ssanc import InputError, Responses, deconvolve_sweep, identify_path
from torch_ssanc.reading.responses import gather
from torch_ssanc.support.inputs import Array

from ..configuration.keys import Source
from .journal import fact, guess, source_read

_IDENTIFIED_DURATION = 0.045  # s


@contextmanager
def blamed_on(key: str) -> Iterator[None]:
    """Put the configuration key in front of an error's message."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{key}: {error}") from error


def read_source(
    source: Source,
    key: str,
    rate: int | None,
    assumed_rate: int | None = None,
    *,
    audio: bool = False,
    rows: bool = False,
    acausal: bool = False,
    guessed_rate: int | None = None,
) -> Responses:
    """Read, convert to `rate` unless that is `None`, identify if the files are recordings, and crop.

    `assumed_rate` is for files that state no rate when the source gives none either. So is `guessed_rate`,
    whose use is announced.
    """
    with blamed_on(key):
        recorded = source.excitation or source.sweep
        assumed = source.sample_rate or assumed_rate
        choices = (source.files, source.key, source.channels, None if recorded else rate, source.taps_axis)
        read = functools.partial(
            gather, *choices, audio=audio or bool(recorded), rows=rows, acausal=acausal, **_layout(source)
        )
        try:
            found = read(assumed_rate=assumed)
        except InputError:
            if assumed or not guessed_rate:
                raise
            found = read(assumed_rate=guessed_rate)
            fact(f"{key}: no sample rate is stated, so {guessed_rate} Hz is assumed. Its sample_rate sets another.")
        for note in found.notes:
            guess(f"{key}: {note}")
        if recorded:
            found = _identified(source, found, rate or found.sample_rate)
        data = found.data[..., source.start :][..., : source.taps]
        if data.size == 0:
            raise InputError(f"start is {source.start}, but there are only {found.data.shape[-1]} samples")
        if not data.any():
            raise InputError(f"{source.files[0]} is silent: every sample is zero")
        if not audio:
            _check_cut(key, found.data, source.start, data.shape[-1])
        source_read(key, found := dataclasses.replace(found, data=data))
        return found


def own_rate(source: Source, file: Path) -> int:
    """The rate of one of the source's files, before any conversion."""
    choices = (source.key, source.channels, None, source.taps_axis)
    return gather(file, *choices, assumed_rate=source.sample_rate, select=source.select).sample_rate


def _layout(source: Source) -> dict[str, Any]:
    return {name: getattr(source, name) for name in ("select", "join", "clockwise", "elevation")}


def _check_cut(key: str, responses: Array, start: int, taps: int) -> None:
    peaks = np.abs(responses[responses.any(-1)]).argmax(-1)
    for name, lost in (("start", peaks < start), ("taps", peaks >= start + taps)):
        if lost.any():
            guess(
                f"{key}.{name} cuts off the main peak of {lost.sum()} of {len(peaks)} responses. "
                f"Their peaks lie at samples {peaks[lost].min()} to {peaks[lost].max()}."
            )


def read_paths(source: Source, key: str, rate: int, assumed_rate: int | None) -> Array:
    """`(J, taps)`: every response of every file is one path."""
    return read_source(source, key, rate, assumed_rate, rows=True).data


def _identified(source: Source, recordings: Responses, rate: int) -> Responses:
    recorded_rate, heard = recordings.sample_rate, recordings.data
    if source.excitation and source.sweep:
        raise InputError("give excitation or sweep, not both")
    played = gather(
        source.excitation or source.sweep or [], sample_rate=recorded_rate, assumed_rate=recorded_rate, audio=True
    ).data
    if played.shape[:-1] != (1,):
        raise InputError(f"the excitation must have one channel, but its shape is {played.shape}")
    taps = round((source.start + (source.taps or _IDENTIFIED_DURATION * rate)) * recorded_rate / rate)
    if source.sweep:
        data = deconvolve_sweep(played[0], heard, taps)
    else:
        samples = min(played.shape[-1], heard.shape[-1])
        data = identify_path(played[0, :samples], np.vstack([*heard[..., :samples]]), taps).reshape(
            *heard.shape[:-1], -1
        )
    return dataclasses.replace(recordings, data=data).resampled(rate)
