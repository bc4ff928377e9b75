"""How much error in the secondary path's gain and timing a loop bears.

With the true secondary path G scaled by k and shifted by t, the loop is `C = rest - k exp(-j w t) open_loop`.
`open_loop = W_fb G` is the part that runs through G. `rest` is one plus all that does not: the internal model's part,
and any acoustic feedback. The loop is on the brink of howling where that C is zero at some frequency.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..acoustics.powers import squared
from ..ears import Ears, Paths, as_ears
from ..filters.base import Filter
from ..numerics.winding import polynomials_at
from ..support.inputs import Array, join_rows
from .stability import stability

_OVERSAMPLING = 8
_CANDIDATES = 4  # how many of the grid's crossings are searched closely
_SUBDIVISIONS = 16


@dataclass(frozen=True)
class LoopMargins:
    """The least errors in each true secondary path at which the loop howls. Infinite if there is none.

    Attributes:
        gain: `(J,)` dB, up or down. 0 for a loop that howls as it is.
        delay: `(J,)` seconds, early or late. 0 likewise.
    """

    gain: Array
    delay: Array


def loop_margins(control: Filter, paths: Paths) -> LoopMargins:
    """The gain margin and the delay margin on each path. The device's models and any acoustic feedback stay as given.

    Args:
        control: The filter, with its internal model.
        paths: `(J, L_g)` true secondary paths at the filter's sample rate, or `Ears`, which are converted to it.

    >>> from torch_ssanc import ControlFilter
    >>> loop_margins(ControlFilter([[0.0], [0.5]]), [[0.0, 1.0]]).gain.round(2)
    array([6.02])
    """
    ears = as_ears(paths).at_rate(control.sample_rate)
    return margins_of_stable(control, ears, stability(control, ears).stable)


def margins_of_stable(control: Filter, ears: Ears, stable: Array) -> LoopMargins:
    """`loop_margins`, for a caller that already knows on which ears `(J,)` the loop is stable."""
    gain = np.where(stable, np.inf, 0.0)
    delay = gain.copy()
    if stable.any() and control.coefficients[-1].any():
        rows = np.flatnonzero(stable)
        for row, (loop, loop_at) in zip(rows, split_loops(control, ears[rows]), strict=True):
            gain[row] = _gain_margin(loop, loop_at)
            delay[row] = _least_at_crossings(loop, loop_at, _magnitude_difference, _shift) / control.sample_rate
    return LoopMargins(gain, delay)


def timing_caution(delay_margin: float, sample_rate: int | None) -> str | None:
    """A warning if the loop bears less than one sample of the paths' rate, which a measurement is easily off by."""
    if sample_rate is None or delay_margin * sample_rate >= 1:
        return None
    return (
        f"the loop howls if the paths' timing is off by {1e6 * delay_margin:.3g} µs, less than one of their samples "
        f"({1e6 / sample_rate:.3g} µs); check their start, the recorder's clock and the latencies"
    )


class SplitLoop(NamedTuple):
    """`C = rest - open_loop` on one ear. All have one shape; the angles are in radians a sample and rise."""

    angles: Array
    rest: Array
    open_loop: Array


LoopAt = Callable[[Array], SplitLoop]


def split_loops(control: Filter, ears: Ears) -> Iterator[tuple[SplitLoop, LoopAt]]:
    """For each ear: its loop on a grid that resolves it, and a function that gives it exactly at other angles."""
    ears = ears.at_rate(control.sample_rate)
    stages = control.stages()
    model = control.model()
    acoustic = ears.residuals(model, control.channels - 1)[:, :-1]
    used = slice(None if ears.has_feedback else -1, None)
    stages = stages._replace(taps=stages.taps[used], sos=stages.sos[used])
    length = stages.taps.shape[-1] + max(ears.secondary.shape[-1], len(model), acoustic.shape[-1])
    size = 2 * fft.next_fast_len(max(_OVERSAMPLING * length // 2, 1024), real=True)
    even = 2 * np.pi * fft.rfftfreq(size)
    # The paths are smooth on the even grid, but a biquad's resonance can be sharper than its step.
    near_poles = stages.near_poles()
    angles, order = np.unique(np.concatenate([even, near_poles]), return_index=True)
    responses = np.hstack([stages.on_grid(size), stages.at(near_poles)])[:, order]

    def on_grid(taps: Array) -> Array:
        spectra = fft.rfft(taps, size)
        if not near_poles.size:
            return spectra
        below, share = np.divmod(near_poles / even[1], 1)
        lower = spectra[:, below.astype(int)]
        upper = spectra[:, below.astype(int) + 1]
        return np.hstack([spectra, lower + share * (upper - lower)])[:, order]

    model_on_grid = on_grid(model[None])[0]
    for feedback, secondary in zip(acoustic, ears.secondary, strict=True):
        returns = join_rows(feedback, secondary[None])

        def loop_at(places: Array, returns: Array = returns) -> SplitLoop:
            exact = polynomials_at(stages.taps, places) * stages.sections_at(places)
            return _split(places, exact, polynomials_at(returns, places), polynomials_at(model[None], places)[0])

        yield _split(angles, responses, on_grid(returns), model_on_grid), loop_at


def _split(angles: Array, responses: Array, returns: Array, model: Array) -> SplitLoop:
    """`responses` and `returns` are `(R, F)`: the filter's channels in the loop, and the paths back into them."""
    rest = 1 + responses[-1] * model - (responses[:-1] * returns[:-1]).sum(0)
    return SplitLoop(angles, rest, responses[-1] * returns[-1])


def _gain_margin(loop: SplitLoop, loop_at: LoopAt) -> float:
    """A gain alone closes the gap where both parts have one phase. At 0 Hz and at Nyquist both are real."""
    at_ends = _gain_change(SplitLoop(*(part[[0, -1]] for part in loop))).min()
    return min(float(at_ends), _least_at_crossings(loop, loop_at, _phase_difference, _gain_change))


def _phase_difference(loop: SplitLoop) -> Array:
    return (loop.rest * loop.open_loop.conj()).imag


def _magnitude_difference(loop: SplitLoop) -> Array:
    return squared(loop.rest) - squared(loop.open_loop)


def _gain_change(loop: SplitLoop) -> Array:
    """In dB, where the two parts are in phase; infinite where they are opposed."""
    in_phase = (loop.rest * loop.open_loop.conj()).real > 0
    change = np.full(in_phase.shape, np.inf)
    change[in_phase] = np.abs(20 * np.log10(np.abs(loop.rest[in_phase] / loop.open_loop[in_phase])))
    return change


def _shift(loop: SplitLoop) -> Array:
    """In samples, where the two parts are equally large."""
    return np.abs(np.angle(loop.rest * loop.open_loop.conj())) / np.maximum(loop.angles, 1e-300)


def _least_at_crossings(
    loop: SplitLoop, loop_at: LoopAt, difference: Callable[[SplitLoop], Array], error: Callable[[SplitLoop], Array]
) -> float:
    """The least `error` among the frequencies at which `difference` changes its sign."""
    intervals, coarse = _crossings(loop, difference)
    errors = error(coarse)
    least = np.inf
    for index in np.argsort(errors)[:_CANDIDATES]:
        if errors[index] < 1.2 * least:
            start, stop = loop.angles[intervals[index] : intervals[index] + 2]
            fine = _crossings(loop_at(np.linspace(start, stop, _SUBDIVISIONS + 1)), difference)[1]
            least = min(least, error(fine).min() if fine.angles.size else errors[index])
    return float(least)


def _crossings(loop: SplitLoop, difference: Callable[[SplitLoop], Array]) -> tuple[Array, SplitLoop]:
    """The intervals in which `difference` changes its sign, and the loop there, by linear interpolation."""
    values = difference(loop)
    before = np.flatnonzero((values[:-1] > 0) != (values[1:] > 0))
    share = values[before] / (values[before] - values[before + 1])
    return before, SplitLoop(*(part[before] + share * (part[before + 1] - part[before]) for part in loop))
