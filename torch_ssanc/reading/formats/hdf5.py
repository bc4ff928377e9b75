"""HDF5 datasets, and the variables of MAT 7.3 files, which are stored as such."""

from functools import partial
from typing import Any

import h5py
import numpy as np

from ...errors import InputError
from ...support.inputs import Array
from ..contents import require_size
from .variables import Variable, merged, of_object, prefixed

_PLAIN_CLASSES = {"", "double", "single", "logical", "char", "cell", "struct", "canonical empty"}


def hdf5_variables(file: h5py.File) -> dict[str, Variable]:
    return {name.removeprefix("."): value for name, value in _fields(file).items()}


def _fields(node: h5py.Group | h5py.Dataset) -> dict[str, Variable]:
    """A node's contents by field, as in `merged`. HDF5 holds MATLAB's axes in reverse."""
    kind = "sparse matrix" if "MATLAB_sparse" in node.attrs else attribute(node, "MATLAB_class")
    plain = kind in _PLAIN_CLASSES or kind.removeprefix("u").removeprefix("int").isdigit()
    # Classes of the old kind are stored as structs, and can be read as such.
    if not plain and (isinstance(node, h5py.Dataset) or kind in ("sparse matrix", "function_handle")):
        return of_object(kind)
    if isinstance(node, h5py.Group):
        found: dict[str, Variable] = {}
        for name in node:
            if not name.startswith("#") and isinstance(node.get(name, getlink=True), h5py.HardLink):
                found |= prefixed(f".{name}", _fields(node[name]))
        return found
    if not isinstance(node, h5py.Dataset) or not node.size or node.attrs.get("MATLAB_empty"):
        return {}
    shape = node.shape[::-1]
    if h5py.check_ref_dtype(node.dtype):
        return merged([_fields(node.file[reference]) for reference in values(node).ravel()], shape)
    if kind == "char":
        return {"": Variable(shape, "text", partial(_text, node))}
    if node.dtype.kind in "fiuc" or node.dtype.names == ("real", "imag"):
        return {"": Variable(shape, "numbers", partial(_numbers, node))}
    return {}


def _numbers(node: h5py.Dataset) -> Array:
    stored = values(node).T
    return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored


def _text(node: h5py.Dataset) -> list[str]:
    return [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(values(node).T)]


def values(node: h5py.Dataset) -> Array:
    require_size(node.shape)
    if node.external or node.is_virtual:
        raise InputError(f"{node.name} points to data in other files, which are not read")
    return np.asarray(node[()])


def attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
