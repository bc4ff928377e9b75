"""Choosing the responses, and their sample rate, among a file's named variables."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..inputs import Array, join_rows
from .contents import Contents, is_rate_name, require_size

_ITA = "ITA_TOOLBOX_AUDIO_OBJECT."
_NAME_LISTS = ("channels", "channelnames", "channel_names")


class Variable(NamedTuple):
    """A variable that is only read when asked for. Fields of a struct are named `struct.field`."""

    shape: tuple[int, ...]
    kind: str  # "numbers", "text", or "cells" for a list of arrays
    load: Callable[[], Any]

    def read(self) -> Any:
        require_size(self.shape)
        return self.load()

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=object))


def choose(variables: Mapping[str, Variable], key: str | None) -> Contents:
    if f"{_ITA}data" in variables and key in (None, _ITA[:-1], "data", f"{_ITA}data"):
        return _ita({name.removeprefix(_ITA): value for name, value in variables.items() if name.startswith(_ITA)})
    arrays = [name for name, value in variables.items() if value.kind != "text" and not is_rate_name(name)]
    candidates = [name for name in arrays if variables[name].size > 1 or variables[name].kind == "cells"] or arrays
    listing = ", ".join(f"{name} {variables[name].shape}" for name in candidates)
    if not candidates:
        raise InputError("it holds no array of numbers")
    if key is None and len(candidates) > 1:
        raise InputError(f"it holds several variables ({listing}); choose one with key")
    if key is not None and key not in arrays:
        raise InputError(f"key {key!r} is none of its variables ({listing})")
    name = key or candidates[0]
    rate, names = _rate(variables, name), _channel_names(variables)
    if variables[name].kind == "cells":
        return Contents(_stack_cells(name, variables[name].read()), rate, taps_axis=-1, channel_names=names)
    contents = Contents(np.asarray(variables[name].read()), rate, channel_names=names)
    if "azimuth" in variables and variables["azimuth"].size == len(np.atleast_1d(contents.data)):
        contents.azimuths = np.ravel(variables["azimuth"].read()).astype(float)
    return contents


def _rate(variables: Mapping[str, Variable], chosen: str) -> float | None:
    """The rate stored beside the chosen variable, or else the one that the whole file agrees on."""
    rates = {
        name: float(np.ravel(value.read())[0])
        for name, value in variables.items()
        if is_rate_name(name) and value.kind == "numbers" and value.size == 1
    }
    beside = {rate for name, rate in rates.items() if name.rpartition(".")[0] == chosen.rpartition(".")[0]}
    found = beside or set(rates.values())
    return found.pop() if len(found) == 1 else None


def _channel_names(variables: Mapping[str, Variable]) -> tuple[str, ...] | None:
    for name, value in variables.items():
        if name.casefold() in _NAME_LISTS and value.kind == "text":
            return tuple(str(entry).strip() for entry in np.ravel(value.read()))
    return None


def _stack_cells(name: str, cells: list[Array]) -> Array:
    require_size((len(cells), max(cell.size for cell in cells)))
    if any(cell.size != max(cell.shape, default=1) for cell in cells):
        raise InputError(f"every cell of {name} must hold one response, as a vector")
    return join_rows(*(np.ravel(cell)[None] for cell in cells))


def _ita(fields: Mapping[str, Variable]) -> Contents:
    """An ITA-Toolbox audio object: `data` is (samples or bins, channels)."""
    data = np.asarray(fields["data"].read())
    data = data.reshape(len(data), -1, order="F").T
    data = data.astype(np.result_type(data, np.float64))
    if "dataFactor" in fields and fields["dataFactor"].size == 1:
        data *= np.ravel(fields["dataFactor"].read())[0]

    def text(name: str) -> str:
        return str(np.ravel(fields[name].read())[0]) if name in fields and fields[name].kind == "text" else ""

    if text("domain") == "freq":
        if text("signalType") == "power":  # stored as RMS amplitudes
            data[:, 1:-1] /= np.sqrt(2)
            data *= 2 * (data.shape[-1] - 1)
        data = np.fft.irfft(data)
    elif text("domain") != "time":
        raise InputError(f"its domain is {text('domain')!r}, not time or freq")
    return Contents(data, _rate(fields, "data"), taps_axis=-1, channel_names=_channel_names(fields))
