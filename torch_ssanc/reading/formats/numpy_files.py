"""NPY and NPZ. Nothing is unpickled."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import InputError
from ..contents import Contents, Wanted, require_size
from ..rules.choosing import choose
from .variables import Variable


def read_npy(path: Path) -> Contents:
    with path.open("rb") as stream:
        shape, dtype = _header(stream)
        if dtype.hasobject:
            raise InputError("it holds pickled Python objects, which are never loaded; save a plain numeric array")
        require_size(shape)
        if stream.tell() + dtype.itemsize * int(np.prod(shape)) > path.stat().st_size:
            raise InputError(f"it is truncated: the header declares shape {shape}")
    return Contents(np.load(path, allow_pickle=False))


def read_npz(path: Path, wanted: Wanted) -> Contents:
    with zipfile.ZipFile(path) as archive:

        def load(member: str) -> Any:
            with archive.open(member) as stream:
                return np.lib.format.read_array(stream, allow_pickle=False)

        variables = {}
        pickled = False
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as stream:
                shape, dtype = _header(stream)
            pickled |= dtype.hasobject
            if dtype.kind in "fiucU":
                kind = "text" if dtype.kind == "U" else "numbers"
                variables[member.removesuffix(".npy")] = Variable(shape, kind, partial(load, member))
        if pickled and all(variable.size <= 1 for variable in variables.values()):
            raise InputError("its arrays are pickled Python objects, which are never loaded; save numeric arrays")
        return choose(variables, wanted)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    return shape, dtype
