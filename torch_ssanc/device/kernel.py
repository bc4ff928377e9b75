"""The sample-by-sample loop.

All but the newest samples are known several outputs ahead, so their share of the next `TILE` outputs is computed in
one pass over the taps. Tiles are counted from the first sample ever, so how the input is cut cannot change a bit.
"""

import numpy as np

from ..inputs import Array, fit_length
from ..numerics.jit import compiled

TILE = 4


def tiled(taps: Array) -> Array:
    """`(..., L)` taps as the kernel wants them: reversed, after `TILE` zeros."""
    return np.ascontiguousarray(fit_length(taps, taps.shape[-1] + TILE)[..., ::-1])


@compiled
def run(
    inputs: Array,
    output: Array,
    start: int,
    clock: int,
    taps: Array,
    outgoing: Array,
    fade_end: int,
    fade_length: int,
    returns: Array,
    limit: float,
) -> None:
    """Advance from index `start`, which is sample `clock`, to the end of the buffers.

    Args:
        inputs: `(M + 1, T)`: history, then new samples, which the loudspeaker's returns are added to in place.
            The first M rows drive the filter; the last only listens.
        output: `(T,)`: the loudspeaker's history, then room for its new samples.
        taps: `(M, L)`, tiled.
        outgoing: The previous taps less `taps`; faded out over the `fade_length` samples before `fade_end`.
        returns: `(R, L_r)`, tiled: from the loudspeaker into the last R rows of `inputs`.
        limit: The loudspeaker clips here.
    """
    channels, first_return = len(taps), len(inputs) - len(returns)
    drive, echo = np.empty((2, TILE)), np.empty((len(returns), TILE))
    for tile in range(start - clock % TILE, len(output), TILE):
        fading = clock + tile - start < fade_end
        drive[:], echo[:] = 0.0, 0.0
        for channel in range(channels):
            _add_past(taps[channel], inputs[channel], tile, drive[0])
            if fading:
                _add_past(outgoing[channel], inputs[channel], tile, drive[1])
        for row in range(len(returns)):
            _add_past(returns[row], output, tile, echo[row])
        for now in range(max(tile, start), min(tile + TILE, len(output))):
            phase = now - tile
            share = max(fade_end - (clock + now - start), 0) / fade_length
            for row in range(len(returns)):
                total = echo[row, phase]
                for lag in range(1, phase + 1):
                    total += returns[row, -1 - lag] * output[now - lag]
                inputs[first_return + row, now] += total
            # Without any latency the output feeds itself within the sample; that one equation is solved.
            value, direct = drive[0, phase] + share * drive[1, phase], 0.0
            for channel in range(channels):
                for lag in range(phase + 1):
                    tap = taps[channel, -1 - lag] + share * outgoing[channel, -1 - lag]
                    value += tap * inputs[channel, now - lag]
                    if lag == 0 and channel >= first_return:
                        direct += tap * returns[channel - first_return, -1]
            output[now] = min(max(value / (1 - direct), -limit), limit)
            for row in range(len(returns)):
                inputs[first_return + row, now] += returns[row, -1] * output[now]


@compiled
def _add_past(taps: Array, signal: Array, tile: int, sums: Array) -> None:
    """What the samples before index `tile` give to each output of the tile."""
    past = signal[tile - (len(taps) - TILE) : tile]
    first = second = third = fourth = 0.0
    for index in range(len(past)):
        sample = past[index]
        first += taps[index + 3] * sample
        second += taps[index + 2] * sample
        third += taps[index + 1] * sample
        fourth += taps[index] * sample
    sums[0] += first
    sums[1] += second
    sums[2] += third
    sums[3] += fourth
