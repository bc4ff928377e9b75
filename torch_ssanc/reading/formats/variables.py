"""A file's named variables in one form, whether they come from NPZ, MAT, HDF5 or Octave."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...support.inputs import Array
from ..contents import require_size
from ..rules.vocabulary import leaf

_NAME_LISTS = ("channels", "channelnames", "channel_names")
_HANDLE_MARK = 0xDD000000  # the first of the numbers by which a MAT file refers to an object


class Variable(NamedTuple):
    """A variable that is only read when asked for. Fields of a struct are named `struct.field`.

    Its kind is `numbers`, `text`, `cells` (a list of arrays), `scalars` (one number from each cell or struct), or
    `object` (which loads as the name of its class).
    """

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], Any]

    def read(self) -> Any:
        require_size(self.shape)
        return self.load()

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=object))


Variables = Mapping[str, Variable]


def of_array(values: Array) -> dict[str, Variable]:
    """A plain array by field, as in `merged`."""
    if values.size == 0:
        return {}
    if values.dtype == np.uint32 and values.flat[0] == _HANDLE_MARK:
        return of_object("object")
    return {"": Variable(values.shape, "text" if values.dtype.kind == "U" else "numbers", lambda: values)}


def of_object(class_name: str) -> dict[str, Variable]:
    return {"": Variable((1,), "object", lambda: class_name)}


def prefixed(name: str, fields: Mapping[str, Variable]) -> dict[str, Variable]:
    return {name + field: value for field, value in fields.items()}


def merged(elements: Sequence[Mapping[str, Variable]], shape: tuple[int, ...]) -> dict[str, Variable]:
    """The elements of a cell or struct array, field by field. A field is `.name`, or empty for a plain value."""
    fields = dict.fromkeys(field for element in elements for field in element)
    found = {field: _merge([element.get(field) for element in elements], shape) for field in fields}
    return {field: value for field, value in found.items() if value is not None}


def _merge(cells: list[Variable | None], shape: tuple[int, ...]) -> Variable | None:
    present = [cell for cell in cells if cell is not None]
    kinds = {cell.kind for cell in present}
    if "object" in kinds:
        return next(cell for cell in present if cell.kind == "object")
    if kinds == {"text"}:
        return Variable(shape, "text", lambda: [line for cell in cells for line in (texts(cell) if cell else [""])])
    if len(cells) == 1 and kinds != {"numbers"}:
        return present[0]
    if not kinds <= {"numbers", "scalars"}:
        return None

    def load() -> list[Array]:
        require_size([sum(cell.size for cell in present)])
        return [np.zeros(0) if cell is None else np.asarray(cell.read()) for cell in cells]

    if all(cell.size == 1 for cell in present):
        return Variable(shape, "scalars", lambda: np.concatenate(load(), axis=None))
    return Variable(shape, "cells", load)


def texts(variable: Variable) -> list[str]:
    return [str(entry).strip() for entry in np.ravel(variable.read())]


def channel_names(variables: Mapping[str, Variable]) -> tuple[str, ...] | None:
    for name, value in variables.items():
        if leaf(name).casefold() in _NAME_LISTS and value.kind == "text":
            return tuple(texts(value))
    return None
