"""Responses from recordings of a sweep or of noise, with what there is to say about the takes."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..configuration.keys import Source
from ..errors import InputError
from ..measuring.spectra import LOW_ENOUGH, common_band
from ..measuring.takes import LEAST_EXPLAINED, Take, identify_take
from ..reading import Responses
from ..reading.responses import gather
from ..support.inputs import Array
from ..support.text import counted, listed, short_names
from .journal import fact, guess, takes_checked

_IDENTIFIED_DURATION = 0.045  # s
_NAMED = 4
Reader = Callable[..., Responses]  # reads the source's files with other `channels` or `rows`


def is_recording(source: Source) -> bool:
    return bool(source.excitation or source.sweep or source.loopback is not None)


def microphone_channels(source: Source, read: Reader) -> list[int | str] | None:
    """By default all but the loopback."""
    if source.loopback is None or source.channels is not None:
        return source.channels
    every = read(channels=None, rows=False)
    played = read(channels=[source.loopback], rows=False).data.ravel()
    others: list[int | str] = [
        index for index in range(every.data.shape[-2]) if not np.array_equal(every.data[..., index, :].ravel(), played)
    ]
    if not others or (every.data.ndim == 2 and len(set(every.files)) > 1):
        raise InputError("with loopback, each take needs a microphone's channel beside that of the played signal")
    return others


def identified(source: Source, key: str, recordings: Responses, rate: int, read: Reader) -> Responses:
    """At `rate`, with the sound card's delay still in them."""
    own_rate = recordings.sample_rate
    shape = recordings.data.shape
    rows = recordings.data.reshape(-1, shape[-1])
    files = [file for file in recordings.files for _ in range(len(rows) // shape[0])]
    played = _played(source, key, own_rate, files, read)
    taps = round((source.start + (source.taps or _IDENTIFIED_DURATION * rate)) * own_rate / rate)
    takes = []
    refusals = dict[Path, str]()
    for file, heard in zip(files, rows, strict=True):
        try:
            take = identify_take(
                played[file], heard, own_rate, taps, source.start * own_rate // rate, not source.excitation
            )
            # A weak path in a noisy room, such as that to an outer microphone, is no reason to stop.
            if take.explained < LEAST_EXPLAINED and take.doubt and key in ("paths", "paths.guard"):
                raise InputError(f"the path explains {take.explained:.0%} of the recording: {take.doubt}")
            takes.append(take)
        except InputError as error:
            refusals.setdefault(file, str(error))
    if refusals:
        (file, cause), *others = refusals.items()
        likewise = f" ({counted(len(others), 'more take')} failed too: {_names([each for each, _ in others], files)})"
        raise InputError(f"{file}: {cause}{likewise if others else ''}")
    band = common_band(take.band for take in takes)
    _tell(key, files, takes, np.abs(rows).max(-1))
    if band is not None and band[0] > LOW_ENOUGH:
        guess(f"{key}: the excitation begins at {band[0]:g} Hz, and the bass is only a guess from the paths' roll-off.")
    data = np.reshape([take.taps for take in takes], (*shape[:-1], -1))
    return dataclasses.replace(recordings, data=data, band=band).resampled(rate)


def _played(source: Source, key: str, rate: int, files: list[Path], read: Reader) -> dict[Path, Array]:
    """What the loudspeaker got in each file."""
    if source.excitation and source.sweep:
        raise InputError("give excitation or sweep, not both")
    if source.loopback is not None:
        found = read(channels=[source.loopback], rows=True)
        if len(set(found.files)) < len(found.files) or source.join:
            raise InputError("with loopback, each take must be a file of its own")
        if silent := [file for file, row in zip(found.files, found.data, strict=True) if np.abs(row).max() < 1e-3]:
            raise InputError(f"the loopback channel {source.loopback} is silent in {_names(silent, files)}")
        if source.sweep or source.excitation:
            fact(f"{key}: the takes are deconvolved by their loopback, not by the file that was played.")
        return dict(zip(found.files, found.data, strict=True))
    channels = gather(
        source.excitation or source.sweep or [], sample_rate=rate, assumed_rate=rate, audio=True, rows=True
    ).data
    loudest = channels[np.argmax(np.sum(channels**2, axis=-1))]
    if any(channel.any() and np.abs(channel - loudest).max() > 1e-3 * np.abs(loudest).max() for channel in channels):
        raise InputError(f"the excitation's {len(channels)} channels differ; save the one that was played on its own")
    return dict.fromkeys(files, loudest)


def _tell(key: str, files: list[Path], takes: list[Take], peaks: Array) -> None:
    takes_checked(key, files, takes)
    if clipped := [file for file, take in zip(files, takes, strict=True) if take.clipped]:
        guess(
            f"{key}: {counted(len(clipped), 'take')} clipped ({_names(clipped, files)}), so the paths come out too "
            "weak and the true margin is smaller. Record again at a lower level."
        )
    elif (
        len(set(files)) > 2
        and np.ptp(peaks) < 5e-4 * peaks.max()
        and np.ptp([np.sum(each.taps**2) for each in takes]) > 0
    ):
        guess(f"{key}: all takes have the same peak, so each was probably normalised and their gains were lost.")
    for doubt in dict.fromkeys(take.doubt for take in takes if take.doubt):
        shares = {file: take.explained for file, take in zip(files, takes, strict=True) if take.doubt == doubt}
        guess(
            f"{key}: in {counted(len(shares), 'take')} ({_names(list(shares), files)}) the path explains "
            f"as little as {min(shares.values()):.0%} of the recording: {doubt}. ssanc inspect shows each band."
        )


def _names(files: list[Path], among: list[Path]) -> str:
    """With their folder, if that is needed to tell them from the other takes."""
    names = dict(zip(among, short_names(among), strict=True))
    return listed(list(dict.fromkeys(names[file] for file in files)), _NAMED)
