"""MAT files up to version 7, ITA-Toolbox files among them."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from ...errors import InputError
from ..contents import MAX_VALUES, Contents, Wanted, require_size
from ..rules.choosing import choose
from .variables import Variable, merged, of_array, prefixed

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_NUMERIC_CLASSES, _CHAR_CLASS, _SPARSE_CLASS, _OPAQUE_CLASS, _COMPLEX_FLAG = range(6, 16), 4, 5, 17, 0x800


def read_mat(path: Path, wanted: Wanted) -> Contents:
    if path.stat().st_size > 8 * MAX_VALUES:
        raise InputError(f"it is larger than the limit of {8 * MAX_VALUES} bytes")
    content = path.read_bytes()
    if content[_HEADER - 2 : _HEADER] in (b"IM", b"MI"):
        content = _checked_and_inflated(content)
    elif 0 not in content[:4]:  # the mark of version 4, which has no header
        raise InputError("it is truncated or not a MAT file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about MATLAB class objects, which are refused by name
        stored = loadmat(io.BytesIO(content))
    variables: dict[str, Variable] = {}
    for name, value in stored.items():
        if not name.startswith("__"):
            own_name = _opaque_text(value, 0, "") if isinstance(value, MatlabOpaque) else ""
            variables |= prefixed(own_name or name, _fields(value))
    return choose(variables, wanted)


def _checked_and_inflated(content: bytes) -> bytes:
    """The same file without compression. SciPy's reader trusts sizes and type codes, and crashes on wrong ones."""
    order = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">"
    parts, budget = [content[:_HEADER]], 8 * MAX_VALUES
    for kind, payload in _elements(memoryview(content)[_HEADER:], order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            tag = inflater.decompress(payload, 8)
            kind, size = struct.unpack(f"{order}II", tag)
            if (budget := budget - size) < 0:
                raise InputError(f"it unpacks to more than the limit of {8 * MAX_VALUES} bytes")
            payload = memoryview(inflater.decompress(inflater.unconsumed_tail, size + 8))
            if len(payload) != size or not inflater.eof:
                raise InputError("it is truncated or corrupt: a compressed variable has the wrong size")
        _check_matrix(payload, order)
        parts += [struct.pack(f"{order}II", kind, len(payload)), payload.tobytes()]
    return b"".join(parts)


def _elements(view: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(view):
        kind, size = struct.unpack_from(f"{order}II", view, position)
        if kind >> 16:  # up to four bytes are packed into the tag
            kind, size, start, position = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        else:
            start = position + 8
            position = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(position, len(view)):
            raise InputError("it is truncated or corrupt: a variable runs past its end")
        yield kind, view[start : start + size]


def _check_matrix(view: memoryview, order: str) -> None:
    fields = list(_elements(view, order))
    if not fields:
        return
    flags = struct.unpack_from(f"{order}I", fields[0][1])[0]
    kind, values = flags & 0xFF, [code for code, _ in fields[3:]]
    sound = len(fields[0][1]) == 8 and all(code in _VALUE_TYPES or code == _MATRIX for code, _ in fields)
    if kind != _OPAQUE_CLASS:
        shape = np.frombuffer(fields[1][1], f"{order}u4")
        require_size(shape if kind != _SPARSE_CLASS else ())
        sound &= len(shape) >= 2 and (kind == _SPARSE_CLASS or np.prod(shape, dtype=object) <= len(view))
    if kind in _NUMERIC_CLASSES or kind in (_CHAR_CLASS, _SPARSE_CLASS):
        expected = (3 if kind == _SPARSE_CLASS else 1) + bool(flags & _COMPLEX_FLAG)
        sound &= len(values) == expected and _MATRIX not in values
    if not sound:
        raise InputError("it is corrupt: a variable's header contradicts its contents")
    for code, payload in fields:
        if code == _MATRIX:
            _check_matrix(payload, order)


def _fields(value: Any) -> dict[str, Variable]:
    """A variable's contents by field, as in `merged`."""
    if isinstance(value, MatlabOpaque | MatlabFunction):
        kind = _opaque_text(value, 2, "_Class") if isinstance(value, MatlabOpaque) else "function"
        return {"": Variable((1,), "object", lambda: kind or "object")}
    if not isinstance(value, np.ndarray) or value.size == 0:
        return {}
    if value.dtype.names:
        found: dict[str, Variable] = {}
        for field in value.dtype.names:  # a field of a struct array is a list of cells
            found |= prefixed(f".{field}", _fields(value[field].item() if value.size == 1 else value[field]))
        return found
    if value.dtype.hasobject:
        return merged([_fields(cell) for cell in value.ravel(order="F")], value.shape)
    return of_array(value)


def _opaque_text(value: MatlabOpaque, position: int, field: str) -> str:
    """An object's name or class, whose field depends on SciPy's version."""
    field = next((name for name in (f"s{position}", field) if name in value.dtype.names), "")
    text = value[field].flat[0] if field else ""
    return text.decode(errors="replace") if isinstance(text, bytes) else str(text)
