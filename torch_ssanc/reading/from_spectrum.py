"""Turning a file's frequency response into taps, before anything else is understood of it."""

import numpy as np

from ..errors import InputError
from ..measuring.spectra import LOW_ENOUGH, Band, taps_from_spectrum
from ..support.inputs import Array, as_array
from .contents import MAX_SAMPLE_RATE, Contents, require_size
from .rules.rates import whole_rate
from .rules.spectra import SpectrumFound, read_columns
from .rules.time_axes import find_axes

_USUAL_RATE = 48_000


def find_spectrum(contents: Contents, taps_axis: int | None, form: str | None) -> bool:
    """Whether it holds a frequency response, which is then sorted into frequencies, magnitudes and phases."""
    if form == "taps":
        contents.only_samples |= contents.is_spectrum
        return False
    if contents.frequencies is not None:
        return True
    if contents.only_samples or contents.data.ndim != 2 or contents.data.dtype.kind not in "fiuc":
        if form is not None or contents.is_spectrum:
            raise InputError("it holds no table with the frequencies of a frequency response")
        return False
    axis = next(axis for axis in (contents.taps_axis, taps_axis, np.argmax(contents.data.shape)) if axis is not None)
    if axis not in (-2, -1, 0, 1) or not contents.data.size:
        return False
    rows = np.moveaxis(contents.data, axis, -1)
    if rows.dtype.kind == "c":
        starts_with_frequencies = len(rows) > 1 and not rows[0].imag.any() and (np.diff(rows[0].real) > 0).all()
        if not starts_with_frequencies or not rows.imag.any():
            return False
        contents.set_spectrum(rows[1:], rows[0].real)
        contents.taps_axis = -1
        return True
    measured = ~np.isnan(rows).any(0)  # a meter marks what it could not measure
    rows = as_array(rows[:, measured] if measured.mean() > 0.5 else rows, "it")
    if form is None and not contents.is_spectrum:
        try:  # the search for time axes raises SpectrumFound where it meets frequencies
            find_axes(rows, contents.headings, "column", audio=False, notes=[])
        except InputError as error:
            contents.is_spectrum = isinstance(error, SpectrumFound)
        if not contents.is_spectrum:
            return False
    if not measured.all():
        contents.notes.append(f"it has no value at {np.sum(~measured)} of its frequencies, which were left out")
    read_columns(contents, rows, contents.headings, form)
    return True


def to_taps(contents: Contents, preferred_rate: int | None) -> Band | None:
    """Replace the frequency response in `contents` by taps. Returns the band it covered, or `None` for all of it."""
    assert contents.frequencies is not None and contents.phases is not None and contents.taps_axis is not None
    frequencies, order = np.unique(as_array(contents.frequencies, "its frequency axis"), return_index=True)
    if len(order) < 0.9 * len(contents.frequencies):
        raise InputError("its frequencies repeat, as if several frequency responses followed each other; split them")
    magnitude = np.moveaxis(as_array(contents.data, "its frequency response"), contents.taps_axis, -1)[..., order]
    phase = np.moveaxis(as_array(contents.phases, "its frequency response"), contents.taps_axis, -1)[..., order]
    rate = _rate(contents, frequencies, magnitude[..., -1] * np.exp(1j * phase[..., -1]), preferred_rate)
    require_size((magnitude.size // len(order), rate))
    taps = taps_from_spectrum(frequencies, magnitude.reshape(-1, len(order)), phase.reshape(-1, len(order)), rate)
    contents.data = np.moveaxis(taps.reshape(*magnitude.shape[:-1], -1), -1, contents.taps_axis)
    contents.sample_rate = rate
    contents.only_samples = True
    contents.frequencies = contents.phases = contents.times = contents.interval = None
    contents.start = contents.start_samples = None
    low = max(float(frequencies[0]), 0.0)
    high = min(float(frequencies[-1]), rate / 2)
    if low > LOW_ENOUGH:
        contents.notes.append(f"it begins at {low:g} Hz, and the bass is only a guess from its roll-off")
    return None if low == 0 and high == rate / 2 else (low, high)


def _rate(contents: Contents, frequencies: Array, last: Array, preferred: int | None) -> int:
    """The sample rate that the file states, or else one that holds the band, which ends on the values `last`."""
    if contents.sample_rate is not None and np.ptp(contents.sample_rate) == 0:
        return whole_rate(np.ravel(contents.sample_rate)[0])
    highest = frequencies[-1]
    is_even = frequencies.min() == 0 and np.ptp(np.diff(frequencies)) < 0.02 * highest / len(frequencies)
    # An FFT's last bin is real. An analyser's span, which ends anywhere in the band, is as even.
    if is_even and np.abs(last.imag).max() <= 2e-3 * np.abs(last).max() + 1e-6 * np.max(contents.data):
        return whole_rate(round(2 * highest))
    rate = preferred or _USUAL_RATE
    while rate < 2 * highest and 2 * rate <= MAX_SAMPLE_RATE:
        rate *= 2
    return rate
