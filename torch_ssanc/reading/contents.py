"""What every format's reader returns, and the limits they share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support.inputs import Array

MAX_VALUES = 2**28  # 2 GiB as float64: over ten minutes of eight channels at 48 kHz
MIN_STATED_RATE = 1000  # anything lower is kHz or a misprint
MAX_SAMPLE_RATE = 1_000_000
FORMS = ("taps", "db_degrees", "db_radians", "linear_degrees", "linear_radians", "real_imaginary")
Selection = Mapping[int, int | Sequence[int]]


class Wanted(NamedTuple):
    """What the user says about a file, where it is ambiguous."""

    key: str | None = None  # the variable with the responses
    directions: str | None = None  # the one with their azimuths, or with those and their elevations
    form: str | None = None  # one of FORMS
    taps_axis: int | None = None
    select: Selection | None = None


@dataclass
class Contents:
    """One file's numbers as they were stored, with what the file says about them.

    `sample_rate`, `start`, `scale`, `azimuths` and `elevations` are each one value, a vector as long as an axis of
    `data`, or an array that broadcasts to `data`.
    """

    data: Array
    sample_rate: float | Array | None = None  # Hz
    taps_axis: int | None = None  # None if the file does not say
    channel_axis: int | None = None
    channel_names: tuple[str, ...] | None = None
    headings: tuple[str, ...] | None = None  # all that a table says above each channel, units included
    only_samples: bool = False  # the format leaves no room for a time or frequency axis among the channels
    times: Array | None = None  # stored beside the data: (taps,) or (responses, taps)
    times_name: str = ""
    interval: float | None = None  # s between samples
    start: float | Array | None = None  # s, of the first sample
    start_samples: float | Array | None = None  # the same, where it is stated in samples
    scale: float | Array | None = None  # still to be applied
    azimuths: Array | None = None  # degrees
    elevations: Array | None = None  # degrees
    is_spectrum: bool = False  # it says so, but its columns are not sorted out yet
    frequencies: Array | None = None  # Hz along `taps_axis`; `data` then holds linear magnitudes
    phases: Array | None = None  # radians, beside those
    notes: list[str] = field(default_factory=list)  # clauses that follow the file's name

    def set_spectrum(self, values: Array, frequencies: Array) -> None:
        """Hold a complex frequency response as magnitudes and phases."""
        self.data = np.abs(values)
        self.phases = np.angle(values)
        self.frequencies = frequencies


def require_size(shape: Iterable[int]) -> None:
    """Refuse an array by its declared shape, before any memory is taken for it."""
    if (count := math.prod(int(length) for length in shape)) > MAX_VALUES:
        raise InputError(f"it declares {count} values, and the limit is {MAX_VALUES}")
