"""Which numbers of a frequency response are the level and the phase, and in which units."""

import re
from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...support.inputs import Array
from ..contents import FORMS, Contents
from . import ramps
from .vocabulary import names_decibels, names_frequency, words

NO_PHASE = "it holds a frequency response with a level but no phase, and the delay decides everything; export both"
_ASK = f"set form to one of {', '.join(FORMS[1:])}"
_KINDS = {
    "other": r"coh(?:erence)?|delay|gd|thd|snr|index",
    "phase": r"phases?|phas|pha|phi|ph|fase|arg|deg(?:rees?)?|rad(?:ians?)?|grad|winkel",
    "imaginary": r"im|imag|imaginary|imaginar(?:teil)?",
    "real": r"re|real(?:teil)?",
    "level": r"db[a-z]*|spl|mag|magnitudes?|level|gain|abs|amp|amplitude|betrag|pegel|lin|linear",
}


def kind_of(name: str) -> str | None:
    """What a heading or a variable's name says it holds: level, phase, real, imaginary or other."""
    if names_decibels(name):
        return "level"
    spelled = words(name.replace("°", " deg")).split()
    return next(
        (kind for kind, pattern in _KINDS.items() if any(re.fullmatch(pattern, word) for word in spelled)), None
    )


def read_columns(contents: Contents, rows: Array, names: Sequence[str] | None, form: str | None) -> None:
    """Make `contents` the frequency response in `(rows, F)`. One row holds the frequencies, unless they are known."""
    names = list(names or [""] * len(rows))
    if contents.frequencies is None:
        named = [row for row, name in enumerate(names) if names_frequency(name)]
        sorted_rows = np.flatnonzero((ramps.rises(rows) | ramps.rises(-rows)) & (rows.min(-1) >= 0))
        if not named and not len(sorted_rows):
            raise InputError("it holds a frequency response, but no frequencies in order; put them in the first column")
        axis = (named or sorted_rows)[0]
        contents.frequencies = in_hertz(rows[axis], names[axis], contents.notes)
        if any(not np.array_equal(rows[row], rows[axis]) for row in named):
            raise InputError("its frequency responses have differing frequencies; save each in a file of its own")
        kept = [row for row in range(len(rows)) if not np.array_equal(rows[row], rows[axis])]
        kept = [row for row in kept if kind_of(names[row]) != "other" and (np.diff(rows[row]) != 1).any()]
        rows, names = rows[kept], [names[row] for row in kept]
    kinds = [kind_of(name) for name in names]
    seconds = [row for row, kind in enumerate(kinds) if kind in ("phase", "imaginary")]
    if not seconds and "level" not in kinds[1::2]:
        seconds = list(range(1, len(rows), 2))
    firsts = [row for row in range(len(rows)) if row not in seconds]
    if not seconds:
        raise InputError(NO_PHASE)
    if len(firsts) != len(seconds):
        raise InputError("its frequency responses need two columns each, a level and a phase; keep only those")
    pairs = [
        polar(rows[one], rows[other], (names[one], names[other]), form, contents.notes)
        for one, other in zip(firsts, seconds, strict=True)
    ]
    contents.data, contents.phases = (np.array(parts) for parts in zip(*pairs, strict=True))
    labels = tuple(" ".join(names[row].split()) for row in firsts)
    contents.channel_names = labels if len(set(labels)) == len(labels) > 1 else None
    contents.taps_axis, contents.headings = -1, None


def in_hertz(values: Array, name: str, notes: list[str]) -> Array:
    if "khz" in words(name).replace("k hz", "khz"):
        return 1000 * values
    if "rad" in words(name).split():
        return values / (2 * np.pi)
    if values.max() < 100 and "hz" not in words(name):
        if values.max() < 4:
            raise InputError(f"its frequency response ends at {values.max():g}; give the frequencies in Hz")
        notes.append(f"its frequencies end at {values.max():g}, so they were taken as kHz")
        return 1000 * values
    return values


def polar(
    first: Array, second: Array, names: tuple[str, str], form: str | None, notes: list[str]
) -> tuple[Array, Array]:
    """Linear magnitudes and radians, from two arrays in the given form or in the one that names and values show."""
    if form is None:
        form = "real_imaginary" if kind_of(names[1]) == "imaginary" else _polar_form(first, second, names)
        if (
            form.replace("_", " ") not in _stated(names)
            and (note := f"its frequency response was taken as {_SAID[form]}; form sets another") not in notes
        ):
            notes.append(note)
    if form == "real_imaginary":
        return np.hypot(first, second), np.arctan2(second, first)
    level, angle = form.split("_")
    if (first.max() > 400) if level == "db" else (first.min() < 0):
        raise InputError(
            f"its frequency response runs from {first.min():g} to {first.max():g}, which is not {_SAID[form]}; {_ASK}"
        )
    return 10 ** (first / 20) if level == "db" else first, np.radians(second) if angle == "degrees" else second


_SAID = {
    "db_degrees": "decibels and degrees",
    "db_radians": "decibels and radians",
    "linear_degrees": "a linear level and degrees",
    "linear_radians": "a linear level and radians",
    "real_imaginary": "real and imaginary parts",
}


def _stated(names: tuple[str, str]) -> str:
    return (
        "real imaginary" if kind_of(names[1]) == "imaginary" else f"{_named_level(names[0])} {_named_angle(names[1])}"
    )


def _named_level(name: str) -> str | None:
    spelled = words(name).split()
    if names_decibels(name) or any(word.startswith("db") or word == "spl" for word in spelled) or "d b" in words(name):
        return "db"
    return "linear" if {"lin", "linear", "abs"} & set(spelled) else None


def _named_angle(name: str) -> str | None:
    if "°" in name or re.search(r"\b(?:deg|grad)", words(name)):
        return "degrees"
    return "radians" if re.search(r"\brad", words(name)) else None


def _polar_form(level: Array, phase: Array, names: tuple[str, str]) -> str:
    if kind_of(names[1]) != "phase" and not _looks_like_phase(phase, level):
        raise InputError(f"it holds a frequency response in which nothing looks like a phase; export one, or {_ASK}")
    scale = _named_level(names[0])
    if scale is None and (level.min() < 0 or np.median(level) > 30):
        scale = "db"
    elif scale is None and level.min() < 1:
        scale = "linear"
    unit, largest = _named_angle(names[1]), np.abs(phase).max()
    if unit is None and largest > 2.001 * np.pi and np.abs(np.diff(phase, axis=np.argmax(phase.shape))).max() > np.pi:
        unit = "degrees"
    elif unit is None and largest < 60:  # an acoustic path turns by far more than 60 degrees
        unit = "radians"
    if scale is None or unit is None:
        raise InputError(f"its frequency response does not show the unit of its {'level' if unit else 'phase'}; {_ASK}")
    return f"{scale}_{unit}"


def _looks_like_phase(values: Array, level: Array) -> bool:
    """It wraps, or it runs on to its extreme and is not just another level."""
    largest, jump = np.abs(values).max(), np.abs(np.diff(values)).max()
    if any(
        largest <= 1.001 * turn and np.ptp(values) <= 1.001 * turn and jump > 0.75 * turn for turn in (2 * np.pi, 360)
    ):
        return True
    alike = np.std(values - level) < 0.5 * np.std(level)
    return bool(max(abs(values[0]), abs(values[-1])) > max(0.9 * largest, np.pi / 2) and not alike)
