"""A frequency response among a file's named variables."""

import numpy as np

from ...errors import InputError
from ...support.inputs import Array, as_array
from ..contents import Contents, Wanted
from ..formats.variables import Variables
from .spectra import NO_PHASE, are_frequencies, in_hertz, kind_of, looks_like_levels, polar, read_columns
from .vocabulary import leaf, words

_PARTNERS = {"level": "phase", "real": "imaginary"}


def holds_spectrum(variables: Variables, rows: Array, name: str, frequencies: Array, wanted: Wanted) -> bool:
    """Whether `(rows, F)` belong to the frequencies. Taps may have their length by chance."""
    if wanted.form is not None:
        return wanted.form != "taps"
    if rows.dtype.kind == "c" or wanted.key is None or kind_of(leaf(name)) in (*_PARTNERS, *_PARTNERS.values()):
        return True
    if {"ir", "irs", "impulse", "taps", "rir", "hrir", "fir"} & set(words(leaf(name)).split()):
        return False
    is_even = np.ptp(np.diff(frequencies)) < 0.05 * np.ptp(frequencies) / len(frequencies)
    dies_away = np.abs(rows[:, len(frequencies) // 2 :]).max(-1) < 0.3 * np.abs(rows).max(-1)
    if not is_even or not dies_away.all() or looks_like_levels(rows).any() or are_frequencies(frequencies, rows):
        return True
    others = [key for key, value in variables.items() if value.kind == "numbers" and len(frequencies) in value.shape]
    explained = any(kind_of(leaf(other)) in _PARTNERS or np.iscomplexobj(variables[other].read()) for other in others)
    if len(rows) == 2 and not explained:  # nothing else would need the frequencies
        raise InputError(f"{name} could hold two responses or a frequency response; set form to taps or real_imaginary")
    return False


def read_variables(
    contents: Contents, variables: Variables, name: str, axis_name: str, axis: Array, form: str | None
) -> None:
    """Make `contents` the frequency response in the variable `name`. `axis` has its frequencies as they are stored."""
    data = contents.data
    contents.frequencies = in_hertz(axis, leaf(axis_name), contents.notes)
    contents.taps_axis = data.shape.index(len(axis))
    if data.dtype.kind == "c":
        contents.set_spectrum(data, contents.frequencies)
    elif (partner := _partner(variables, name)) is not None:
        phase = as_array(variables[partner].read(), partner).reshape(data.shape)
        level = as_array(data, name)
        contents.data, contents.phases = polar(level, phase, leaf(name), leaf(partner), form, contents.notes)
    elif kind_of(leaf(name)) in _PARTNERS.values():
        raise InputError(f"{name} is half of a frequency response; give key the level or the real part")
    elif kind_of(leaf(name)) in _PARTNERS:
        raise InputError(NO_PHASE)
    else:
        rows = np.moveaxis(as_array(data, name), contents.taps_axis, -1).reshape(-1, len(axis))
        read_columns(contents, rows[[not np.array_equal(row, axis) for row in rows]], None, form)


def _partner(variables: Variables, name: str) -> str | None:
    """The phase or imaginary part that goes with `name`. Of several, the one that shares most words with it."""
    own = kind_of(leaf(name)) or "level"
    found = {
        other: len(set(words(other).split()) & set(words(name).split()))
        for other, value in variables.items()
        if kind_of(leaf(other)) == _PARTNERS.get(own, "") and value.size == variables[name].size
    }
    best = [other for other, shared in found.items() if shared == max(found.values())]
    if len(best) > 1:
        raise InputError(f"both {best[0]} and {best[1]} could belong to {name}; save each response in its own file")
    return best[0] if best else None
