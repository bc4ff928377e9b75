"""CSV and other tables of numbers in text."""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..inputs import Array
from .contents import Contents
from .decoding import read_text

Row = tuple[int, list[str]]  # line number and cells

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_RATE = re.compile(
    r"\b(?:fs|sampl(?:e|ing)[ _]?(?:rate|frequency))\s*(?:[(\[](k?hz)[)\]])?[\s\"=:,;]+(\d+(?:[.,]\d+)?)\s*(khz)?",
    re.IGNORECASE,
)
_AXIS_NAME = re.compile(r"(|t|n|time|zeit|samples?|taps?|index|lag|seconds)([ _]*[(\[_ ]\W*(\w+)\W*)?", re.IGNORECASE)
_FREQUENCY_NAME = re.compile(r"freq|f?\W*k?hz\b", re.IGNORECASE)
_TIME_UNITS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "\u03bcs": 1e-6}
_RAMP_ROWS = 16
_FRACTION = re.compile(r"[+-]?\d*[.,]\d")
_COMMENT = re.compile(r'[ "]*(%|//|#(?!N/A|NV\b|[A-Z/0]+[!?]))')  # but not a spreadsheet's #N/A or #DIV/0!


def read_table(path: Path) -> Contents:
    text = unicodedata.normalize("NFKC", read_text(path)).replace("\u2212", "-")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    table = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    table = [(number, line) for number, line in table if not _RATE.search(line)]
    delimiter = _delimiter([line for _, line in table])
    rows = [(number, _split(line, delimiter)) for number, line in table]
    first = _first_data_row(rows)
    # The row just above the numbers may name the columns, also as a comment, which is how NumPy writes it.
    above = [line for number, line in lines if number < rows[first][0]]
    header = _split(above[-1].lstrip("#%/ "), delimiter) if above else []
    contents = _with_header(_drop_row_labels(rows[first:]), header)
    if match := _RATE.search("\n".join(above)):
        kilo = "khz" in ((match[1] or "").lower(), (match[3] or "").lower())
        value = re.sub(r"[.,](?=\d{3}$)", "", match[2]) if not kilo else match[2]
        contents.sample_rate = round(_number(value) * (1000 if kilo else 1), 6)
    return contents


def _delimiter(lines: list[str]) -> str | None:
    """The mark between cells, judged by the last lines, which hold numbers. `None` stands for spaces."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip(" "))):
        return declared[1]
    sample = [line.strip(" ") for line in lines if _NUMBER.match(line.strip(' \t,;|"')[-1:] or "x")]
    sample = sample or lines
    unquoted = [re.sub(r'"[^"]*"', "0.0", line) for line in sample[len(sample) // 2 :] + sample[:1] * (len(sample) < 3)]
    for mark in ";\t|":
        if any(mark in line for line in unquoted):
            return mark
    # One column, or spaces, with decimal commas: never a point, and never two commas in one word.
    words = [word for line in unquoted for word in line.split()]
    if all(_NUMBER.fullmatch(word) and "." not in word and word.strip(",") == word for word in words):
        return "," if _commas_separate(lines) else None
    return "," if any("," in line for line in unquoted) else None


def _commas_separate(lines: list[str]) -> bool:
    """Whether lines such as `12,34` are two integers and not one decimal."""
    numeric = [line.strip() for line in lines if _NUMBER.fullmatch(line.split()[0])]
    if not numeric or not all(re.fullmatch(r"(0|-?[1-9]\d*),(0|[1-9]\d*)", line) for line in numeric):
        return False
    if not (headers := [line for line in lines if any(letter.isalpha() for letter in line)]):
        raise InputError(f"{numeric[0]!r} could be one decimal or two integers; add a row that names the columns")
    return headers[-1].count(",") == 1


def _split(line: str, delimiter: str | None) -> list[str]:
    line = line.strip().replace("\t", " ") if delimiter is None else line
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _first_data_row(rows: list[Row]) -> int:
    """Index of the first row of numbers, past any title and header."""
    last = rows[-1][1] if rows else []
    words = sum(bool(cell) and not _NUMBER.fullmatch(cell) for cell in last)  # a label or a remark on every row
    fractions = any(_FRACTION.search(cell) for _, cells in rows[-50:] for cell in cells)
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        numbers = [cell for cell in filled if _NUMBER.fullmatch(cell)]
        counting = any(numbers == [str(first + step) for step in range(len(numbers))] for first in (0, 1))
        headed = index > 0 and len(rows[index - 1][1]) == len(cells)
        if counting and len(numbers) > 1 and fractions and not headed:
            continue  # columns that are named 0, 1, 2, ..., as pandas does
        # A row that is shaped like the data and holds a decimal is data with a mistake in it, not a title.
        mistyped = len(cells) == len(last) and any(_FRACTION.match(cell) for cell in cells)
        if mistyped or (numbers and 2 * len(numbers) > len(filled) - words):
            return index
    raise InputError("it holds no rows of numbers")


def _drop_row_labels(rows: list[Row]) -> tuple[Array, tuple[str, ...] | None, int | None]:
    """The numbers, the rows' names if each row starts with one, and the taps' axis if ragged ends reveal it."""
    if len(rows) > 1 and all(
        len(cells) > 1 and cells[-1][:1].isalpha() and not _NUMBER.fullmatch(cells[-1]) for _, cells in rows
    ):
        raise InputError(f"its last column holds text, such as {rows[0][1][-1][:40]!r}; keep only the responses")
    labelled = all(len(cells) > 1 and cells[0] and not _NUMBER.fullmatch(cells[0]) for _, cells in rows)
    names = tuple(cells[0] for _, cells in rows) if labelled else None
    values = np.zeros((len(rows), max(len(cells) for _, cells in rows) - labelled))
    present = np.zeros(values.shape, dtype=bool)
    for index, (number, cells) in enumerate(rows):
        for column, cell in enumerate(cells[labelled:]):
            if cell and not _NUMBER.fullmatch(cell):
                raise InputError(f"line {number}, column {column + 1 + labelled}: {cell[:40]!r} is not a number")
            values[index, column], present[index, column] = _number(cell or "0"), bool(cell)
    used = present.any(0)
    values, present = values[:, used], present[:, used]
    # Responses may end early, but a hole within one is a lost value.
    along = 1 if labelled or values.shape[1] > values.shape[0] else 0
    if (holes := np.argwhere(np.diff(present.astype(int), axis=along) > 0)).size:
        raise InputError(f"line {rows[holes[0][0]][0]}, column {np.flatnonzero(used)[holes[0][1]] + 1} is empty")
    return values, names, -1 if labelled else None


def _with_header(table: tuple[Array, tuple[str, ...] | None, int | None], header: list[str]) -> Contents:
    values, names, taps_axis = table
    if taps_axis is not None:
        return Contents(values, taps_axis=taps_axis, channel_names=names)
    columns = values.shape[1]
    header = header if len(header) == columns else [cell for cell in header if cell]
    rate, steps = None, np.diff(values[:, 0])
    if len(header) != columns:
        # No response is a long straight ramp, so an unnamed one is a column of times or indices.
        ramp = columns > 1 and len(steps) >= _RAMP_ROWS and 0 < steps.max() <= 2 * steps.min()
        return Contents(values[:, 1:], taps_axis=0) if ramp else Contents(values)
    if _FREQUENCY_NAME.match(header[0]):
        raise InputError(f"its first column is {header[0]!r}: it holds a frequency response, not impulse responses")
    axis = _AXIS_NAME.fullmatch(header[0])
    if columns > 1 and axis and len(steps) and steps.min() >= 0 and steps.max() > 0:  # a column of times or indices
        unit = _TIME_UNITS.get((axis[3] or "").casefold())
        rate = None if unit is None else _rate_from_times(values[:, 0] * unit)
        values, header = values[:, 1:], header[1:]
    # Names above columns mean that time runs down, unless there are more names than rows, such as "tap 1, tap 2".
    if values.shape[1] > values.shape[0]:
        return Contents(values, rate)
    return Contents(values, rate, taps_axis=0, channel_names=tuple(header))


def _rate_from_times(times: Array) -> float | None:
    """The whole number of Hz that the times give, unless they were rounded too coarsely to tell."""
    rate = (len(times) - 1) / (times[-1] - times[0])
    scatter = np.abs(times - times[0] - np.arange(len(times)) / rate).max()
    return float(round(rate)) if rate * scatter / (times[-1] - times[0]) < 0.25 else None


def _number(cell: str) -> float:
    return float(cell.replace(",", ".").replace("D", "e").replace("d", "e"))
