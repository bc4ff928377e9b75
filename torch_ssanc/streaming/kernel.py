"""The sample-by-sample loop.

Time is cut into tiles. What the samples before a tile add to its outputs is known at its start, so a long filter
gets that through the FFT, and only the samples within the tile are summed one by one. Tiles are counted from the first
sample ever, so how the input is cut cannot change a bit.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..numerics.jit import compiled, inlined
from ..numerics.stages import A1, A2, B0, B1, B2
from ..support.inputs import Array, fit_length

TILE = 384
_DIRECT_UP_TO = 192  # taps


class Bank:
    """Rows of FIR taps `(R, L)`, ready for `run`.

    Args:
        split: Use the FFT if they are long. That does not pay for taps that change often.

    Attributes:
        head: The taps that are summed one by one, reversed.
    """

    def __init__(self, taps: Array, split: bool = True) -> None:
        self.taps = taps
        self.split = split and taps.shape[-1] > _DIRECT_UP_TO
        self.head = np.ascontiguousarray(taps[:, : TILE if self.split else None][:, ::-1])
        self._nothing = np.zeros((1, TILE))
        self._next: int | None = None
        if self.split:
            # The tile m + 1 back reaches this one through the taps m TILE to (m + 2) TILE.
            count = -(-(taps.shape[-1] - 1) // TILE)
            parts = sliding_window_view(fit_length(taps, (count + 1) * TILE), 2 * TILE, axis=-1)[:, ::TILE]
            self._spectra = fft.rfft(parts)
            self._twins = len(taps) == 2 and np.array_equal(*taps)

    def past(self, signals: Array, tile: int, number: int) -> Array:
        """What the samples before index `tile` add to its outputs. `number` counts the tiles from the first.

        R signals give their sum, `(1, TILE)`. One signal `(1, T)` gives `(R, TILE)`, or one row if all are equal.
        """
        if not self.split:
            return self._nothing
        count = self._spectra.shape[1]
        if number != self._next:
            self._line = np.empty((len(signals), count, TILE + 1), dtype=complex)  # the last tiles' spectra, in a ring
            self._padded = np.zeros((len(signals), 2 * TILE))
        for back in range(1 if number == self._next else count):
            self._padded[:, :TILE] = signals[:, tile - (back + 1) * TILE : tile - back * TILE]
            self._line[:, (number - back) % count] = fft.rfft(self._padded)
        self._next = number + 1
        spectra = self._spectra[:1] if self._twins and len(signals) == 1 else self._spectra
        return fft.irfft(_mixed(spectra, self._line, number % count))[:, TILE:].copy()


@compiled
def _mixed(spectra: Array, line: Array, newest: int) -> Array:
    """Sum each part of the taps times the tile that it reaches back to. `line` is a ring that ends at `newest`."""
    rows, count, bins = spectra.shape
    sums = np.zeros((rows if len(line) == 1 else 1, bins), np.complex128)
    for row in range(rows):
        total = sums[min(row, len(sums) - 1)]
        for back in range(count):
            taps = spectra[row, back]
            samples = line[min(row, len(line) - 1), (newest - back) % count]
            for index in range(bins):
                total[index] += taps[index] * samples[index]
    return sums


@compiled
def run(
    buffer: Array,
    start: int,
    stop: int,
    tile: int,
    taps: tuple[Array, bool, Array],
    outgoing: tuple[Array, Array, int, int],
    returns: tuple[Array, bool, Array],
    sections: tuple[Array, Array],
    limit: float,
) -> None:
    """Advance from index `start` to `stop`, within the tile that begins at index `tile`.

    Args:
        buffer: `(M + 2, T)`: the filter's M inputs, a microphone that only listens, and the loudspeaker. The
            loudspeaker's returns are added to the others in place.
        taps: A bank's head, whether it is split, and its summed past.
        outgoing: The head and past of the previous taps less `taps`, the index at which they have faded out, and over
            how many samples.
        returns: Like `taps`, from the loudspeaker into the last R rows before its own.
        sections: `(M, S, 6)` after each channel's taps, and their states `(M, S, 2)`.
        limit: The loudspeaker clips here.
    """
    head, split, past = taps
    old_head, old_past, fade_end, fade_length = outgoing
    return_head, return_split, echo = returns
    sos, states = sections
    channels = len(head)
    output = buffer[-1]
    first_return = len(buffer) - 1 - len(return_head)
    twins = len(return_head) == 2 and (return_head[0] == return_head[1]).all()  # as without an internal model
    drives = np.empty(channels)  # what enters each cascade, without the present output's part
    instants = np.zeros(channels)  # the gain from the present output to there
    for now in range(start, stop):
        phase = now - tile
        share = max(fade_end - now, 0) / fade_length  # of the outgoing taps
        output[now] = recent = 0.0
        count = min(phase + 1, return_head.shape[-1]) if return_split else return_head.shape[-1]
        for row in range(len(return_head)):
            if not (twins and row):
                recent = dot(return_head, row, buffer, len(buffer) - 1, now, count)
            buffer[first_return + row, now] += echo[min(row, len(echo) - 1), phase] + recent
        count = min(phase + 1, head.shape[-1]) if split else head.shape[-1]
        # Without any latency the output feeds itself within the sample: `output = value + direct * output`.
        value = past[0, phase] + share * old_past[0, phase]
        direct = 0.0
        for channel in range(channels):
            drive = dot(head, channel, buffer, channel, now, count)
            instant = 0.0
            if share > 0:
                drive += share * dot(old_head, channel, buffer, channel, now, count)
            if channel >= first_return:
                instant = (head[channel, -1] + share * old_head[channel, -1]) * return_head[channel - first_return, -1]
            drives[channel] = drive
            instants[channel] = instant
            if instant == 0:
                value += _advance(sos, states, channel, drive)
                continue
            for section in range(sos.shape[1]):  # the states move only below, once the output is known
                drive = sos[channel, section, B0] * drive + states[channel, section, 0]
                instant *= sos[channel, section, B0]
            value += drive
            direct += instant
        output[now] = min(max(value / (1 - direct), -limit), limit)
        for row in range(len(return_head)):
            buffer[first_return + row, now] += return_head[row, -1] * output[now]
        for channel in range(first_return, channels):
            if instants[channel] != 0:
                _advance(sos, states, channel, drives[channel] + instants[channel] * output[now])


@inlined
def dot(reversed_taps: Array, row: int, signals: Array, signal: int, now: int, count: int) -> float:
    """A row's first `count` taps on a signal's samples up to index `now`. Unsigned indices let it vectorise."""
    tap = np.uint64(reversed_taps.shape[-1] - count)
    sample = np.uint64(now + 1 - count)
    total = 0.0
    for index in range(np.uint64(count)):
        total += reversed_taps[row, tap + index] * signals[signal, sample + index]
    return total


@inlined
def _advance(sos: Array, states: Array, channel: int, x: float) -> float:
    """One sample through a channel's cascade, in transposed direct form II. One that runs away is held finite."""
    for index in range(sos.shape[1]):
        y = sos[channel, index, B0] * x + states[channel, index, 0]
        first = sos[channel, index, B1] * x - sos[channel, index, A1] * y + states[channel, index, 1]
        states[channel, index, 0] = min(max(first, -1e100), 1e100)
        states[channel, index, 1] = sos[channel, index, B2] * x - sos[channel, index, A2] * y
        x = y
    return x
