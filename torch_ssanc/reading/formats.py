"""Which reader a file goes to."""

from pathlib import Path

import h5py

from ..errors import InputError
from .audio import read_audio_file
from .choosing import choose
from .contents import Contents
from .decoding import read_text
from .hdf5 import hdf5_variables
from .matlab import read_mat
from .numpy_files import read_npy, read_npz
from .octave import is_octave, octave_variables
from .sofa import is_sofa, read_sofa
from .tables import read_table

_AUDIO = (".wav", ".flac", ".ogg", ".aif", ".aiff", ".aifc", ".w64", ".rf64", ".mp3")
_TEXT = (".csv", ".tsv", ".txt", ".dat", ".lvm")
SUFFIXES = (*_AUDIO, ".npy", ".npz", ".mat", ".ita", ".sofa", *_TEXT)
_HDF5_MARK = b"\x89HDF"


def read_contents(file: Path, key: str | None) -> Contents:
    with file.open("rb") as stream:
        start = stream.read(516)
    suffix = file.suffix.lower()
    if not start:
        raise InputError("it is empty")
    try:
        if _HDF5_MARK in (start[:4], start[512:]) or suffix == ".sofa":  # MAT 7.3 has a 512-byte preamble
            with h5py.File(file, "r") as stored:
                return read_sofa(stored) if is_sofa(stored) else choose(hdf5_variables(stored), key)
        is_text_mat = suffix == ".mat" and 0 not in start and not start.startswith(b"MATLAB")
        if suffix in (".mat", ".ita") and not is_text_mat:
            return read_mat(file, key)
        if start.startswith(b"\x93NUMPY") or suffix == ".npy":
            return read_npy(file)
        if suffix == ".npz":
            return read_npz(file, key)
        if suffix in _TEXT or is_text_mat:
            text = read_text(file)
            return choose(octave_variables(text), key) if is_octave(text) else read_table(text)
        if suffix in _AUDIO:
            return read_audio_file(file)
    except InputError:
        raise
    except Exception as error:  # each format's library has its own ways to fail on damaged bytes
        detail = " ".join(str(getattr(error, "error_string", error)).split())[:200]
        raise InputError(f"it is truncated, corrupt or not a {suffix} file ({detail})") from error
    raise InputError(f"its type is unknown; the known ones are {', '.join(SUFFIXES)}")
