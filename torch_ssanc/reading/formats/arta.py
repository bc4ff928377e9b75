"""ARTA's .pir: a header of 80 bytes, the samples as little-endian floats, and a text."""

import struct
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..contents import Contents, require_size

_HEADER = struct.Struct("<4s20xii48x")  # the signature, the sample rate in Hz, and the number of samples


def read_pir(path: Path) -> Contents:
    with path.open("rb") as stream:
        signature, rate, samples = _HEADER.unpack(stream.read(_HEADER.size))
        if signature != b"PIR\0" or samples < 1:
            raise InputError("it is not an impulse response from ARTA")
        require_size([samples])
        data = np.fromfile(stream, "<f4", samples)
    if len(data) < samples:
        raise InputError(f"it is truncated: {len(data)} of {samples} samples are there")
    return Contents(data[None], rate, taps_axis=-1, only_samples=True)
