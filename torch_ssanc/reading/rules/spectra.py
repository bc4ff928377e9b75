"""Recognising a frequency response, which must never be taken for taps, and its level, its phase and their units."""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from ...errors import InputError
from ...support.inputs import Array
from ..contents import FORMS, Contents
from .ramps import is_logarithmic, is_ramp, rises, step_and_scatter
from .rates import USUAL_RATES, from_times
from .vocabulary import names_decibels, names_frequency, words

NO_PHASE = "its frequency response has no phase, or no level; export both, and put them side by side in one file"
_ASK = f"set form to one of {', '.join(FORMS[1:])}"
_KINDS = {
    "other": r"coh(?:erence)?|delay|gd|thd|distortion|snr|index",
    "phase": r"phases?|phas|pha|phi|ph|fase|arg|deg(?:rees?)?|rad(?:ians?)?|grad|winkel",
    "imaginary": r"im|imag|imaginary|imaginar(?:teil)?",
    "real": r"re|real(?:teil)?",
    "level": r"db[a-z]*|spl|mag|magnitudes?|level|gain|abs|amp|amplitude|betrag|pegel|lin|linear",
}


class SpectrumFound(InputError):
    """It reaches the user only where a frequency response cannot be used."""


def refuse_spectrum(evidence: str) -> NoReturn:
    raise SpectrumFound(
        f"{evidence}: it holds a frequency response; that needs its frequencies, and cannot stand for audio or ReIRs"
    )


def is_linear_frequency(ramp: Array, others: Array) -> bool:
    """Whether an unnamed even axis `(N,)` is in Hz, judged with the rows `(rows, N)` beside it."""
    step, _ = step_and_scatter(ramp)
    if ramp[0] < 0 or not len(others):
        return False
    if step > 1.001 and 100 <= ramp[-1] <= max(USUAL_RATES):
        is_time = any(from_times(ramp, unit).usual() for unit in (1e-6, 1e-9))
        to_nyquist = any(abs(2 * ramp[-1] - rate) < 1e-4 * rate for rate in USUAL_RATES)
        return not is_time or to_nyquist or bool((looks_like_levels(others) & ~_decays(others)).any())
    # Steps of 1 Hz or less, or kHz, are also those of indices or milliseconds, so only decibels decide.
    return ramp[-1] >= 4 and bool(looks_like_decibels(others).any())


def starts_with_falling_frequencies(rows: Array) -> bool:
    """Whether `(rows, N)` is a sweep from high to low, with decibels right after the frequencies."""
    if len(rows) < 2 or rows[0, 0] < 1000 or not (is_logarithmic(rows[0, ::-1]) or is_ramp(rows[0, ::-1])):
        return False
    return bool(looks_like_decibels(rows[1:2])[0])


def looks_like_levels(rows: Array) -> Array:
    """For `(rows, N)`: whether each keeps one sign and does not die away, as magnitudes and decibels do."""
    sizes = np.abs(rows)
    tail = np.median(sizes[:, rows.shape[-1] // 2 :], axis=-1)
    return (np.abs(np.sign(rows).mean(-1)) > 0.8) & (tail > 0.05 * sizes.max(-1))


def looks_like_decibels(rows: Array) -> Array:
    """For `(rows, N)`: levels of the size of decibels that are neither a converter's counts nor a smooth decay."""
    typical = np.median(np.abs(rows), axis=-1)
    return looks_like_levels(rows) & (typical > 3) & (typical < 200) & (rows % 1 != 0).any(-1) & ~_decays(rows)


def looks_like_spectra(rows: Array) -> Array:
    """For `(rows, N)`: decibels, or magnitudes, which unlike a response's tail stay above zero and do not only fall."""
    return looks_like_decibels(rows) | ((rows[:, 1:] > 0).all(-1) & looks_like_levels(rows) & ~_decays(rows))


def are_frequencies(axis: Array, rows: Array) -> bool:
    """Whether an unnamed axis `(N,)` is in Hz, because the `(rows, N)` along it cannot be taps."""
    not_taps = rows.imag.any() or looks_like_decibels(rows.real).any() or (rows.real[:, 1:] > 0).all()
    return bool(not_taps and (is_logarithmic(axis) or is_linear_frequency(axis, np.abs(rows))))


def _decays(rows: Array) -> Array:
    return np.diff(np.abs(rows), axis=-1).max(-1) <= 0


def kind_of(name: str) -> str | None:
    """What a heading or a variable's name says it holds: level, phase, real, imaginary or other."""
    if names_decibels(name):
        return "level"
    spelled = words(name.replace("°", " deg")).split()
    kinds = (kind for kind, pattern in _KINDS.items() if any(re.fullmatch(pattern, word) for word in spelled))
    return next(kinds, None)


def read_columns(contents: Contents, rows: Array, names: Sequence[str] | None, form: str | None) -> None:
    """Make `contents` the frequency response in `(rows, F)`. One row holds the frequencies, unless they are known."""
    names = list(names or [""] * len(rows))
    if contents.frequencies is None:
        named = [row for row, name in enumerate(names) if names_frequency(name)]
        sorted_rows = np.flatnonzero((rises(rows) | rises(-rows)) & (rows.min(-1) >= 0))
        if not named and not len(sorted_rows):
            raise InputError("it holds a frequency response, but no frequencies in order; put them in the first column")
        axis = (named or sorted_rows)[0]
        contents.frequencies = in_hertz(rows[axis], names[axis], contents.notes)
        if any(not np.array_equal(rows[row], rows[axis]) for row in named):
            raise InputError("its frequency responses have differing frequencies; save each in a file of its own")
        kept = [row for row in range(len(rows)) if not np.array_equal(rows[row], rows[axis])]
        kept = [row for row in kept if kind_of(names[row]) != "other" and (np.diff(rows[row]) != 1).any()]
        rows = rows[kept]
        names = [names[row] for row in kept]
    # Here a real part counts as a level and an imaginary part as a phase. Without names, the two alternate.
    kinds = [kind_of(name) for name in names]
    phase_rows = [row for row, kind in enumerate(kinds) if kind in ("phase", "imaginary")]
    if not phase_rows and "level" not in kinds[1::2]:
        phase_rows = [
            row for row in range(1, len(rows), 2) if form or row == 1 or _looks_like_phase(*rows[[row, row - 1]])
        ]
    level_rows = [row for row in range(len(rows)) if row not in phase_rows]
    if not phase_rows or not level_rows:
        raise InputError(NO_PHASE)
    if phase_rows == [1] and len(level_rows) > 1:
        contents.notes.append("only its first level has a phase, so the columns after that were left out")
        level_rows = [0]
    if len(level_rows) != len(phase_rows):
        raise InputError("its frequency responses need two columns each, a level and a phase; keep only those")
    pairs = [
        polar(rows[level], rows[phase], names[level], names[phase], form, contents.notes)
        for level, phase in zip(level_rows, phase_rows, strict=True)
    ]
    contents.data, contents.phases = (np.array(parts) for parts in zip(*pairs, strict=True))
    labels = tuple(" ".join(names[row].split()) for row in level_rows)
    contents.channel_names = labels if len(set(labels)) == len(labels) > 1 else None
    contents.taps_axis = -1
    contents.headings = None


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
    level: Array, phase: Array, level_name: str, phase_name: str, form: str | None, notes: list[str]
) -> tuple[Array, Array]:
    """Linear magnitudes and radians, from two arrays in the given form or in the one that names and values show."""
    if form == "real_imaginary" or (form is None and kind_of(phase_name) == "imaginary"):
        return np.hypot(level, phase), np.arctan2(phase, level)  # the two are the real and the imaginary part
    is_stated = form is not None or (_named_level(level_name) and _named_angle(phase_name))
    form = form or _guess_form(level, phase, level_name, phase_name)
    in_words = form.replace("db", "decibels").replace("linear", "a linear level").replace("_", " and ")
    if not is_stated:
        notes.append(f"its frequency response was taken as {in_words}; form sets another")
    in_decibels = form.startswith("db")
    if (level.max() > 400) if in_decibels else (level.min() < 0):
        span = f"from {level.min():g} to {level.max():g}"
        raise InputError(f"its frequency response runs {span}, which is not {in_words}; {_ASK}")
    return 10 ** (level / 20) if in_decibels else level, np.radians(phase) if form.endswith("degrees") else phase


def _named_level(name: str) -> str | None:
    spelled = words(name).split()
    if names_decibels(name) or any(word.startswith("db") or word == "spl" for word in spelled) or "d b" in words(name):
        return "db"
    return "linear" if {"lin", "linear", "abs", "pa", "mpa", "v", "mv", "volt", "volts"} & set(spelled) else None


def _named_angle(name: str) -> str | None:
    if "°" in name or re.search(r"\b(?:deg|grad)", words(name)):
        return "degrees"
    return "radians" if re.search(r"\brad", words(name)) else None


def _guess_form(level: Array, phase: Array, level_name: str, phase_name: str) -> str:
    """One of `FORMS`. The names decide where they have a unit, and otherwise the values."""
    if kind_of(phase_name) != "phase" and not _looks_like_phase(phase, level):
        raise InputError(f"its frequency response has no phase, or nothing that looks like one; export one, or {_ASK}")
    scale = _named_level(level_name)
    if scale is None and (level.min() < 0 or np.median(level) > 30):
        scale = "db"
    elif scale is None and level.min() < 1:
        scale = "linear"
    unit = _named_angle(phase_name)
    largest = np.abs(phase).max()
    if unit is None and largest > 2.001 * np.pi and np.abs(np.diff(phase, axis=np.argmax(phase.shape))).max() > np.pi:
        unit = "degrees"
    elif unit is None and largest < 60:  # an acoustic path turns by far more than 60 degrees
        unit = "radians"
    if scale is None or unit is None:
        raise InputError(f"its frequency response does not show the unit of its {'level' if unit else 'phase'}; {_ASK}")
    return f"{scale}_{unit}"


def _looks_like_phase(values: Array, level: Array) -> bool:
    """It wraps, or it runs on to its extreme and is not just another level."""
    largest = np.abs(values).max()
    jump = np.abs(np.diff(values)).max()
    if any(max(largest, np.ptp(values)) <= 1.001 * turn and jump > 0.75 * turn for turn in (2 * np.pi, 360)):
        return True
    alike = np.std(values - level) < 0.5 * np.std(level)
    return bool(max(abs(values[0]), abs(values[-1])) > max(0.9 * largest, np.pi / 2) and not alike)
