"""Finding faults of timing inside a take: samples that were lost, and clocks that drift."""

import numpy as np
from scipy import fft, ndimage, signal

from ..acoustics.powers import squared
from ..support.inputs import Array

_PIECES = 8
_FRAME = 128  # samples in which a click is looked for
_CLICK_BINS = 16  # the lowest of a frame, where a step has most of its power
_CLICK = 8.0  # how far it raises their power over that of the frames around
_FAINTEST_CLICK = 1e-7  # of the sweep's power; without noise, even rounding errors rise and fall
_QUIETEST = 0.003  # of the take's peak; under that is the tail after the sweep
_UNEXPLAINED = 0.03  # of the sweep's amplitude around a click
_MOST_CLICKS = 5
_LEAST_STEP = 0.1  # radians


def splice_in_sweep(played: Array, heard: Array, expected: Array, rate: int) -> str | None:
    """Where samples are missing, a sweep has a click and a step in its phase. A knock has the click alone.

    `expected` is the sweep through the identified path. A path's own notch turns the phase too, but is in there.
    """
    if len(played) < 64 * _FRAME:
        return None
    for place in _steps(heard, rate):
        around = slice(max(place - 4 * _FRAME, 0), place + 4 * _FRAME)
        size = np.std(heard[around])
        if size > _QUIETEST * np.abs(heard).max() and np.std((heard - expected)[around]) > _UNEXPLAINED * size:
            if _steps(played, rate):  # a loopback that lost them too makes up for it
                return None
            return f"its sweep jumps near {place / rate:.2f} s, so samples were lost there"
    return None


def _steps(sweep: Array, rate: int) -> list[int]:
    hop = _FRAME // 2
    frames = np.lib.stride_tricks.sliding_window_view(sweep, _FRAME)[::hop]
    powers = squared(fft.rfft(frames * signal.windows.hann(_FRAME))[:, :_CLICK_BINS])
    faintest = _FAINTEST_CLICK * _FRAME**2 * np.mean(frames**2, axis=-1, keepdims=True) + 1e-30
    # The sweep moves slowly, so each bin's running median holds it and the noise, but no click.
    rise = np.median(powers / (ndimage.median_filter(powers, (15, 1)) + faintest), axis=-1)
    clicks, found = signal.find_peaks(rise, _CLICK, distance=4)
    places = clicks[np.argsort(-found["peak_heights"])[:_MOST_CLICKS]] * hop + hop
    analytic = signal.hilbert(sweep, fft.next_fast_len(len(sweep)))[: len(sweep)]
    return [int(place) for place in places if _has_step(analytic, place, rate)]


def _has_step(analytic: Array, place: int, rate: int) -> bool:
    """Fit the phase on both sides with one smooth curve and a step."""
    near = analytic[max(place - 4 * _FRAME, 0) : place + 4 * _FRAME]
    period = 2 * np.pi / max(abs(np.angle(np.vdot(near[:-1], near[1:]))), 40 * np.pi / rate)
    gap = round(max(_FRAME / 2, period / 2))
    reach = 5 * gap
    if not reach <= place < len(analytic) - reach:
        return False
    offsets = np.arange(gap, reach)
    before = analytic[place - offsets]
    after = analytic[place + offsets]
    if not 0.3 * np.abs(before).mean() < np.abs(after).mean() < 3 * np.abs(before).mean():  # its start or its end
        return False
    # The difference of the two sides has only the curve's odd terms, and the step.
    difference = np.unwrap(np.angle(after * before.conj()))
    basis = (offsets[:, None] / reach) ** [0, 1, 3]
    fit = np.linalg.lstsq(basis, difference, rcond=None)[0]
    return bool(abs(np.angle(np.exp(1j * fit[0]))) > max(_LEAST_STEP, 8 * np.std(difference - basis @ fit)))


def wandering_delay(played: Array, heard: Array, rate: int) -> str | None:
    """Follow the delay through a take of noise. A sweep has one frequency at a time, and cannot show this."""
    size = min(len(played), len(heard)) // _PIECES
    if size < 512:
        return None
    sent, received = fft.rfft(np.reshape([x[: _PIECES * size] for x in (played, heard)], (2, _PIECES, size)), 2 * size)
    centroids = np.abs(sent) ** 2 @ np.arange(size + 1) / (np.sum(np.abs(sent) ** 2, axis=-1) + 1e-30)
    if centroids.max() > 2 * centroids.min():  # the spectrum moves from piece to piece, as a sweep's does
        return None
    cross = received * sent.conj()
    arrivals = fft.irfft(cross / (np.abs(cross) + 1e-30))
    if np.sum(np.abs(arrivals).max(-1) > 8 * arrivals.std(-1)) < _PIECES - 1:
        return None
    # Each piece's arrival against the clearest one's: the path cancels, and a change of delay is left.
    shifts = fft.irfft(fft.rfft(arrivals) * fft.rfft(arrivals[np.abs(arrivals).max(-1).argmax()]).conj())
    clear = shifts.max(-1) > 6 * shifts.std(-1)
    lags = ((shifts.argmax(-1) + size) % (2 * size) - size)[clear]
    places = size * np.flatnonzero(clear)
    if len(lags) < 3 or np.ptp(lags) < 2:
        return None
    if np.abs(steps := np.diff(lags)).max() > 0.6 * np.ptp(lags):
        where = places[np.abs(steps).argmax() + 1] / rate
        return f"its delay jumps by {np.abs(steps).max()} samples near {where:.1f} s, so samples were lost"
    return f"its delay moves by {abs(1e6 * np.polyfit(places, lags, 1)[0]):.0f} ppm, so the clocks drift"
