"""The stability margin when the secondary path's gain and timing may lie anywhere within a tolerance.

In `C = rest - factor open_loop`, the factors `k exp(-j w t)` fill a sector of a ring at each frequency. The point of
that sector which is nearest to `rest / open_loop` has a closed form, so no combination of gain and delay is missed.
"""

import numpy as np
import torch
from torch import Tensor

from ..acoustics.powers import squared
from ..ears import Ears
from ..filters import Filter
from ..limits import Tolerance
from ..support.inputs import Array
from .margins import LoopAt, SplitLoop, split_loops

_DIPS = 3  # how many of the grid's lowest dips are searched closely
_SUBDIVISIONS = 32


def margins_within(control: Filter, ears: Ears, tolerance: Tolerance) -> Array:
    """`(J,)`: the least `|C|` over all frequencies, gains and delays. If it is above 0, a stable loop stays stable."""
    loops = split_loops(control, ears)
    return np.array([_least_distance(loop, loop_at, tolerance, control.sample_rate) for loop, loop_at in loops])


def worst_factor(rest: Tensor, open_loop: Tensor, frequencies: Tensor, tolerance: Tolerance, real_part: bool) -> Tensor:
    """The factor on the secondary path that makes `|C|` least at each frequency in Hz, or `Re C` with `real_part`."""
    largest_turn = 2 * torch.pi * frequencies * 1e-6 * tolerance.delay
    least = 10 ** (-tolerance.gain / 20)
    most = 10 ** (tolerance.gain / 20)
    wanted = open_loop.conj() if real_part else rest * open_loop.conj()
    turn = torch.polar(torch.ones_like(wanted.real), wanted.angle().clamp(-largest_turn, largest_turn))
    along = (wanted * turn.conj()).real
    if real_part:
        return torch.where(along > 0, most * turn, least * turn)
    return (along / squared(open_loop).clamp(min=torch.finfo(along.dtype).tiny)).clamp(least, most) * turn


def _least_distance(loop: SplitLoop, loop_at: LoopAt, tolerance: Tolerance, sample_rate: int) -> float:
    def distances(split: SplitLoop) -> Array:
        angles, rest, open_loop = map(torch.from_numpy, split)
        factor = worst_factor(rest, open_loop, angles * sample_rate / (2 * np.pi), tolerance, real_part=False)
        return np.abs((rest - factor * open_loop).numpy())

    coarse = distances(loop)
    around = np.pad(coarse, 1, constant_values=np.inf)
    dips = np.flatnonzero((coarse < around[:-2]) & (coarse <= around[2:]))
    least = coarse.min()
    for dip in dips[np.argsort(coarse[dips])[:_DIPS]]:
        start = loop.angles[max(dip - 1, 0)]
        stop = loop.angles[min(dip + 1, len(coarse) - 1)]
        for _ in range(2):
            places = np.linspace(start, stop, _SUBDIVISIONS + 1)
            fine = distances(loop_at(places))
            lowest = int(fine.argmin())
            start = places[max(lowest - 1, 0)]
            stop = places[min(lowest + 1, _SUBDIVISIONS)]
            least = min(least, fine[lowest])
    return float(least)
