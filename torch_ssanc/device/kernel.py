"""The sample-by-sample loop.

Time is cut into tiles. What the samples before a tile add to its outputs is known at its start, so a long filter
gets that through the FFT, and only the samples within the tile are summed one by one. Tiles are counted from the first
sample ever, so how the input is cut cannot change a bit.
"""

import numpy as np
from scipy import fft

from ..inputs import Array
from ..numerics.jit import compiled

TILE = 512
_DIRECT_UP_TO = 192  # taps


class Bank:
    """Rows of FIR taps `(R, L)`, ready for `run`.

    Args:
        split: Use the FFT if they are long. That does not pay for taps that change often.

    Attributes:
        head: The taps that are summed one by one, reversed.
    """

    def __init__(self, taps: Array, split: bool = True) -> None:
        self.taps, self.split = taps, split and taps.shape[-1] > _DIRECT_UP_TO
        self.head = np.ascontiguousarray(taps[:, : TILE if self.split else None][:, ::-1])
        self._size = fft.next_fast_len(taps.shape[-1] - 1 + TILE, real=True)
        self._spectra = fft.rfft(taps, self._size) if self.split else None
        self._nothing = np.zeros((len(taps), TILE))

    def past(self, signals: Array, tile: int, summed: bool = False) -> Array:
        """`(R, TILE)`: what `signals`, one row or R, add before index `tile`; if `summed`, all in the first row."""
        if self._spectra is None:
            return self._nothing
        reach = self.taps.shape[-1] - 1
        spectra = self._spectra * fft.rfft(signals[..., tile - reach : tile], self._size)
        return np.ascontiguousarray(
            fft.irfft(spectra.sum(0, keepdims=True) if summed else spectra, self._size)[:, reach : reach + TILE]
        )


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
    (head, split, past), (old_head, old_past, fade_end, fade_length) = taps, outgoing
    (return_head, return_split, echo), (sos, states) = returns, sections
    channels, output, first_return = len(head), buffer[-1], len(buffer) - 1 - len(return_head)
    drives, instants = np.empty(channels), np.zeros(channels)
    for now in range(start, stop):
        phase, share = now - tile, max(fade_end - now, 0) / fade_length
        output[now] = 0.0
        count = min(phase + 1, return_head.shape[-1]) if return_split else return_head.shape[-1]
        for row in range(len(return_head)):
            buffer[first_return + row, now] += echo[row, phase] + _dot(return_head[row], output, now, count)
        count = min(phase + 1, head.shape[-1]) if split else head.shape[-1]
        # Without any latency the output feeds itself within the sample; that one equation is solved.
        value, direct = past[0, phase] + share * old_past[0, phase], 0.0
        for channel in range(channels):
            drives[channel] = _dot(head[channel], buffer[channel], now, count)
            if share > 0:
                drives[channel] += share * _dot(old_head[channel], buffer[channel], now, count)
            if channel >= first_return:
                tap = head[channel, -1] + share * old_head[channel, -1]
                instants[channel] = tap * return_head[channel - first_return, -1]
            drive, instant = drives[channel], instants[channel]
            for section in range(sos.shape[1]):
                drive = sos[channel, section, 0] * drive + states[channel, section, 0]
                instant *= sos[channel, section, 0]
            value, direct = value + drive, direct + instant
        output[now] = min(max(value / (1 - direct), -limit), limit)
        for row in range(len(return_head)):
            buffer[first_return + row, now] += return_head[row, -1] * output[now]
        for channel in range(channels if sos.shape[1] else 0):
            _advance(sos[channel], states[channel], drives[channel] + instants[channel] * output[now])


@compiled
def _dot(reversed_taps: Array, signal: Array, now: int, count: int) -> float:
    """The first `count` taps on the samples up to index `now`."""
    taps, samples, total = reversed_taps[len(reversed_taps) - count :], signal[now + 1 - count : now + 1], 0.0
    for index in range(count):
        total += taps[index] * samples[index]
    return total


@compiled
def _advance(sections: Array, states: Array, x: float) -> None:
    """One sample through a cascade in transposed direct form II. A section that runs away is held finite."""
    for index in range(len(sections)):
        y = min(max(sections[index, 0] * x + states[index, 0], -1e100), 1e100)
        states[index, 0] = sections[index, 1] * x - sections[index, 4] * y + states[index, 1]
        states[index, 1] = sections[index, 2] * x - sections[index, 5] * y
        x = y
