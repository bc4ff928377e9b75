"""A frequency response among a file's named variables."""

from collections.abc import Mapping

import numpy as np

from ...errors import InputError
from ...support.inputs import Array, as_array
from ..contents import Contents, Wanted
from ..formats.variables import Variable
from .spectra import looks_like_levels
from .spectrum_forms import NO_PHASE, in_hertz, kind_of, polar, read_columns
from .vocabulary import words

_PARTNERS = {"level": "phase", "real": "imaginary"}


def leaf(name: str) -> str:
    return name.rpartition(".")[2]


def without_partners(names: list[str]) -> list[str]:
    """A phase or an imaginary part is no response of its own."""
    return [name for name in names if kind_of(leaf(name)) not in _PARTNERS.values()] or names


def holds_spectrum(
    variables: Mapping[str, Variable], data: Array, name: str, frequencies: Array, wanted: Wanted
) -> bool:
    """For a variable that is as long as the frequencies. An impulse response may be that by chance."""
    if wanted.form is not None:
        return wanted.form != "taps"
    if data.dtype.kind == "c" or wanted.key is None or kind_of(leaf(name)) in (*_PARTNERS, *_PARTNERS.values()):
        return True
    if {"ir", "irs", "impulse", "taps", "rir", "hrir", "fir"} & set(words(leaf(name)).split()):
        return False
    rows = np.moveaxis(data, data.shape.index(len(frequencies)), -1).reshape(-1, len(frequencies)).astype(float)
    is_even = np.ptp(np.diff(frequencies)) < 0.05 * np.ptp(frequencies) / len(frequencies)
    dies_away = np.abs(rows[:, len(frequencies) // 2 :]).max(-1) < 0.3 * np.abs(rows).max(-1)
    if not is_even or not dies_away.all() or looks_like_levels(rows).any():
        return True
    others = (
        other for other, value in variables.items() if value.kind == "numbers" and len(frequencies) in value.shape
    )
    explained = any(kind_of(leaf(other)) in _PARTNERS or np.iscomplexobj(variables[other].read()) for other in others)
    if len(rows) == 2 and not explained:  # nothing else would need the frequencies
        raise InputError(f"{name} could hold two responses or a frequency response; set form to taps or real_imaginary")
    return False


def read_variables(
    contents: Contents, variables: Mapping[str, Variable], name: str, axis: tuple[str, Array], form: str | None
) -> None:
    """Make `contents` the frequency response in the variable `name`. `axis` has the frequencies' name and values."""
    data, count = contents.data, len(axis[1])
    contents.frequencies, contents.taps_axis = in_hertz(axis[1], leaf(axis[0]), contents.notes), data.shape.index(count)
    if data.dtype.kind == "c":
        contents.data, contents.phases = np.abs(data), np.angle(data)
    elif (partner := _partner(variables, name)) is not None:
        second = as_array(variables[partner].read(), partner).reshape(data.shape)
        names = leaf(name), leaf(partner)
        contents.data, contents.phases = polar(as_array(data, name), second, names, form, contents.notes)
    elif kind_of(leaf(name)) in _PARTNERS.values():
        raise InputError(f"{name} is half of a frequency response; give key the level or the real part")
    elif kind_of(leaf(name)) in _PARTNERS:
        raise InputError(NO_PHASE)
    else:
        rows = np.moveaxis(as_array(data, name), contents.taps_axis, -1).reshape(-1, count)
        read_columns(contents, rows[[not np.array_equal(row, axis[1]) for row in rows]], None, form)


def _partner(variables: Mapping[str, Variable], name: str) -> str | None:
    """Of several, the one whose name shares the most words with this one's."""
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
