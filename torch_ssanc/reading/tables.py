"""CSV and other tables of numbers in text."""

import csv
import re
from pathlib import Path

import numpy as np

from .._inputs import Array
from ..errors import InputError
from .contents import Contents
from .decoding import read_text

Row = tuple[int, list[str]]  # line number and cells

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_RATE = re.compile(
    r"\b(?:fs|sampl(?:e|ing)[ _]?(?:rate|frequency))\s*(?:[(\[](k?hz)[)\]])?[\s\"=:,;]+(\d+(?:[.,]\d+)?)\s*(khz)?",
    re.IGNORECASE,
)
_AXIS_NAME = re.compile(r"(|t|n|time|zeit|samples?|taps?|index|lag|seconds)([ _]*[(\[_ ]\W*(\w+)\W*)?", re.IGNORECASE)
_TIME_UNITS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6}
_COMMENT = ("#", "%", "//")


def read_table(path: Path) -> Contents:
    text = read_text(path).replace("\u2212", "-").replace("\xa0", " ")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    table = [(number, line) for number, line in lines if not line.lstrip(' "').startswith(_COMMENT)]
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
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in sample[len(sample) // 2 :] + sample[:1] * (len(sample) < 3)]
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

    def numeric(cells: list[str]) -> list[bool]:
        return [bool(_NUMBER.fullmatch(cell)) for cell in cells if cell]

    labelled = bool(rows) and numeric(rows[-1][1])[:1] == [False] and len(rows[-1][1]) > 1
    for index, (_, cells) in enumerate(rows):
        marks = numeric(cells[1:] if labelled else cells)
        # A row that is mostly numbers, or starts like one, is data with a mistake in it and must not be skipped.
        mistyped = all(re.fullmatch(r"[+-]?\d*[.,]\d\S*", cell) for cell in cells)
        if marks and (2 * sum(marks) > len(marks) or (marks[0] and not labelled and "." in cells[0]) or mistyped):
            # pandas heads unnamed columns 0, 1, 2, ...
            counted = [cell for cell in cells if cell] == [str(column) for column in range(len(marks))]
            fractions = any(not cell.lstrip("+-").isdigit() for _, below in rows[index + 1 :][:50] for cell in below)
            return index + (counted and len(marks) > 1 and fractions)
    raise InputError("it holds no rows of numbers")


def _drop_row_labels(rows: list[Row]) -> tuple[Array, tuple[str, ...] | None, int | None]:
    """The numbers, the rows' names if each row starts with one, and the taps' axis if ragged ends reveal it."""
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
    if len(header) != columns:
        return Contents(values)
    rate, steps = None, np.diff(values[:, 0])
    axis = _AXIS_NAME.fullmatch(header[0])
    if columns > 1 and axis and len(steps) and steps.min() >= 0 and steps.max() > 0:  # a column of times or indices
        unit = _TIME_UNITS.get((axis[3] or "").casefold().replace("μ", "µ"))
        rate = None if unit is None else _rate_from_times(values[:, 0] * unit)
        values, header = values[:, 1:], header[1:]
    # Names above columns mean that time runs down, unless there are more names than rows, such as "tap 1, tap 2".
    if values.shape[1] > values.shape[0] or all(_NUMBER.fullmatch(name) for name in header):
        return Contents(values, rate)
    return Contents(values, rate, taps_axis=0, channel_names=tuple(header))


def _rate_from_times(times: Array) -> float | None:
    """The whole number of Hz that the times give, unless they were rounded too coarsely to tell."""
    rate = (len(times) - 1) / (times[-1] - times[0])
    scatter = np.abs(times - times[0] - np.arange(len(times)) / rate).max()
    return float(round(rate)) if rate * scatter / (times[-1] - times[0]) < 0.25 else None


def _number(cell: str) -> float:
    return float(cell.replace(",", ".").replace("D", "e").replace("d", "e"))
