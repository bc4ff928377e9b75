"""Identifying a path from one take, and checking that it can be believed."""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from ..errors import InputError
from ..support.inputs import Array, fit_length
from .identification import deconvolve_sweep, identify_path
from .lost_samples import splice_in_sweep, wandering_delay
from .spectra import LOW_ENOUGH, Band, taps_from_spectrum

OCTAVES = 1000 * 2.0 ** np.arange(-5, 5)  # Hz
LEAST_EXPLAINED = 0.5  # this and the next are shares of the recording's energy
WELL_EXPLAINED = 0.9
_RUMBLE = 50.0  # Hz; what lies below is left out of the share
_ARRIVAL = 0.002  # s to either side of a response's peak
_MOST_LEAST_SQUARES_TAPS = 8192


class Take(NamedTuple):
    taps: Array
    explained: float  # the share of the recording that the taps account for
    snr: Array  # dB in each of `OCTAVES`: that part against the rest; NaN outside the excitation's band
    clipped: bool
    doubt: str | None  # why it explains little, if it does
    band: Band | None  # of the excitation


def excited_band(played: Array, rate: int) -> Band | None:
    """Where a sweep, or white or pink noise, has enough energy; `None` if that is the whole band that matters."""
    power = np.abs(fft.rfft(played, max(len(played), rate))) ** 2
    edges = np.geomspace(10, rate / 2, 145)
    sums = np.interp(edges, np.linspace(0, rate / 2, len(power)), np.cumsum(power))
    energy = np.diff(sums)
    density = energy / np.diff(edges)
    usual = max(density[edges[1:] < 1000].max(), 0.01 * density.max())
    low = edges[1 + np.argmax(density >= 0.1 * usual)]
    last = max(np.flatnonzero(energy >= 0.01 * np.percentile(energy, 90))[-1], 3)
    # The sweep may end inside the last three bands. `filled` is their energy as a number of full bands.
    filled = min(energy[last - 2 : last + 1].sum() / (energy[last - 3] + 1e-30), 3)
    high = np.interp(last - 2 + filled, np.arange(len(edges)), edges) * 1.01  # a sweep's end is faded
    reaches_nyquist = high >= 0.45 * rate
    if low <= LOW_ENOUGH and reaches_nyquist:
        return None
    return 0.0 if low <= LOW_ENOUGH else float(f"{low:.2g}"), rate / 2 if reaches_nyquist else float(f"{high:.2g}")


def identify_take(played: Array, heard: Array, rate: int, taps: int, start: int, is_sweep: bool) -> Take:
    """`taps` samples of the response, of which the first `start` are the sound card's delay.

    Raises:
        InputError: With the likely cause, if the recording is not what this signal gives through such a response.
    """
    band = excited_band(played, rate)
    if is_sweep and len(heard) < len(played):
        raise InputError(f"the recording has {len(heard)} samples, fewer than the sweep")
    if not heard.any():  # `check_paths` reports the dead path
        return Take(
            np.zeros(taps), explained=1.0, snr=np.full(len(OCTAVES), np.nan), clipped=False, doubt=None, band=band
        )
    if is_sweep and (band is None or taps > _MOST_LEAST_SQUARES_TAPS):
        found = deconvolve_sweep(played, heard, taps)
    else:
        samples = len(heard) if is_sweep else min(len(played), len(heard))
        heard = heard[:samples]
        found = identify_path(fit_length(played, samples), heard, taps)
    expected = fit_length(signal.oaconvolve(played, found), len(heard))
    explained, snr = _agreement(expected, heard, rate, band)
    clipped = _is_clipped(heard, expected)
    if is_sweep and not clipped and (splice := splice_in_sweep(played, heard, expected, rate)):
        raise InputError(f"{splice}; record it again, with a larger buffer")
    doubt = _diagnosis(played, heard, rate, taps, band, explained)
    if band is not None and start < taps:  # outside the band the fit is noise, so continue it from the inside
        frequencies = np.geomspace(max(band[0], 20.0), 0.97 * band[1], 600)
        known = signal.freqz(found, worN=frequencies, fs=rate)[1] * np.exp(2j * np.pi * frequencies * start / rate)
        polar = np.abs(known)[None], np.angle(known)[None]
        found = np.pad(taps_from_spectrum(frequencies, *polar, rate, taps - start)[0], (start, 0))
    return Take(found, explained, snr, clipped, None if clipped else doubt, band)


def _agreement(expected: Array, heard: Array, rate: int, band: Band | None) -> tuple[float, Array]:
    """The share of the recording's energy that `expected` explains, and the SNR in dB in each of `OCTAVES`."""
    frequencies = fft.rfftfreq(len(heard), 1 / rate)
    window = signal.windows.tukey(len(heard), 0.002)
    own, rest, whole = (np.abs(fft.rfft((x - x.mean()) * window)) ** 2 for x in (expected, heard - expected, heard))
    low, high = band or (0, rate / 2)
    excited = (frequencies >= low) & (frequencies <= high)
    counted = excited & (frequencies >= _RUMBLE)
    in_octaves = (np.abs(np.log2(np.maximum(frequencies, 1) / OCTAVES[:, None])) < 0.5) & excited
    snr = 10 * np.log10((in_octaves @ own + 1e-30) / (in_octaves @ rest + 1e-30))
    return max(1 - rest[counted].sum() / (whole[counted].sum() + 1e-30), 0.0), np.where(in_octaves.any(-1), snr, np.nan)


def _is_clipped(heard: Array, expected: Array) -> bool:
    """It reaches full scale; or its tops are flat at a lower level, where the linear part of it goes higher."""
    peak = np.abs(heard).max()
    at_peak = np.sum(np.abs(heard) >= 0.999 * peak)
    return bool((0.999 <= peak <= 1 and at_peak >= 4) or (at_peak >= 16 and np.abs(expected).max() > 1.03 * peak))


def _diagnosis(played: Array, heard: Array, rate: int, taps: int, band: Band | None, explained: float) -> str | None:
    """Raises for a fault of timing or of the signal. Returns the cause of a low share that is neither."""
    share = f"the path explains {explained:.0%} of the recording"
    if (fault := wandering_delay(played, heard, rate)) is not None:
        raise InputError(f"{share}: {fault}; play and record with one sound card, or use loopback")
    lag = _arrival(played, heard, rate, band)

    def explained_from(first: int, count: int) -> float:
        later = fit_length(heard[first:], max(len(heard), len(played), count))
        expected = signal.oaconvolve(played, deconvolve_sweep(played, later, count))
        return _agreement(fit_length(expected, len(later)), later, rate, band)[0]

    if lag is not None and lag < -2:
        raise InputError(
            f"{share}: the response comes {-lag} samples before the played signal, so samples were lost, the "
            "recording began late, the channels are swapped, or it is not a recording of this signal"
        )
    if lag is not None and lag >= taps:
        if explained_from(max(lag - round(_ARRIVAL * rate), 0), taps) > max(explained, LEAST_EXPLAINED):
            raise InputError(
                f"{share}: the response is near sample {lag}, beyond the {taps} that start and taps cover; "
                "set start to the sound card's delay, or use loopback"
            )
        lag = None
    if explained >= WELL_EXPLAINED:
        return None
    if lag is None and explained < LEAST_EXPLAINED:
        raise InputError(
            f"{share}, and no arrival stands out: it is not a recording of this signal. Check that the excitation is "
            "the file that was played, not its inverse, and that the clocks do not drift"
        )
    if explained_from(0, 8 * taps) > (1 + explained) / 2:
        return "the response goes on beyond taps, or samples were lost"
    return "the rest is noise or distortion, or samples were lost"


def _arrival(played: Array, heard: Array, rate: int, band: Band | None) -> int | None:
    """The lag of the response's peak, which may be negative; `None` if no peak stands out."""
    size = fft.next_fast_len(len(played) + len(heard), real=True)
    spectrum = fft.rfft(played, size)
    frequencies = fft.rfftfreq(size, 1 / rate)
    low, high = band or (0, rate / 2)
    weight = ((frequencies >= low) & (frequencies <= 0.9 * high)) / (np.abs(spectrum) + 1e-30) ** 2
    weight = np.minimum(weight, 10 * np.percentile(weight[weight > 0], 90))
    energy = np.roll(fft.irfft(fft.rfft(heard, size) * spectrum.conj() * weight, size), len(played)) ** 2
    peak = int(energy.argmax())
    reach = round(_ARRIVAL * rate)
    near, around = (energy[max(peak - width, 0) : peak + width] for width in (reach, 50 * reach))
    stands_out = near.mean() > 10 * np.percentile(around, 25) and energy[peak] > 100 * energy.mean()
    return peak - len(played) if stands_out else None
