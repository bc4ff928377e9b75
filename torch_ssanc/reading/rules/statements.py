"""What the lines around a table state: rate, interval, start time, scale, length and direction."""

import re
from collections.abc import Iterable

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
_LABEL = rf"(?:\s*[(\[]\s*([^)\]]*?)\s*[)\]]|(?:[ _/]+|\sin\s)({_UNIT})\b)?"
# A short name in running text means something else: `dB FS 3`, `error rate 5`, `preamp scale 2`.
_AT_START = r"(?:^[\W_]*|[,;|\t]\s*\"?|(?<=\d)\s+|(?<=hz)\s+)"
_BEFORE = dict.fromkeys(_NAMES, _AT_START) | {"rate": rf"(?:{_AT_START}|(?<!db )\b(?!rate|sr))"}
_NAME_FIRST = {
    kind: re.compile(rf"{_BEFORE[kind]}(?:{names}){_LABEL}((?:[\s\"'=:,;|]|\b(?:is|of)\b)+)(?=[+-]?[.,]?\d)")
    for kind, names in _NAMES.items()
}
_VALUE_FIRST = {
    kind: re.compile(rf"^\s*({DECIMAL})\s*(?://|[#%])\s*(?:{names})\b{_LABEL}") for kind, names in _NAMES.items()
}
_RATE_IN_PROSE = re.compile(r"(\d[\d.,]* ?k?hz) sampl(?:ing|e rate)|sampled (?:at|with) (\d.*)")
_VALUE = re.compile(rf"({DECIMAL})(?![\d.]*[:/-]\d|[\d.]*\.\d)(?:[\s\"(\[]*({_UNIT})\b)?")  # not a date or a clock


def statements(line: str) -> dict[str, list[tuple[float, str]]]:
    """The values and units that one line states, by kind: one value, or one for each channel."""
    line, found = folded(line), {}
    for kind in _NAMES:
        if match := _VALUE_FIRST[kind].match(line):
            cells, unit = [match[1]], match[2] or match[3] or ""
        elif (match := _NAME_FIRST[kind].search(line)) and (kind == "rate" or not _names_columns(match)):
            cells, unit = _cells(line[match.end() :], match[3]), match[1] or match[2] or ""
        elif kind == "rate" and (match := _RATE_IN_PROSE.search(line)):
            cells, unit = [match[1] or match[2]], ""
        else:
            continue
        if len(cells) > 1 and re.fullmatch(_UNIT, cells[1]):
            cells, unit = cells[:1], cells[1]
        values = []
        for cell in cells:
            if kind == "rate" and (rate := hertz(cell, unit)) is not None:
                values.append((rate, "hz"))
            elif kind == "interval" and (value := re.match(r"1 ?/ ?([1-9]\d{3,6})\b", cell)):
                values.append((1 / int(value[1]), "s"))
            elif kind != "rate" and (value := _VALUE.match(cell)):
                values.append((number(value[1]), value[2] or unit))
            else:
                break
        if values:
            found[kind] = values
    return found


def _names_columns(match: re.Match[str]) -> bool:
    """Whether the line is a header such as `az=0,az=30` or `dt 770,dt 990`, not a statement."""
    line = match.string
    among_cells = match[3].strip(" ") == "" and re.search(r"[;|\t]\W*[a-z]|,\W*[a-z]", line.lstrip("#%* ")) is not None
    return among_cells or len(match.re.findall(line)) > 1


def _cells(rest: str, separator: str) -> list[str]:
    """A name in a cell of its own may be followed by a value for each channel."""
    mark = next((mark for mark in "\t;|," if mark in separator), None)
    if mark is None or (mark == "," and separator.endswith('"')):
        return [rest]
    return [cell.strip(' "') for cell in rest.split(mark) if cell.strip(' "')]


def apply_statements(lines: Iterable[str], contents: Contents) -> None:
    """Record in `contents` what the lines that are not data state."""
    stated: dict[str, list[tuple[float, str]]] = {}
    lines = list(lines)
    for line in lines:
        for kind, values in statements(line).items():
            if kind == "rate" and abs(stated.get(kind, values)[0][0] - values[0][0]) > 1:
                contents.notes.append(f"it also states {values[0][0]:g} Hz; the first rate that it states was taken")
            stated.setdefault(kind, values)
    text = folded("\n".join(lines))
    if re.search(r"values on db scale|^\W*x_dimension\W+frequency|^\W*y_unit_label\W+db", text, re.MULTILINE):
        contents.is_spectrum = True
    if re.search(r"\bir is (?:the )?min(?:imum)? phase", text):
        contents.notes.append("it is a minimum-phase version, which lacks the path's delay")
    if "rate" in stated:
        contents.sample_rate = _numbers(stated["rate"])
    if "interval" in stated:
        _interval(_in_seconds(stated["interval"]), contents)
    for kind, sign in (("lead", -1), ("start", 1)):
        if kind in stated and stated[kind][0][1] == "samples":
            contents.start_samples = sign * _numbers(stated[kind])
        elif kind in stated and (seconds_per(stated[kind][0][1]) or (kind, stated[kind][0][1]) == ("start", "")):
            contents.start = sign * _in_seconds(stated[kind])
    _scale(stated, re.search(r"\bis normali[sz]ed", text) is not None, contents)
    _length(stated, contents)
    for kind in ("azimuth", "elevation"):
        if kind in stated:
            angles = _numbers(stated[kind])
            setattr(contents, f"{kind}s", np.degrees(angles) if stated[kind][0][1] == "rad" else angles)


def _numbers(values: list[tuple[float, str]]) -> Array:
    numbers = np.array([value for value, _ in values])
    return numbers[:1] if (numbers == numbers[0]).all() else numbers


def _in_seconds(values: list[tuple[float, str]]) -> Array:
    return _numbers([(value * (seconds_per(unit) or 1), "s") for value, unit in values])


def _interval(intervals: Array, contents: Contents) -> None:
    if len(intervals) > 1:
        raise InputError("its channels have differing sample intervals; save each in a file of its own")
    if intervals[0] < 1:  # 1 is what LabVIEW writes for no timing, and more is the pause between measurements
        contents.interval = float(intervals[0])


def _scale(stated: dict[str, list[tuple[float, str]]], normalised: bool, contents: Contents) -> None:
    if "scale" in stated:
        scale = _numbers(stated["scale"])
        contents.scale = 10 ** (scale / 20) if stated["scale"][0][1] == "db" else scale
    elif normalised and "peak" in stated:
        contents.scale = abs(stated["peak"][0][0])
    elif normalised:
        contents.notes.append("it is normalised and does not state its peak before that, so its level is lost")
    if "gain" in stated and stated["gain"][0][0] != (0 if stated["gain"][0][1] == "db" else 1):
        contents.notes.append("it states a gain or a calibration, which was taken as applied already")


def _length(stated: dict[str, list[tuple[float, str]]], contents: Contents) -> None:
    present = max(contents.data.shape)
    if "length" in stated and (declared := stated["length"][0][0]) > present:
        raise InputError(f"it is truncated: {present} of {declared:g} samples are there; export it again")
    if "count" in stated and stated["count"][0][1] in ("", "samples") and stated["count"][0][0] > contents.data.size:
        contents.notes.append(
            f"it states {stated['count'][0][0]:g} samples but holds {present}, so it may be truncated"
        )
