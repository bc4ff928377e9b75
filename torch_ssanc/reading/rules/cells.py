"""From lines of text to cells, and from those to numbers and headings, whatever units and marks a spreadsheet adds."""

import csv
import re
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...support.inputs import Array
from .numerals import DECIMAL, GROUPED_NUMBER, NUMBER, number, seconds
from .vocabulary import TIME_UNIT, is_unit, names_time, words

_FRACTION = re.compile(r"[+-]?\d*[.,]\d")
# Where spaces separate cells, these do not: `time (s)`, `time / s`, `0.5 ms`.
_BEFORE_UNIT = re.compile(
    rf"(?<=\w) +(?=[(\[])|(?<=\w) */ *(?=\w)|(?<!\S){DECIMAL} (?=(?:{TIME_UNIT}|k?Hz|dB|deg|rad)\b)"
)
_WITH_UNIT = re.compile(r"([\d+.,' eE-]*\d) ?(k?Hz|dB|°|deg|rad)", re.IGNORECASE)
_FEWEST_IN_A_RUN = 8


class Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]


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
    parts = [part for line in unquoted for part in line.split()]
    if all(NUMBER.fullmatch(part) and "." not in part and part.strip(",") == part for part in parts):
        return "," if _commas_separate(lines) else None
    if len(parts) >= 2 * len(unquoted) and all("," not in part or GROUPED_NUMBER.fullmatch(part) for part in parts):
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


def take_off_units(rows: list[Row]) -> dict[int, str]:
    """Rewrite cells such as `1.2 kHz` or `-3 dB` as plain numbers, and return those columns' units."""
    units = {column: match[2] for column, cell in _last_cells(rows) if (match := _WITH_UNIT.fullmatch(cell))}
    for column in units:
        for _, cells in rows:
            if column < len(cells) and (match := _WITH_UNIT.fullmatch(cells[column])):
                cells[column] = match[1] + ("e3" if match[2].casefold() == "khz" else "")
    return {column: "Hz" if unit.casefold() == "khz" else unit for column, unit in units.items()}


def times_to_seconds(rows: list[Row]) -> list[int]:
    """Rewrite columns of cells such as `20 us` or `00:00:00.5` as plain seconds, and return their indices."""
    columns = [column for column, cell in _last_cells(rows) if seconds(cell) is not None]
    for column in columns:
        for _, cells in rows:
            if column < len(cells) and (time := seconds(cells[column])) is not None:
                cells[column] = repr(time)
    return columns


def _last_cells(rows: list[Row]) -> list[tuple[int, str]]:
    """The last row's columns and cells; empty if time runs along the rows, where a cell with a unit is a label."""
    return list(enumerate(rows[-1].cells)) if rows and len(rows) > len(rows[-1].cells) else []


def ungroup_digits(rows: list[Row]) -> None:
    """`1,000` is a thousand only if other cells show that the decimal mark is the point, and likewise `1.000`."""
    grouped = []
    decimal_marks: dict[int, set[str]] = defaultdict(set)  # by column, since a pasted one may have its own
    for _, cells in rows:
        for column, cell in enumerate(cells):
            if match := GROUPED_NUMBER.fullmatch(cell):
                grouped.append((cells, column, match[1]))
                decimal_marks[column] |= set(match[2] or "")
            elif len(decimal_marks[column]) < 2 and re.fullmatch(DECIMAL, cell):
                decimal_marks[column] |= {".", ","} & set(cell)
    for cells, column, mark in grouped:
        marks = decimal_marks[column] or set().union(*decimal_marks.values())
        if not NUMBER.fullmatch(cells[column]) or (marks and mark not in marks):
            cells[column] = cells[column].replace(mark, "")


def drop_last_text(rows: list[Row], notes: list[str]) -> bool:
    """Whether a last column holds only text. It is dropped; or moved to the front, if it names responses in rows."""
    width = max(len(cells) for _, cells in rows)
    full = [cells for _, cells in rows if len(cells) == width]
    texts = [cells[-1] for cells in full]
    if width < 2 or len(rows) < 2 or any(re.match(r"[+-]?[.,]?\d|#", text) or NUMBER.fullmatch(text) for text in texts):
        return False
    if len(rows) < width:
        if len(full) < len(rows) or not NUMBER.fullmatch(full[0][0]):
            return False
        for cells in full:
            cells.insert(0, cells.pop())
        return True
    counts = Counter(texts)
    in_equal_runs = 1 < len(counts) <= len(rows) // _FEWEST_IN_A_RUN and len(set(counts.values())) == 1
    if len(full) == len(rows) and in_equal_runs:
        raise InputError(
            f"its last column holds text, such as {texts[0][:40]!r}, that names several responses; give each a column"
        )
    notes.append(f"its last column holds text, such as {texts[0][:40]!r}, and was left out")
    for cells in full:
        cells.pop()
    return True


def first_data_row(rows: list[Row]) -> int:
    """Index of the first row of numbers, past any title and header."""
    last = rows[-1].cells if rows else []
    text_cells = sum(bool(cell) and not NUMBER.fullmatch(cell) for cell in last)  # a label or a remark on every row
    fractions = any(_FRACTION.search(cell) for _, cells in rows[-50:] for cell in cells)
    for index, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        numbers = [cell for cell in filled if NUMBER.fullmatch(cell)]
        counting = any(numbers == [str(first + step) for step in range(len(numbers))] for first in (0, 1))
        headed = index > 0 and len(rows[index - 1].cells) == len(cells)
        if counting and len(numbers) > 1 and fractions and not headed and not _starts_axis(rows[index:]):
            continue  # columns that are named 0, 1, 2, ..., as pandas does
        # A row that is shaped like the data and holds a decimal is data with a mistake in it, not a title.
        mistyped = len(cells) == len(last) and any(_FRACTION.match(cell) for cell in cells)
        if mistyped or (numbers and 2 * len(numbers) > len(filled) - text_cells):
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
    named = rows[1:] if len(rows) > 1 and not rows[0].cells[0] else rows  # a row of times may lack a label
    labelled = all(len(cells) > 1 and cells[0] and not NUMBER.fullmatch(cells[0]) for _, cells in named)
    if len(named) < len(rows) < len(rows[0].cells) and not labelled:  # and pandas numbers the rows under it
        labelled = [cells[0] for _, cells in named] == [str(index) for index in range(len(named))]
    names = tuple(cells[0] for _, cells in rows) if labelled else None
    skipped = 1 if labelled else 0
    values = np.zeros((len(rows), max(len(cells) for _, cells in rows) - skipped))
    present = np.zeros(values.shape, dtype=bool)
    for index, (line, cells) in enumerate(rows):
        for column, cell in enumerate(cells[skipped:]):
            cell = "nan" if set(cell) == {"*"} else cell  # a meter's mark for no value
            if cell and not NUMBER.fullmatch(cell):
                raise InputError(f"line {line}, column {column + 1 + skipped}: {cell[:40]!r} is not a number")
            values[index, column] = number(cell or "0")
            present[index, column] = bool(cell)
    used = np.flatnonzero(present.any(0))
    values = values[:, used]
    present = present[:, used]
    # Responses may end early, but a hole within one is a lost value.
    along = 1 if labelled or values.shape[1] > values.shape[0] else 0
    if (holes := np.argwhere(np.diff(present.astype(int), axis=along) > 0)).size:
        row, column = holes[0]
        raise InputError(f"line {rows[row].line}, column {used[column] + 1 + skipped} is empty")
    if not present.all():
        notes.append(f"some of its {'rows' if along else 'columns'} end early, and were padded with zeros")
    return values, (used + skipped).tolist(), names


def column_headings(above: list[list[str]], used: list[int], width: int) -> list[list[str]]:
    """The rows just above the numbers that have a cell for each of the `used` columns, top to bottom.

    `width` counts the cells in a line of numbers, empty ones too.
    """
    aligned: list[list[str]] = []
    for cells in above[::-1]:
        filled = [cell for cell in cells if cell]
        if len(filled) == len(used):
            aligned.insert(0, filled)
        elif len(cells) > used[-1] and not any(cells[max(width, used[-1] + 1) :]):
            aligned.insert(0, [cells[column] for column in used])
        else:
            break
    # One column cannot tell a title from a name, and a title fills only the first of many.
    return aligned[-1:] if len(used) == 1 else [row for row in aligned if any(row[1:])]


def channel_names(headings: list[list[str]]) -> tuple[str, ...] | None:
    """The lowest row that tells the columns apart. A name above a column of times belongs to the next one."""
    timed = [names_time("\n".join(column)) or "x" in map(words, column) for column in zip(*headings, strict=True)]
    rows = [row for row in headings if not all(is_unit(cell) for cell in row if cell)] or headings[:1]
    for row in rows[::-1] if len(headings) > 1 else ():
        names = [cell or (row[index - 1] if index and timed[index - 1] else "") for index, cell in enumerate(row)]
        own = [name for name, is_time in zip(names, timed, strict=True) if not is_time]
        if len(set(own)) == len(own) and (len(rows) == 1 or "y" not in map(words, own)):
            return tuple(names)
    return tuple(rows[-1]) if rows else None
