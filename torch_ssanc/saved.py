"""Opening a saved filter of either kind."""

from typing import Any

from .biquads import BiquadFilter
from .control import ControlFilter
from .files import FileName
from .filter_file import read_filter


def load(file: FileName) -> ControlFilter | BiquadFilter:
    """Open a saved filter, or one that ships with the package by its name, such as "default-refined"."""
    return read_filter(file, _build)


def _build(**arguments: Any) -> ControlFilter | BiquadFilter:
    return (BiquadFilter if "sos" in arguments else ControlFilter)(**arguments)
