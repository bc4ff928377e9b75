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
from .variables import Variable, merged, of_array, of_object, prefixed

_HEADER = 128  # bytes; the last two tell the byte order
_MAX_BYTES = 8 * MAX_VALUES
# The types of element.
_MATRIX = 14
_COMPRESSED = 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# The classes of matrix.
_SPARSE = 5
_OPAQUE = 17
_CLASSES_WITH_VALUES = range(4, 16)  # characters, sparse, and every type of number
_COMPLEX_FLAG = 0x800


def read_mat(path: Path, wanted: Wanted) -> Contents:
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"it is larger than the limit of {_MAX_BYTES} bytes")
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
            own_name = _opaque_text(value, "s0") if isinstance(value, MatlabOpaque) else ""
            variables |= prefixed(own_name or name, _fields(value))
    return choose(variables, wanted)


def _checked_and_inflated(content: bytes) -> bytes:
    """The same file without compression. SciPy's reader trusts sizes and type codes, and crashes on wrong ones."""
    order = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">"
    parts = [content[:_HEADER]]
    budget = _MAX_BYTES
    for kind, payload in _elements(memoryview(content)[_HEADER:], order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            tag = inflater.decompress(payload, 8)
            kind, size = struct.unpack(f"{order}II", tag)
            if (budget := budget - size) < 0:
                raise InputError(f"it unpacks to more than the limit of {_MAX_BYTES} bytes")
            payload = memoryview(inflater.decompress(inflater.unconsumed_tail, size + 8))
            if len(payload) != size or not inflater.eof:
                raise InputError("it is truncated or corrupt: a compressed variable has the wrong size")
        _check_matrix(payload, order)
        parts += [struct.pack(f"{order}II", kind, len(payload)), payload.tobytes()]
    return b"".join(parts)


def _elements(view: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each element, where several follow each other."""
    position = 0
    while position < len(view):
        kind, size = struct.unpack_from(f"{order}II", view, position)
        if kind >> 16:  # up to four bytes are packed into the tag
            size, kind = divmod(kind, 2**16)
            start = position + 4
            position += 8
        else:
            start = position + 8
            position = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(position, len(view)):
            raise InputError("it is truncated or corrupt: a variable runs past its end")
        yield kind, view[start : start + size]


def _check_matrix(view: memoryview, order: str) -> None:
    """A matrix is a run of elements: its flags, its shape, its name, and then its values or inner matrices."""
    elements = list(_elements(view, order))
    if not elements:
        return
    codes, payloads = zip(*elements, strict=True)
    flags = struct.unpack_from(f"{order}I", payloads[0])[0]
    kind = flags & 0xFF
    valid = len(payloads[0]) == 8 and all(code in _VALUE_TYPES or code == _MATRIX for code in codes)
    if kind != _OPAQUE:
        shape = np.frombuffer(payloads[1], f"{order}u4")
        require_size(shape if kind != _SPARSE else ())
        valid &= len(shape) >= 2 and (kind == _SPARSE or np.prod(shape, dtype=object) <= len(view))
    if kind in _CLASSES_WITH_VALUES:
        expected = (3 if kind == _SPARSE else 1) + bool(flags & _COMPLEX_FLAG)
        valid &= len(codes[3:]) == expected and _MATRIX not in codes[3:]
    if not valid:
        raise InputError("it is corrupt: a variable's header contradicts its contents")
    for code, payload in elements:
        if code == _MATRIX:
            _check_matrix(payload, order)


def _fields(value: Any) -> dict[str, Variable]:
    """A variable's contents by field, as in `merged`."""
    if isinstance(value, MatlabOpaque | MatlabFunction):
        kind = _opaque_text(value, "s2", "_Class") if isinstance(value, MatlabOpaque) else "function"
        return of_object(kind or "object")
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


def _opaque_text(value: MatlabOpaque, *fields: str) -> str:
    """An object's name or class, from the first of `fields` that it has. They depend on SciPy's version."""
    field = next((name for name in fields if name in value.dtype.names), "")
    text = value[field].flat[0] if field else ""
    return text.decode(errors="replace") if isinstance(text, bytes) else str(text)
