"""Numbers, rates and times as people and programs write them."""

import re

import numpy as np

from ...support.inputs import Array
from ..contents import MAX_SAMPLE_RATE, MIN_STATED_RATE
from .vocabulary import TIME_UNIT, seconds_per

DECIMAL = r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?"
NUMBER = re.compile(rf"{DECIMAL}|[+-]?(?:nan|inf(?:inity)?)", re.IGNORECASE)
GROUPED_NUMBER = re.compile(r"[+-]?[1-9][0-9]{0,2}([ ,.'\u2019])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]*)?")

_GROUPED = re.compile(r"([0-9]{1,3}(?:([ ,.'\u2019_])[0-9]{3})(?:\2[0-9]{3})*)(?![0-9eE])(?:[.,]([0-9]+))?")
_PREFIX = re.compile(r"[\s\"(\[,;]*(?:(k|kilo)|(m|mega)(?=hz|hertz|s/|sa|sps))(?:hz|hertz|s|sa|sps|samples)?\b")
_WITH_UNIT = re.compile(rf"({DECIMAL}) ?({TIME_UNIT})", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:(-?\d+) days?,? \+?|[\d./-]{8,10}[ T])?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)(?:Z|[+-]\d\d:?\d\d)?"
)


def number(cell: str) -> float:
    return float(cell.replace(",", ".").replace("D", "e").replace("d", "e"))


def hertz(text: str, unit: str = "") -> float | None:
    """The rate that `text` starts with: `48k`, `44k1`, `44,1 kHz`, `4.8e4`, `48 000`, `48.000` or `48000.000`."""
    text = re.sub(r"^(\d+)k(\d+)", r"\1.\2k", text.casefold())
    text = re.sub(r"(?<=\d) ?[x*\u00d7·] ?10(?:\^|\*\*)\+?(?=\d)", "e", text)
    readings = []
    plain = re.match(DECIMAL, text)
    grouped = _GROUPED.match(text)
    if plain and (not grouped or plain.end() >= grouped.end()):
        readings.append((number(plain[0]), plain.end()))
    if grouped:
        digits, mark, decimals = grouped.groups()
        readings.append((float(f"{digits.replace(mark, '')}.{decimals or 0}"), grouped.end()))
    rates = [round(value * (_multiple(text[end:]) or _multiple(unit) or 1), 6) for value, end in readings]
    # A mark before three digits is a decimal or a thousands mark, and only one of the two gives a sample rate.
    return next((rate for rate in rates if MIN_STATED_RATE <= rate <= MAX_SAMPLE_RATE), rates[0] if rates else None)


def _multiple(unit: str) -> float | None:
    """1e3 if the unit starts with kilo, and 1e6 for mega."""
    match = _PREFIX.match(unit)
    return None if match is None else 1e3 if match[1] else 1e6


def seconds(cell: str) -> float | None:
    """Of a cell such as `20.8 us`, `0 days 00:00:00.000125` or a timestamp."""
    if match := _WITH_UNIT.fullmatch(cell):
        return float(f"{number(match[1]) * (seconds_per(match[2]) or 1):.15g}")
    if match := _CLOCK.fullmatch(cell):
        days, hours, minutes, rest = (number(part or "0") for part in match.groups())
        return round(((days * 24 + hours) * 60 + minutes) * 60 + rest, 9)
    return None


def last_digit(values: Array) -> float:
    """The worth of the last digit of the largest value, if all were printed with equally many decimals or figures."""
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return 0.0
    decades = 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-200)))
    for figures in range(10):
        digits = sizes / decades * 10.0**figures
        if np.abs(digits - np.round(digits)).max() < 1e-4:
            return float(decades.max() / 10.0**figures)
    return 0.0
