"""Turning a file's frequency response into taps, before anything else is understood of it."""

import numpy as np

from ..errors import InputError
from ..measuring.spectra import LOW_ENOUGH, Band, taps_from_spectrum
from ..support.inputs import as_array
from .contents import MAX_SAMPLE_RATE, Contents, require_size
from .rules.rates import whole_rate
from .rules.spectra import SpectrumFound
from .rules.spectrum_forms import read_columns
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
        if len(rows) < 2 or rows[0].imag.any() or not rows.imag.any() or not (np.diff(rows[0].real) > 0).all():
            return False
        contents.data, contents.phases, contents.taps_axis = np.abs(rows[1:]), np.angle(rows[1:]), -1
        contents.frequencies = rows[0].real
        return True
    rows = as_array(rows, "it")
    if form is None and not contents.is_spectrum:
        try:
            find_axes(rows, contents.headings, "column", False, [])
        except InputError as error:
            contents.is_spectrum = isinstance(error, SpectrumFound)
        if not contents.is_spectrum:
            return False
    read_columns(contents, rows, contents.headings, form)
    return True


def to_taps(contents: Contents, preferred_rate: int | None) -> Band | None:
    """Changes `contents`, and returns the band that was known; `None` if that is all of it."""
    assert contents.frequencies is not None and contents.phases is not None and contents.taps_axis is not None
    frequencies, order = np.unique(as_array(contents.frequencies, "its frequency axis"), return_index=True)
    if len(order) < 0.9 * len(contents.frequencies):
        raise InputError("its frequencies repeat, as if several frequency responses followed each other; split them")
    magnitude, phase = (
        np.moveaxis(as_array(part, "its frequency response"), contents.taps_axis, -1)[..., order]
        for part in (contents.data, contents.phases)
    )
    rate = _rate(contents, frequencies[-1], preferred_rate)
    require_size((magnitude.size // len(order), rate))
    taps = taps_from_spectrum(frequencies, magnitude.reshape(-1, len(order)), phase.reshape(-1, len(order)), rate)
    contents.data = np.moveaxis(taps.reshape(*magnitude.shape[:-1], -1), -1, contents.taps_axis)
    contents.sample_rate, contents.only_samples = rate, True
    contents.frequencies = contents.phases = contents.times = contents.interval = None
    contents.start = contents.start_samples = None
    band = max(float(frequencies[0]), 0.0), min(float(frequencies[-1]), rate / 2)
    if band[0] > LOW_ENOUGH:
        contents.notes.append(f"it begins at {band[0]:g} Hz, and the bass is only a guess from its roll-off")
    return None if band == (0, rate / 2) else band


def _rate(contents: Contents, highest: float, preferred: int | None) -> int:
    """The one that is stated, or else one that holds the whole band."""
    if contents.sample_rate is not None and np.ptp(contents.sample_rate) == 0:
        return whole_rate(np.ravel(contents.sample_rate)[0])
    frequencies = np.asarray(contents.frequencies)
    if frequencies.min() == 0 and np.ptp(np.diff(frequencies)) < 0.02 * highest / len(frequencies):
        return whole_rate(round(2 * highest))  # the bins of an FFT
    rate = preferred or _USUAL_RATE
    while rate < 2 * highest and 2 * rate <= MAX_SAMPLE_RATE:
        rate *= 2
    return rate
