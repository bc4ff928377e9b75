"""Causal taps from a frequency response that is known on some grid, within some band."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import fft, interpolate, linalg, optimize, signal

from ..errors import InputError
from ..support.inputs import Array

Band = tuple[float, float]  # Hz

LOW_ENOUGH = 30.0  # Hz; a band that begins above this leaves too much of the bass to a guess
_FEWEST_POINTS = 8
_FEWEST_IN_AN_OCTAVE = 4
_ROUGH_SHARE = 0.1  # of the energy may lie where the phase turns by over 90 degrees from one point to the next
_HIGHEST_Q = 0.75  # of the roll-off, so that it has no resonance that nobody measured
_PLAINNESS = 0.1  # how much the fit prefers a flat continuation
_LONGEST = 0.085  # s
_TAIL = 0.01  # the relative error that cutting the taps short may cause
_BELOW_WEIGHT = 0.001  # in the fit, of the guess below the known band
_ABOVE_WEIGHT = 0.01


def common_band(bands: Iterable[Band | None]) -> Band | None:
    """`None` stands for all frequencies."""
    limited = [band for band in bands if band is not None]
    return (max(low for low, _ in limited), min(high for _, high in limited)) if limited else None


def taps_from_spectrum(frequencies: Array, magnitude: Array, phase: Array, rate: int, taps: int | None = None) -> Array:
    """`(rows, taps)` from linear magnitudes and radians `(rows, F)` at rising frequencies in Hz.

    Below the first frequency each row's own roll-off is continued, and above the last it fades out. Without `taps`
    there are as many as the bass needs, and a phase that cannot be followed or is not causal is refused.
    """
    if taps is None and _is_whole_transform(frequencies, rate):
        return fft.irfft(magnitude * np.exp(1j * phase))
    used = (frequencies > 0) & (frequencies <= rate / 2)
    frequencies = frequencies[used]
    if len(frequencies) < _FEWEST_POINTS or np.median(np.diff(np.log2(frequencies))) > 1 / _FEWEST_IN_AN_OCTAVE:
        raise InputError(
            f"its frequency response has {len(frequencies)} points, too coarse a grid to follow the phase; "
            "export 24 an octave"
        )
    grid = fft.rfftfreq(fft.next_fast_len(2 * max(rate // 2, taps or 0), real=True), 1 / rate)
    rows = zip(magnitude[:, used], phase[:, used], strict=True)
    spectra = np.array([_on_grid(frequencies, levels, angles, grid, strict=taps is None) for levels, angles in rows])
    if taps is None:
        _require_causal(fft.irfft(spectra), rate)
    causal = _nearest_causal(spectra, grid, (frequencies[0], frequencies[-1]), taps or round(_LONGEST * rate))
    return causal if taps else _shortened(causal, frequencies, rate)


def _nearest_causal(spectra: Array, grid: Array, band: Band, taps: int) -> Array:
    """By least squares, in which each known octave counts alike and what is only guessed counts little."""
    low, high = band
    weights = np.select([grid < low, grid > high], [_BELOW_WEIGHT, _ABOVE_WEIGHT], 1) / np.maximum(grid, low)
    return linalg.solve_toeplitz(fft.irfft(weights)[:taps], fft.irfft(weights * spectra)[:, :taps].T).T


def _is_whole_transform(frequencies: Array, rate: int) -> bool:
    bins = np.linspace(0, rate / 2, len(frequencies))
    return len(bins) >= _FEWEST_POINTS and np.allclose(frequencies, bins, rtol=0, atol=0.02 * bins[1])


def _on_grid(frequencies: Array, magnitude: Array, phase: Array, grid: Array, strict: bool) -> Array:
    """One complex response at the frequencies of `grid`. With `strict`, a phase that cannot be followed is refused."""
    if not magnitude.any():
        return np.zeros(len(grid), complex)
    delay, rest = _delay_and_rest(frequencies, magnitude, phase, strict)
    response = magnitude * np.exp(1j * rest)
    low, high = frequencies[[0, -1]]
    places = np.log(np.clip(grid, low, high))
    # Real and imaginary parts, since they average out where a response is too rough for its phase to be followed.
    parts = interpolate.Akima1DInterpolator(np.log(frequencies), np.c_[response.real, response.imag])(places)
    spectrum = parts @ [1, 1j]
    spectrum[grid < low] = _roll_off(frequencies, response + 1e-9 * magnitude.max(), grid[grid < low])
    if high < grid[-1]:
        spectrum *= np.cos(np.pi / 2 * np.clip((grid - high) / (min(3 * high, grid[-1]) - high), 0, 1)) ** 2
    return spectrum * np.exp(-2j * np.pi * grid * delay)


def _delay_and_rest(frequencies: Array, magnitude: Array, phase: Array, strict: bool) -> tuple[float, Array]:
    """The bulk delay in seconds, and the unwrapped phase without it."""
    gaps = 2 * np.pi * np.diff(frequencies)
    is_wrapped = np.ptp(phase) <= 2.001 * np.pi
    steps = _wrapped(np.diff(phase)) if is_wrapped else np.diff(phase)
    energy = magnitude[1:] * magnitude[:-1] * np.diff(np.log(frequencies))
    energy = energy / max(energy.sum(), 1e-300)
    # The bulk delay is a weighted median of the group delays. The treble counts most: there the roll-off adds none.
    delays = -steps / gaps
    shares = energy * frequencies[1:]
    delay = float(np.sort(delays)[np.searchsorted(np.cumsum(shares[np.argsort(delays)]), shares.sum() / 2)])
    rest = _wrapped(steps + gaps * delay)
    lost = (np.abs(rest) > np.pi / 2) | (is_wrapped & (gaps * abs(delay) > np.pi))
    if strict and energy[lost].sum() > _ROUGH_SHARE:
        first = frequencies[1:][lost][0]
        raise InputError(
            f"its frequency response is on a grid too coarse to follow the phase, first near {first:.0f} Hz; "
            "export more points, or take the sound card's delay off first"
        )
    return delay, phase[0] + 2 * np.pi * frequencies[0] * delay + np.concatenate([[0], np.cumsum(rest)])


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def _roll_off(frequencies: Array, response: Array, below: Array) -> Array:
    """A second-order high-pass and a shelf, fitted to the lowest two octaves. The phase there tells the corner."""
    count = max(np.searchsorted(frequencies, 4 * frequencies[0]), 4)
    known = frequencies[:count] / frequencies[0]
    wanted = response[:count]

    def model(unknowns: Array, at: Array) -> Array:
        corner, quality, zero, pole = np.exp(unknowns)
        s = 1j * at
        return s**2 / (s**2 + s * corner / quality + corner**2) * (s + zero) / (s + pole)

    def errors(unknowns: Array) -> Array:
        ratio = model(unknowns, known) / wanted
        error = (ratio * ratio.real.sum() / np.sum(np.abs(ratio) ** 2) - 1) / known  # with the best real gain
        log_corner, _, log_zero, log_pole = unknowns
        penalty = _PLAINNESS * np.array([np.exp(log_corner), log_zero - log_pole])
        return np.concatenate([error.real, error.imag, penalty])

    bounds = np.log([[1e-3, 0.1, 1e-2, 1e-2], [30, _HIGHEST_Q, 100, 100]])
    starts = np.log([[0.01, 0.6, 1, 1], [0.5, 0.6, 0.1, 0.5], [3, 0.4, 3, 3]])
    fits = [optimize.least_squares(errors, start, bounds=bounds, max_nfev=40) for start in starts]
    best = min(fits, key=lambda fit: fit.cost)
    miss = wanted[0] / model(best.x, known[0])
    at = below / frequencies[0]
    # What the fit misses at the edge fades out, since a response is real at 0 Hz.
    return model(best.x, at) * (miss.real + 1j * miss.imag * at)


def _require_causal(circular: Array, rate: int) -> None:
    energy = circular**2
    middle = energy.shape[-1] // 2
    if np.any(energy[:, middle : -math.ceil(5e-5 * rate)].sum(-1) > energy[:, :middle].sum(-1)):
        raise InputError(
            "by its phase, most of its frequency response comes before time zero; check the phase's sign and "
            "unit, and that no more delay was taken off than the sound card has"
        )


def _shortened(causal: Array, frequencies: Array, rate: int) -> Array:
    """With the shortest faded length that changes the known band little."""
    size = 2 * rate
    bins = np.unique(np.round(frequencies * size / rate).astype(int))
    whole = fft.rfft(causal, size)[:, bins]
    taps = 128
    floor = 0.01 * np.abs(whole).max(-1, keepdims=True)
    while 1.5 * taps < causal.shape[-1]:
        short = causal[:, :taps] * signal.windows.tukey(2 * taps, 0.25)[taps:]
        if np.all(np.abs(fft.rfft(short, size)[:, bins] - whole) <= _TAIL * (np.abs(whole) + floor)):
            return short
        taps *= 2
    return causal
