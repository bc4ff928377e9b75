"""The audio objects of the ITA-Toolbox."""

import numpy as np

from ...errors import InputError
from ...support.inputs import Array, join_rows
from ..contents import Contents, require_size
from ..rules.spectra import NO_PHASE
from .variables import Variables, channel_names, texts

ITA_OBJECT = "ITA_TOOLBOX_AUDIO_OBJECT"


def read_ita(fields: Variables) -> Contents:
    """`(samples, channels)`, or `(instances, samples, channels)` if several instances have several channels."""
    stored = fields["data"].read() if fields["data"].kind == "cells" else [np.asarray(fields["data"].read())]
    count = len(stored)

    def each(name: str, default: object) -> list:
        """A field's value for each instance."""
        if name not in fields or fields[name].kind in ("cells", "object"):
            return [default] * count
        values = texts(fields[name]) if fields[name].kind == "text" else np.ravel(fields[name].read()).tolist()
        return values if len(values) == count else [default] * count

    if "abscissa" in fields and "samplingRate" not in fields and "freq" in each("domain", ""):
        values = stored[0].reshape(len(stored[0]), -1)  # an itaResult, which has frequencies and no rate
        frequencies = np.ravel(fields["abscissa"].read())
        if count > 1 or values.dtype.kind != "c" or len(frequencies) != len(values):
            raise InputError(NO_PHASE if count == 1 else "it holds several frequency responses; save each on its own")
        contents = Contents(values, taps_axis=0, channel_names=channel_names(fields))
        contents.set_spectrum(values, frequencies)
        return contents
    factors = each("dataFactor", 1)
    domains = each("domain", "")
    kinds = each("signalType", "")
    lengths = each("nSamples", None)
    evens = each("evenSamples" if "evenSamples" in fields else "isEvenSamples", None)
    instances = []
    notes: list[str] = []
    for data, factor, domain, kind, samples, even in zip(stored, factors, domains, kinds, lengths, evens, strict=True):
        data = data.reshape(len(data), -1, order="F").T
        data = data.astype(np.result_type(data, np.float64)) * factor
        if domain not in ("time", "freq"):
            raise InputError(f"its domain is {domain!r}, not time or freq")
        even = even if samples is None else samples % 2 == 0
        instances.append(data if domain == "time" else _from_spectrum(data, kind == "power", even, notes))
    require_size((count, max(data.size for data in instances)))
    names = channel_names(fields)
    rates = each("samplingRate", None)
    contents = Contents(join_rows(*instances).T, taps_axis=0, channel_names=names, only_samples=True, notes=notes)
    widths = [len(data) for data in instances]
    contents.sample_rate = None if None in rates else np.repeat(rates, widths)
    if count > 1 and len(set(widths)) == 1 and widths[0] > 1:
        contents.data = contents.data.reshape(-1, count, widths[0]).swapaxes(0, 1)
        contents.taps_axis = 1
        contents.sample_rate = None if None in rates else np.reshape(rates, (-1, 1, 1))
        contents.channel_names = names[: widths[0]] if names and names == names[: widths[0]] * count else None
    return contents


def _from_spectrum(bins: Array, power: bool, even: bool | None, notes: list[str]) -> Array:
    """`(channels, samples)` from one-sided spectra `(channels, bins)`."""
    if even is None:  # the toolbox does not save this, but only an even length has a last bin that must be real
        even = bool((np.abs(bins[:, -1].imag) <= 1e-4 * np.abs(bins[:, -1]) + 1e-12 * np.abs(bins).max()).all())
        if not even:
            notes.append("the last bin of its spectrum is complex, so its length was taken as odd")
    samples = 2 * bins.shape[-1] - (2 if even else 1)
    if power:  # as ita_ifft undoes it: RMS amplitudes, with the Nyquist bin at half the weight of the others
        bins = bins * samples
        bins[:, 1:] /= np.sqrt(2)
        bins[:, -1] *= 2 if even else 1
    return np.fft.irfft(bins, samples)
