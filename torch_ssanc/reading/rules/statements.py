"""What the lines around a table state: rate, interval, start time, scale, length and direction."""

import re
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...support.inputs import Array
from ..contents import Contents
from . import vocabulary
from .numerals import DECIMAL, hertz, number
from .vocabulary import folded, seconds_per

_NAMES = {
    "rate": vocabulary.RATE_NAME,
    "interval": vocabulary.INTERVAL_NAME,
    "start": vocabulary.START_NAME,
    "lead": r"pre[ _-]?(?:trigger|roll)",
    "scale": vocabulary.SCALE_NAME,
    "gain": r"gain|sensitivity|calibration(?: factor)?",
    "peak": r"peak value before normali[sz]ation",
    "length": r"response length",
    "count": r"(?:number of |n[ _]?|num[ _]?)?(?:samples|points|taps)|(?:record )?length",
    "azimuth": vocabulary.AZIMUTH_NAME,
    "elevation": vocabulary.ELEVATION_NAME,
}
_UNIT = rf"[km]?hz|k?sa?/s|samples|db|deg(?:rees)?|rad|{vocabulary.TIME_UNIT}"
_LABEL = rf"(?:\s*[(\[]\s*(?P<bracketed_unit>[^)\]]*?)\s*[)\]]|(?:[ _/]+|\sin\s)(?P<unit>{_UNIT})\b)?"
# A short name in running text means something else: `dB FS 3`, `error rate 5`, `preamp scale 2`.
_AT_START = r"(?:^[\W_]*|[,;|\t]\s*\"?|(?<=\d)\s+|(?<=hz)\s+)"
_BEFORE = dict.fromkeys(_NAMES, _AT_START) | {"rate": rf"(?:{_AT_START}|(?<!db )\b(?!rate|sr))"}
_SEPARATOR = r"(?P<separator>(?:[\s\"'=:,;|]|\b(?:is|of)\b)+)(?=[+-]?[.,]?\d)"
_REMARKED_VALUE = rf"^\s*(?P<value>{DECIMAL})\s*(?://|[#%])\s*"
_NAME_FIRST = {kind: re.compile(rf"{_BEFORE[kind]}(?:{names}){_LABEL}{_SEPARATOR}") for kind, names in _NAMES.items()}
_VALUE_FIRST = {kind: re.compile(rf"{_REMARKED_VALUE}(?:{names})\b{_LABEL}") for kind, names in _NAMES.items()}
_RATE_IN_PROSE = re.compile(r"(\d[\d.,]* ?k?hz) sampl(?:ing|e rate)|sampled (?:at|with) (\d.*)")
_VALUE = re.compile(rf"({DECIMAL})(?![\d.]*[:/-]\d|[\d.]*\.\d)(?:[\s\"(\[]*({_UNIT})\b)?")  # not a date or a clock


class Stated(NamedTuple):
    """What a line says of one quantity: one value, or one for each channel."""

    values: list[float]
    units: list[str]

    @property
    def unit(self) -> str:
        return self.units[0]

    def array(self, in_seconds: bool = False) -> Array:
        """The values, or just one if all are equal."""
        numbers = np.array(self.values) * ([seconds_per(unit) or 1 for unit in self.units] if in_seconds else 1)
        return numbers[:1] if (numbers == numbers[0]).all() else numbers


def statements(line: str) -> dict[str, Stated]:
    """What one line states, under the keys of `_NAMES`."""
    line = folded(line)
    found: dict[str, Stated] = {}
    for kind in _NAMES:
        if match := _VALUE_FIRST[kind].match(line):
            cells = [match["value"]]
        elif (match := _NAME_FIRST[kind].search(line)) and (kind == "rate" or not _names_columns(match)):
            cells = _cells(line[match.end() :], match["separator"])
        elif kind == "rate" and (match := _RATE_IN_PROSE.search(line)):
            cells = [match[1] or match[2]]
        else:
            continue
        unit = match.groupdict().get("bracketed_unit") or match.groupdict().get("unit") or ""
        if len(cells) > 1 and re.fullmatch(_UNIT, cells[1]):
            unit = cells[1]
            cells = cells[:1]
        for cell in cells:
            if (quantity := _quantity(kind, cell, unit)) is None:
                break
            value, own_unit = quantity
            stated = found.setdefault(kind, Stated([], []))
            stated.values.append(value)
            stated.units.append(own_unit)
    return found


def _quantity(kind: str, cell: str, unit: str) -> tuple[float, str] | None:
    """The number that a cell starts with, and its unit, which is `unit` unless the cell has its own."""
    if kind == "rate":
        return None if (rate := hertz(cell, unit)) is None else (rate, "hz")
    if kind == "interval" and (fraction := re.match(r"1 ?/ ?([1-9]\d{3,6})\b", cell)):
        return 1 / int(fraction[1]), "s"
    return (number(match[1]), match[2] or unit) if (match := _VALUE.match(cell)) else None


def _names_columns(match: re.Match[str]) -> bool:
    """Whether the line is a header such as `az=0,az=30` or `dt 770,dt 990`, not a statement."""
    has_named_cells = re.search(r"[;|\t]\W*[a-z]|,\W*[a-z]", match.string.lstrip("#%* ")) is not None
    return (has_named_cells and not match["separator"].strip(" ")) or len(match.re.findall(match.string)) > 1


def _cells(rest: str, separator: str) -> list[str]:
    """A name in a cell of its own may be followed by a value for each channel."""
    mark = next((mark for mark in "\t;|," if mark in separator), None)
    if mark is None or (mark == "," and separator.endswith('"')):
        return [rest]
    return [cell.strip(' "') for cell in rest.split(mark) if cell.strip(' "')]


def apply_statements(lines: list[str], contents: Contents) -> None:
    """Record in `contents` what the lines that are not data state. The first statement of each kind counts."""
    stated: dict[str, Stated] = {}
    for line in lines:
        for kind, new in statements(line).items():
            first = stated.setdefault(kind, new)
            if kind == "rate" and abs(first.values[0] - new.values[0]) > 1:
                contents.notes.append(f"it also states {new.values[0]:g} Hz; the first rate that it states was taken")
    text = folded("\n".join(lines))
    if re.search(r"values on db scale|^\W*x_dimension\W+frequency|^\W*y_unit_label\W+db", text, re.MULTILINE):
        contents.is_spectrum = True
    if re.search(r"\bir is (?:the )?min(?:imum)? phase", text):
        contents.notes.append("it is a minimum-phase version, which lacks the path's delay")
    if rate := stated.get("rate"):
        contents.sample_rate = rate.array()
    if interval := stated.get("interval"):
        seconds = interval.array(in_seconds=True)
        if len(seconds) > 1:
            raise InputError("its channels have differing sample intervals; save each in a file of its own")
        if seconds[0] < 1:  # 1 is what LabVIEW writes for no timing, and more is the pause between measurements
            contents.interval = float(seconds[0])
    for kind, sign in (("lead", -1), ("start", 1)):
        if (time := stated.get(kind)) and time.unit == "samples":
            contents.start_samples = sign * time.array()
        elif time and (seconds_per(time.unit) or (kind == "start" and not time.unit)):
            contents.start = sign * time.array(in_seconds=True)
    _scale(stated, re.search(r"\bis normali[sz]ed", text) is not None, contents)
    _length(stated, contents)
    for kind, field in (("azimuth", "azimuths"), ("elevation", "elevations")):
        if angles := stated.get(kind):
            setattr(contents, field, np.degrees(angles.array()) if angles.unit == "rad" else angles.array())


def _scale(stated: dict[str, Stated], normalised: bool, contents: Contents) -> None:
    if scale := stated.get("scale"):
        contents.scale = 10 ** (scale.array() / 20) if scale.unit == "db" else scale.array()
    elif normalised and "peak" in stated:
        contents.scale = abs(stated["peak"].values[0])
    elif normalised:
        contents.notes.append("it is normalised and does not state its peak before that, so its level is lost")
    if (gain := stated.get("gain")) and gain.values[0] != (0 if gain.unit == "db" else 1):
        contents.notes.append("it states a gain or a calibration, which was taken as applied already")


def _length(stated: dict[str, Stated], contents: Contents) -> None:
    present = max(contents.data.shape)
    if (length := stated.get("length")) and length.values[0] > present:
        raise InputError(f"it is truncated: {present} of {length.values[0]:g} samples are there; export it again")
    if (count := stated.get("count")) and count.unit in ("", "samples") and count.values[0] > contents.data.size:
        contents.notes.append(f"it states {count.values[0]:g} samples but holds {present}, so it may be truncated")
