"""Choosing the responses among a file's variables, and what the others say about them."""

from collections.abc import Mapping

import numpy as np

from ...errors import InputError
from ...support.inputs import Array, join_rows
from ..contents import Contents, Wanted, require_size
from ..formats.ita import ITA_OBJECT, read_ita
from ..formats.variables import Variable, Variables, channel_names, texts
from . import ramps, vocabulary
from .directions import directions_variable, in_degrees, read_directions
from .numerals import hertz
from .spectra import are_frequencies, kind_of, refuse_spectrum
from .spectrum_variables import holds_spectrum, read_variables
from .vocabulary import leaf, named_unit, seconds_per

_OF_SOURCE = r"(?:(?:doa|dir(?:ection)?|source|src|(?:loud)?speaker|spk|ls) ?)?"  # but not of a microphone
_AZIMUTH = rf"{_OF_SOURCE}(?:{vocabulary.AZIMUTH_NAME}|angles?)"
_ELEVATION = rf"{_OF_SOURCE}{vocabulary.ELEVATION_NAME}"
_ANGLE = f"{_AZIMUTH}|{_ELEVATION}"
_MAX_AXIS = 2**24  # values that are loaded only to see whether they rise


def choose(variables: Variables, wanted: Wanted) -> Contents:
    """The variable with the responses, and the axis, rate, directions, start and scale that the others give it."""
    key = wanted.key
    if f"{ITA_OBJECT}.data" in variables and key in (None, ITA_OBJECT, "data", f"{ITA_OBJECT}.data"):
        return read_ita({name.removeprefix(f"{ITA_OBJECT}."): value for name, value in variables.items()})
    axes = {name: values for name in variables if (values := _axis(variables, name)) is not None}
    notes: list[str] = []
    matrix = wanted.directions or directions_variable(variables, key)
    name = _pick({other: value for other, value in variables.items() if other != matrix}, key, axes, notes)
    contents = Contents(np.empty(0), channel_names=channel_names(variables), notes=notes)
    if variables[name].kind == "cells":
        contents.data = _stack_cells(name, variables[name].read())
        contents.taps_axis = -1
    else:
        contents.data = np.asarray(variables[name].read())
    _add_axis(contents, variables, name, axes, wanted)
    _add_rate(contents, variables, name)
    for field, pattern in (("azimuths", _AZIMUTH), ("elevations", _ELEVATION)):
        for other, unit in [entry for entry in _nearest(variables, name, pattern) if entry[0] != matrix][:1]:
            setattr(contents, field, in_degrees(other, _numbers(variables[other]), unit, notes))
    if matrix is not None:
        read_directions(contents, variables, matrix, guessed=wanted.directions is None)
    for other, unit in _nearest(variables, name, vocabulary.START_NAME, single=True)[:1]:
        if unit == "samples":
            contents.start_samples = _numbers(variables[other])
        elif leaf(other).casefold() != "start":  # a bare `start` is as often an index into a longer recording
            contents.start = _numbers(variables[other]) * (seconds_per(unit) or 1)
    for other, _ in _nearest(variables, name, vocabulary.SCALE_NAME, single=True)[:1]:
        contents.scale = _numbers(variables[other])
    return contents


def _pick(variables: Variables, key: str | None, axes: Mapping[str, Array], notes: list[str]) -> str:
    """The name of the responses: `key`, or else the only array that is no rate, axis or angle."""
    objects = {name: value.load() for name, value in variables.items() if value.kind == "object"}
    arrays = [
        name
        for name, value in variables.items()
        if value.kind not in ("text", "object") and named_unit(name, vocabulary.RATE_NAME) is None
    ]
    long = [name for name in arrays if variables[name].kind == "cells" or variables[name].size > 1]
    likely = [name for name in long if name not in axes and named_unit(name, _ANGLE) is None]
    likely = [name for name in likely if variables[name].kind != "scalars"] or likely
    if any(vocabulary.names_frequency(leaf(name)) for name in axes):
        likely = [name for name in likely if kind_of(leaf(name)) not in ("phase", "imaginary")] or likely
    if objects and (not likely or (key or "").partition(".")[0] in objects or key in objects):
        name = next((name for name in objects if key is not None and key.startswith(name)), next(iter(objects)))
        raise InputError(
            f"{name} is a MATLAB {objects[name]}, whose numbers cannot be read outside MATLAB; "
            "save them as a plain matrix, for example with table2array"
        )
    candidates = likely or long or arrays
    listing = ", ".join(f"{name} {variables[name].shape}" for name in candidates)
    if not candidates:
        raise InputError("it holds no array of numbers")
    if key is None and len(candidates) > 1:
        raise InputError(f"it holds several variables ({listing}); choose one with key")
    if key is not None and key not in arrays:
        raise InputError(f"key {key!r} is none of its variables ({listing})")
    if key is None:
        notes += [f"{candidates[0]} was read, and the MATLAB {kind} {name} left out" for name, kind in objects.items()]
    return key or candidates[0]


def _axis(variables: Variables, name: str) -> Array | None:
    """`(N,)`, or `(cells, N)` padded with zeros, if the variable holds times, indices or frequencies."""
    value = variables[name]
    in_hertz = vocabulary.names_frequency(leaf(name))
    named = vocabulary.names_time(leaf(name)) or in_hertz
    if value.kind == "cells" and named:
        cells = [np.ravel(cell) for cell in value.read()]
    elif value.kind == "numbers" and 1 < value.size == max(value.shape) <= _MAX_AXIS:
        cells = [np.ravel(value.read())]
    else:
        return None
    if named_unit(name, _ANGLE) is not None:
        return None
    if not all(cell.dtype.kind in "fiu" and cell.size > 1 and np.isfinite(cell).all() for cell in cells):
        return None
    cells = [cell.astype(float) for cell in cells]
    if in_hertz and len(cells) == 1 and ramps.rises(-cells[0]):
        return cells[0]
    if not all((named and ramps.rises(cell) and cell[-1] > 0) or ramps.is_ramp(cell) for cell in cells):
        return None
    return join_rows(*(cell[None] for cell in cells)) if value.kind == "cells" else cells[0]


def _add_axis(contents: Contents, variables: Variables, name: str, axes: Mapping[str, Array], wanted: Wanted) -> None:
    """Take the times or the frequencies that fit the chosen variable."""
    data = contents.data
    fitting = [other for other, values in axes.items() if other != name and values.shape[-1] in data.shape]
    fitting.sort(key=lambda other: -_shared_depth(other, name))
    times = [other for other in fitting if vocabulary.names_time(leaf(other))]
    spectral_name = vocabulary.names_decibels(leaf(name)) or (vocabulary.names_spectrum(leaf(name)) and not times)
    for other in (other for other in fitting if other not in times):
        values = axes[other].reshape(-1, axes[other].shape[-1])
        rows = np.moveaxis(data, data.shape.index(values.shape[-1]), -1).reshape(-1, values.shape[-1])
        if not vocabulary.names_frequency(leaf(other)) and not are_frequencies(values[0], rows):
            continue
        possible = spectral_name or data.dtype.kind == "c" or (not times and values.shape[-1] == max(data.shape))
        if (possible or wanted.form) and holds_spectrum(variables, rows, name, values[0], wanted):
            if (values != values[0]).any():
                raise InputError("its frequency responses have differing frequencies; save each in a file of its own")
            if not vocabulary.names_frequency(leaf(other)):
                contents.notes.append(f"its variable {other} was taken as the frequencies")
            read_variables(contents, variables, name, other, values[0], wanted.form)
            return
    if spectral_name and wanted.form != "taps":
        refuse_spectrum(f"its variable is named {name}")
    if not times and wanted.key is None:
        times = [other for other in fitting if axes[other].shape[-1] == max(data.shape)]
        contents.notes += [f"{other} rises in even steps, so it was taken as the time axis" for other in times[:1]]
    if times:
        contents.times = axes[times[0]]
        contents.times_name = leaf(times[0])


def _add_rate(contents: Contents, variables: Variables, chosen: str) -> None:
    rates = {}
    for name, unit in _nearest(variables, chosen, vocabulary.RATE_NAME, text=True):
        if variables[name].kind != "text":
            rates[name] = _numbers(variables[name]) * {"khz": 1e3, "mhz": 1e6}.get(unit, 1)
        elif None not in (parsed := [hertz(text, unit) for text in texts(variables[name])]):
            rates[name] = np.array(parsed)
    if len({tuple(np.unique(rate)) for rate in rates.values()}) > 1:
        contents.notes.append(f"its variables {' and '.join(rates)} state differing rates, so none of them was used")
    elif rates:
        contents.sample_rate = next(iter(rates.values()))
    else:
        for name, unit in _nearest(variables, chosen, vocabulary.INTERVAL_NAME, single=True)[:1]:
            if len(intervals := np.unique(_numbers(variables[name]) * (seconds_per(unit) or 1))) > 1:
                raise InputError(f"its responses have differing sample intervals in {name}; save each in its own file")
            contents.interval = float(intervals[0]) if 0 < intervals[0] < 1 else None  # -1 and 1 mean unspecified


def _nearest(
    variables: Variables, chosen: str, pattern: str, *, text: bool = False, single: bool = False
) -> list[tuple[str, str]]:
    """Names that fit `pattern`, with their units: those beside `chosen`, or else in the closest struct around it.

    `text` admits text too. `single` admits only one number, or one for each cell.
    """
    found = [
        (name, unit)
        for name, value in variables.items()
        if name != chosen
        and (value.kind in ("numbers", "scalars") or (text and value.kind == "text"))
        and (not single or value.size == 1 or value.kind == "scalars")
        and (unit := named_unit(name, pattern)) is not None
        and (not single or _shared_depth(name, chosen) == name.count("."))  # another struct's scale is not this one's
    ]
    closeness = [(_shared_depth(name, chosen), _shared_depth(name, chosen) == name.count(".")) for name, _ in found]
    return [entry for entry, close in zip(found, closeness, strict=True) if close == max(closeness)]


def _shared_depth(name: str, other: str) -> int:
    """How many structs enclose both."""
    structs = name.split(".")[:-1]
    return max(depth for depth in range(len(structs) + 1) if structs[:depth] == other.split(".")[:-1][:depth])


def _numbers(variable: Variable) -> Array:
    return np.ravel(variable.read()).real.astype(float)


def _stack_cells(name: str, cells: list[Array]) -> Array:
    """`(cells, taps)` from vectors, or `(cells, channels, taps)` from matrices whose longer side is time."""
    require_size((len(cells), max(cell.size for cell in cells)))
    if all(cell.size in (0, max(cell.shape, default=1)) for cell in cells):
        return join_rows(*(np.ravel(cell)[None] for cell in cells))
    if any(cell.ndim != 2 or len(set(cell.shape)) < 2 or min(cell.shape) != min(cells[0].shape) for cell in cells):
        raise InputError(f"every cell of {name} must hold one response, or a matrix of equally many channels")
    return join_rows(*((cell.T if len(cell) > cell.shape[1] else cell)[None] for cell in cells))
