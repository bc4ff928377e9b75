"""From lines of text to the cells of a table, and from those to numbers."""

import csv
import re

import numpy as np

from ...errors import InputError
from ...support.inputs import Array
from .numerals import DECIMAL, GROUPED_NUMBER, NUMBER, number, seconds
from .vocabulary import TIME_UNIT

Row = tuple[int, list[str]]  # line number and cells

_FRACTION = re.compile(r"[+-]?\d*[.,]\d")
# Where spaces separate cells, these do not: `time (s)`, `time / s`, `0.5 ms`.
_BEFORE_UNIT = re.compile(
    rf"(?<=\w) +(?=[(\[])|(?<=\w) */ *(?=\w)|(?<!\S){DECIMAL} (?=(?:{TIME_UNIT}|k?Hz|dB|deg|rad)\b)"
)


def find_delimiter(lines: list[str]) -> str | None:
    """The mark between cells, judged by the last lines, which hold numbers. `None` stands for spaces."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip(" "))):
        return declared[1]
    sample = [line.strip(" ") for line in lines if NUMBER.match(line.strip(' \t,;|"')[-1:] or "x")]
    sample = sample or lines
    if len(sample) > 2:
        sample = sample[len(sample) // 2 :]
    unquoted = [re.sub(r'"[^"]*"', "0.0", line) for line in sample]
    for mark in ";\t|":
        if any(mark in line for line in unquoted):
            return mark
    # One column, or spaces, with decimal commas: never a point, and never two commas in one word.
    words = [word for line in unquoted for word in line.split()]
    if all(NUMBER.fullmatch(word) and "." not in word and word.strip(",") == word for word in words):
        return "," if _commas_separate(lines) else None
    if len(words) >= 2 * len(unquoted) and all("," not in word or GROUPED_NUMBER.fullmatch(word) for word in words):
        return None
    return "," if any("," in line for line in unquoted) else None


def _commas_separate(lines: list[str]) -> bool:
    """Whether lines such as `12,34` are two integers and not one decimal."""
    numeric = [line.strip() for line in lines if NUMBER.fullmatch(line.split()[0])]
    if not numeric or not all(re.fullmatch(r"(0|-?[1-9]\d*),(0|[1-9]\d*)", line) for line in numeric):
        return False
    if not (headers := [line for line in lines if any(letter.isalpha() for letter in line)]):
        raise InputError(f"{numeric[0]!r} could be one decimal or two integers; add a row that names the columns")
    return headers[-1].count(",") == 1


def split(line: str, delimiter: str | None, *, trim: bool = True) -> list[str]:
    """The cells of a line; with `trim`, without the empty ones at its end."""
    if delimiter is None:
        line = _BEFORE_UNIT.sub(lambda gap: gap[0].strip(), line.strip().replace("\t", " "))
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])]
    while trim and cells and not cells[-1]:
        cells.pop()
    return cells


def times_to_seconds(rows: list[Row]) -> list[int]:
    """Rewrite columns of cells such as `20 us` or `00:00:00.5` as plain seconds, and return their indices."""
    last = rows[-1][1] if rows else []
    if len(rows) <= len(last):  # time runs along the rows, and these are their labels
        return []
    columns = [column for column, cell in enumerate(last) if seconds(cell) is not None]
    for _, cells in rows:
        for column in columns:
            if column < len(cells) and (time := seconds(cells[column])) is not None:
                cells[column] = repr(time)
    return columns


def first_data_row(rows: list[Row]) -> int:
    """Index of the first row of numbers, past any title and header."""
    last = rows[-1][1] if rows else []
    words = sum(bool(cell) and not NUMBER.fullmatch(cell) for cell in last)  # a label or a remark on every row
    fractions = any(_FRACTION.search(cell) for _, cells in rows[-50:] for cell in cells)
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        numbers = [cell for cell in filled if NUMBER.fullmatch(cell)]
        counting = any(numbers == [str(first + step) for step in range(len(numbers))] for first in (0, 1))
        headed = index > 0 and len(rows[index - 1][1]) == len(cells)
        if counting and len(numbers) > 1 and fractions and not headed and not _starts_axis(rows[index:]):
            continue  # columns that are named 0, 1, 2, ..., as pandas does
        # A row that is shaped like the data and holds a decimal is data with a mistake in it, not a title.
        mistyped = len(cells) == len(last) and any(_FRACTION.match(cell) for cell in cells)
        if mistyped or (numbers and 2 * len(numbers) > len(filled) - words):
            return index
    raise InputError("it holds no rows of numbers")


def _starts_axis(rows: list[Row]) -> bool:
    """Whether the first row is the first instant of a column of times, as `0,1` is before `1,0.5` and `2,0.25`."""
    firsts = [cells[0] for _, cells in rows[:4]]
    if len(firsts) < 4 or not all(NUMBER.fullmatch(cell) for cell in firsts):
        return False
    steps = np.diff([number(cell) for cell in firsts])
    return bool(steps.min() > 0.9 * steps.max() > 0)


def to_numbers(rows: list[Row], notes: list[str]) -> tuple[Array, list[int], tuple[str, ...] | None]:
    """`(rows, columns)`, which cells of a line those columns are, and the rows' names if each starts with one."""
    named = rows[1:] if len(rows) > 1 and not rows[0][1][0] else rows  # a row of times may lack a label
    labelled = all(len(cells) > 1 and cells[0] and not NUMBER.fullmatch(cells[0]) for _, cells in named)
    if len(named) < len(rows) < len(rows[0][1]) and not labelled:  # and pandas numbers the rows under it
        labelled = [cells[0] for _, cells in named] == [str(index) for index in range(len(named))]
    names = tuple(cells[0] for _, cells in rows) if labelled else None
    values = np.zeros((len(rows), max(len(cells) for _, cells in rows) - labelled))
    present = np.zeros(values.shape, dtype=bool)
    for index, (line, cells) in enumerate(rows):
        for column, cell in enumerate(cells[labelled:]):
            if cell and not NUMBER.fullmatch(cell):
                raise InputError(f"line {line}, column {column + 1 + labelled}: {cell[:40]!r} is not a number")
            values[index, column], present[index, column] = number(cell or "0"), bool(cell)
    used = np.flatnonzero(present.any(0))
    values, present = values[:, used], present[:, used]
    # Responses may end early, but a hole within one is a lost value.
    along = 1 if labelled or values.shape[1] > values.shape[0] else 0
    if (holes := np.argwhere(np.diff(present.astype(int), axis=along) > 0)).size:
        raise InputError(f"line {rows[holes[0][0]][0]}, column {used[holes[0][1]] + 1 + labelled} is empty")
    if not present.all():
        notes.append(f"some of its {'rows' if along else 'columns'} end early, and were padded with zeros")
    return values, (used + labelled).tolist(), names
