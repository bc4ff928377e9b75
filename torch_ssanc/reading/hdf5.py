"""The two formats built on HDF5: SOFA, and MAT 7.3."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import fft

from ..errors import InputError
from ..inputs import Array
from ..numerics.correlation import delay_response
from .contents import Contents, require_size
from .variables import Variable, choose

_HORIZONTAL_WITHIN = 2.5  # degrees of elevation


def read_hdf5(path: Path, key: str | None) -> Contents:
    with h5py.File(path, "r") as file:
        if "Data.IR" in file:
            return _sofa(file)
        if "SOFAConventions" in file.attrs:
            raise InputError(f"its SOFA data type is {_attribute(file, 'DataType')!r}; only impulse responses are read")
        return choose(_variables(file, ""), key)


def _sofa(file: h5py.File) -> Contents:
    """Any convention and version with impulse responses: (measurements, receivers, taps)."""
    data, rates = _values(file["Data.IR"]), np.unique(_values(file["Data.SamplingRate"]))
    if len(rates) != 1:
        raise InputError("its measurements have differing sample rates")
    if data.ndim == 4:  # with emitters: FIR-E has them last, the older FIRE before the taps
        data = data if _attribute(file, "DataType") == "FIRE" else data.swapaxes(2, 3)
    if "Data.Delay" in file and (delays := _values(file["Data.Delay"])).any():
        data = _delayed(data, delays.reshape(delays.shape + (1,) * (data.ndim - 1 - delays.ndim)))
    if data.ndim == 4:
        data = data[:, :, 0] if data.shape[2] == 1 else data.swapaxes(1, 2)
    return Contents(data, float(rates[0]), taps_axis=-1, azimuths=_azimuths(file, len(data)))


def _delayed(data: Array, delays: Array) -> Array:
    """SOFA may store each response's leading delay apart from its taps."""
    if not np.isfinite(delays).all() or delays.min() < 0:
        raise InputError("its Data.Delay must be finite and at least 0")
    taps = data.shape[-1] + int(np.ceil(delays.max()))
    require_size((*data.shape[:-1], 2 * taps))
    return fft.irfft(fft.rfft(data, 2 * taps) * delay_response(delays, 2 * taps))[..., :taps]


def _azimuths(file: h5py.File, count: int) -> Array | None:
    if "SourcePosition" not in file or file["SourcePosition"].shape != (count, 3):
        return None
    first, second, third = _values(file["SourcePosition"]).T
    if _attribute(file["SourcePosition"], "Type") == "cartesian":
        first, second = np.degrees([np.arctan2(second, first), np.arctan2(third, np.hypot(first, second))])
    return np.where(np.abs(second) <= _HORIZONTAL_WITHIN, first % 360, np.nan)


def _variables(group: h5py.Group, prefix: str) -> dict[str, Variable]:
    found: dict[str, Variable] = {}
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        node = group[name]
        if isinstance(node, h5py.Group):
            found |= _variables(node, f"{prefix}{name}.")
        elif isinstance(node, h5py.Dataset) and node.size and not node.attrs.get("MATLAB_empty"):
            found |= {prefix + name: variable} if (variable := _variable(node)) else {}
    return found


def _variable(node: h5py.Dataset) -> Variable | None:
    """HDF5 holds MATLAB's axes in reverse."""
    shape = node.shape[::-1]
    if h5py.check_ref_dtype(node.dtype):
        cells = [node.file[reference] for reference in _values(node).ravel()]
        if not all(isinstance(cell, h5py.Dataset) for cell in cells):
            return None
        require_size([sum(cell.size for cell in cells)])
        if all(_attribute(cell, "MATLAB_class") == "char" for cell in cells):
            return Variable(shape, "text", lambda: ["".join(_text(cell)) for cell in cells])
        numeric = all(cell.dtype.kind in "fiu" for cell in cells) and any(cell.size > 1 for cell in cells)
        return Variable(shape, "cells", lambda: [_numbers(cell) for cell in cells]) if numeric else None
    if _attribute(node, "MATLAB_class") == "char":
        return Variable(shape, "text", partial(_text, node))
    if node.dtype.kind in "fiuc" or node.dtype.names == ("real", "imag"):
        return Variable(shape, "numbers", partial(_numbers, node))
    return None


def _numbers(node: h5py.Dataset) -> Array:
    values = _values(node).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _text(node: h5py.Dataset) -> list[str]:
    return [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(_values(node).T)]


def _values(node: h5py.Dataset) -> Array:
    require_size(node.shape)
    if node.external or node.is_virtual:
        raise InputError(f"{node.name} points to data in other files, which are not read")
    return np.asarray(node[()])


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
