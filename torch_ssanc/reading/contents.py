"""What every format's reader returns, and the limits they share."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..errors import InputError
from ..inputs import Array

MAX_VALUES = 2**28  # 2 GiB as float64: over ten minutes of eight channels at 48 kHz
MAX_TEXT_BYTES = 2**28
MAX_FILES = 10_000
MAX_SAMPLE_RATE = 1_000_000
RATE_NAMES = {"fs", "sr", "rate", "srate", "samplerate", "samplingrate", "samplingfrequency", "samplingfreq", "fsample"}


@dataclass
class Contents:
    """One file's numbers as they were stored, with what the file says about them."""

    data: Array
    sample_rate: float | None = None
    taps_axis: int | None = None  # None if the format does not say
    channel_names: tuple[str, ...] | None = None
    azimuths: Array | None = None  # degrees, one per entry of the first axis; NaN off the horizontal plane


def require_size(shape: Iterable[int]) -> None:
    """Refuse an array by its declared shape, before any memory is taken for it."""
    if (count := math.prod(int(length) for length in shape)) > MAX_VALUES:
        raise InputError(f"it declares {count} values, and the limit is {MAX_VALUES}")


def is_rate_name(name: str) -> bool:
    letters = "".join(letter for letter in name.rpartition(".")[2].casefold() if letter.isalpha())
    return letters.removesuffix("hz") in RATE_NAMES
