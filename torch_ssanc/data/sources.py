"""Reading the files that a configuration names."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from ..configuration.keys import Source
from ..designs.constraints.gain import WIDE_BAND
from ..errors import InputError
from ..reading import Responses
from ..reading.responses import gather
from ..support.inputs import Array
from ..support.messages import blamed_on
from .journal import fact, guess, source_read
from .takes import identified, is_recording, microphone_channels

_LAYOUT_KEYS = ("select", "join", "clockwise", "elevation", "directions", "form")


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
        recorded = is_recording(source)
        assumed = source.sample_rate or assumed_rate
        read = functools.partial(
            gather,
            source.files,
            source.key,
            sample_rate=None if recorded else rate,
            taps_axis=source.taps_axis,
            audio=audio or recorded,
            acausal=acausal,
            **{name: getattr(source, name) for name in _LAYOUT_KEYS},
        )

        def read_at(fallback: int | None) -> Responses:
            at_rate = functools.partial(read, assumed_rate=fallback)
            found = at_rate(channels=microphone_channels(source, at_rate), rows=rows)
            return identified(source, key, found, rate or found.sample_rate, at_rate) if recorded else found

        try:
            found = read_at(assumed)
        except InputError:
            if assumed or not guessed_rate:
                raise
            found = read_at(guessed_rate)
            fact(f"{key}: no sample rate is stated, so {guessed_rate} Hz is assumed. Its sample_rate sets another.")
        for note in found.notes:
            guess(f"{key}: {note}")
        _tell_band(key, found)
        data = found.data[..., source.start :][..., : source.taps]
        if data.size == 0:
            raise InputError(f"start is {source.start}, but there are only {found.data.shape[-1]} samples")
        if not data.any():
            raise InputError(f"{source.files[0]} is silent: every sample is zero")
        if not audio:
            _check_cut(key, found.data, source.start, data.shape[-1])
        found = dataclasses.replace(found, data=data)
        source_read(key, found)
        return found


def own_rate(source: Source, file: Path) -> int:
    """The rate of one of the source's files, before any conversion."""
    choices: dict[str, Any] = {"select": source.select, "directions": source.directions, "form": source.form}
    return gather(file, source.key, taps_axis=source.taps_axis, assumed_rate=source.sample_rate, **choices).sample_rate


def _tell_band(key: str, found: Responses) -> None:
    if found.band is None:
        return
    low, high = found.band
    fact(f"{key}: known from {low:g} Hz to {high:g} Hz." if low else f"{key}: known up to {high:g} Hz.")
    if high < min(WIDE_BAND, 0.4 * found.sample_rate):
        guess(
            f"{key}: nothing is known above {high:g} Hz. A design keeps the loop's gain low there, and so cancels less."
        )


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
