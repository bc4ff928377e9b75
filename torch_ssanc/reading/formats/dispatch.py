"""Which reader a file goes to."""

from collections.abc import Callable
from pathlib import Path

import h5py

from ...errors import InputError
from ...support.decoding import read_text
from ..contents import Contents, Wanted
from ..rules.choosing import choose
from .arta import read_pir
from .audio import read_audio_file
from .hdf5 import hdf5_variables
from .matlab import read_mat
from .numpy_files import read_npy, read_npz
from .octave import is_octave, octave_variables
from .sofa import is_sofa, read_sofa
from .tables import read_table
from .uff import read_uff
from .workbook import read_workbook

_HDF5_MARK = b"\x89HDF"
Reader = Callable[[Path, Wanted], Contents]


def _read_hdf5(file: Path, wanted: Wanted) -> Contents:
    with h5py.File(file, "r") as stored:
        return read_sofa(stored) if is_sofa(stored) else choose(hdf5_variables(stored), wanted)


def _read_text(file: Path, wanted: Wanted) -> Contents:
    text = read_text(file)
    return choose(octave_variables(text), wanted) if is_octave(text) else read_table(text)


def _read_frd(file: Path, wanted: Wanted) -> Contents:
    """By its definition it has the columns Hz, dB and degrees."""
    contents = read_table(read_text(file))
    contents.is_spectrum = True
    contents.taps_axis = 0
    if contents.headings is None and contents.data.shape[-1] <= 4:
        contents.headings = ("Hz", "dB", "degrees", "")[: contents.data.shape[-1]]
    return contents


_AUDIO = (".wav", ".flac", ".ogg", ".aif", ".aiff", ".aifc", ".w64", ".rf64", ".mp3")
READERS: dict[str, Reader] = {
    **dict.fromkeys(_AUDIO, lambda file, _: read_audio_file(file)),
    ".npy": lambda file, _: read_npy(file),
    ".npz": read_npz,
    ".mat": read_mat,
    ".ita": read_mat,
    ".sofa": _read_hdf5,
    ".pir": lambda file, _: read_pir(file),
    **dict.fromkeys((".uff", ".unv", ".uff58"), lambda file, _: read_uff(file)),
    ".frd": _read_frd,
    ".xlsx": read_workbook,
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".lvm"), _read_text),
}
SUFFIXES = tuple(READERS)


def read_contents(file: Path, wanted: Wanted) -> Contents:
    reader = _reader_for(file)
    try:
        return reader(file, wanted)
    except InputError:
        raise
    except Exception as error:  # each format's library has its own ways to fail on damaged bytes
        detail = " ".join(str(getattr(error, "error_string", error)).split())[:200]
        raise InputError(f"it is truncated, corrupt or not a {file.suffix.lower()} file ({detail})") from error


def _reader_for(file: Path) -> Reader:
    """By its first bytes where those tell, and otherwise by its ending."""
    with file.open("rb") as stream:
        start = stream.read(516)
    suffix = file.suffix.lower()
    if not start:
        raise InputError("it is empty")
    if _HDF5_MARK in (start[:4], start[512:]):  # MAT 7.3 has a 512-byte preamble
        return _read_hdf5
    if start.startswith(b"\x93NUMPY"):
        return READERS[".npy"]
    if suffix == ".mat" and 0 not in start and not start.startswith(b"MATLAB"):
        return _read_text
    if suffix not in READERS:
        raise InputError(f"its type is unknown; the known ones are {', '.join(SUFFIXES)}")
    return READERS[suffix]
