"""The functions of a Universal File (dataset 58), through pyuff."""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...support.inputs import join_rows
from ..contents import Contents

_FUNCTION = 58
_FREQUENCY = 18  # a type of abscissa
_GENERAL = 0  # this and the next two are types of function
_TIME_RESPONSE = 1
_FREQUENCY_RESPONSE = 4


def read_uff(path: Path) -> Contents:
    """Its frequency responses if it has any, and else its time responses. Coherences and the like are left out."""
    try:
        import pyuff
    except ImportError as error:
        raise InputError("reading UFF needs pyuff: pip install 'torch_ssanc[uff]'") from error
    with contextlib.redirect_stdout(io.StringIO()):
        file = pyuff.UFF(str(path))
        every = [file.read_sets(int(index)) for index in np.flatnonzero(file.get_set_types() == _FUNCTION)]
    spectra = [each for each in every if _is_spectrum(each)]
    used = spectra or [each for each in every if _is_time_response(each)]
    if not used:
        raise InputError("it holds no time response and no frequency response with a phase (dataset 58)")
    axis = max((each["x"] for each in used), key=len)
    on_one_axis = all(np.allclose(each["x"], axis[: len(each["x"])]) for each in used)
    if not on_one_axis or any(len(each["x"]) < len(axis) for each in spectra):
        raise InputError("its functions have differing times or frequencies; save each in a file of its own")
    names = tuple(str(each["id1"]).strip() for each in used)
    contents = Contents(np.empty(0), taps_axis=-1, only_samples=True)
    contents.channel_names = names if len(set(names)) == len(names) else None
    if len(used) < len(every):
        domain = "frequency" if spectra else "time"
        contents.notes.append(f"only its {domain} responses were read, {len(used)} of {len(every)}")
    if spectra:
        contents.set_spectrum(np.array([each["data"] for each in used]), axis)
    else:
        contents.data = join_rows(*(each["data"][None] for each in used))
        contents.times = axis
        contents.times_name = "time (s)"
    return contents


def _is_time_response(function: dict[str, Any]) -> bool:
    return function["func_type"] in (_TIME_RESPONSE, _GENERAL) and function["abscissa_spec_data_type"] != _FREQUENCY


def _is_spectrum(function: dict[str, Any]) -> bool:
    general_in_hertz = function["func_type"] == _GENERAL and function["abscissa_spec_data_type"] == _FREQUENCY
    return np.iscomplexobj(function["data"]) and (function["func_type"] == _FREQUENCY_RESPONSE or general_in_hertz)
