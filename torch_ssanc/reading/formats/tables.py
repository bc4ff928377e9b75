"""CSV and other tables of numbers in text."""

import re
import unicodedata
from itertools import pairwise

import numpy as np

from ...errors import InputError
from ...support.inputs import Array
from ..contents import Contents
from ..rules import cells
from ..rules.cells import Row, split
from ..rules.numerals import DECIMAL, NUMBER, number
from ..rules.ramps import rises
from ..rules.rates import USUAL_RATES
from ..rules.statements import apply_statements, statements
from ..rules.vocabulary import AZIMUTH_NAME, RATE_NAME, named_unit, names_frequency, names_index, names_time, words
from . import labview

_COMMENT = re.compile(r'[ "]*([%*]|//|#(?!N/A|NV\b|[A-Z/0]+[!?]))')  # but not a spreadsheet's #N/A or #DIV/0!
_WORD = re.compile(r"[^\W\d_eE]")
_STARTS_WITH_NUMBER = re.compile(rf'[\s",;|]*{DECIMAL}(?![\d.,eE+-]*\s*(//|[#%]))')
_REMARKED_NUMBER = re.compile(rf"\s*{DECIMAL}\s*//")
_HEADING_ROWS = 4


def read_table(text: str) -> Contents:
    """`(rows, columns)` as they stand, with any time axis still among them."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    text = labview.as_plain_table(text)
    lines = [(index, line) for index, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    stating = _stating_lines(lines)
    table = [(index, line) for index, line in lines if index not in stating and not _COMMENT.match(line)]
    delimiter = cells.find_delimiter([line for _, line in table])
    rows = [Row(index, filled) for index, line in table if (filled := split(line, delimiter))]
    units = cells.take_off_units(rows)
    cells.ungroup_digits(rows)
    in_seconds = cells.times_to_seconds(rows)
    rows = rows[cells.first_data_row(rows) :]
    contents = Contents(np.empty(0))
    if not cells.drop_last_text(rows, contents.notes):
        _require_last_row(rows, text, delimiter)
    if _starts_with_rate(rows):
        contents.sample_rate = number(rows.pop(0).cells[0])
        contents.notes.append(f"its first number, {contents.sample_rate:g}, was taken as the sample rate")
    contents.data, used, labels = cells.to_numbers(rows, contents.notes)
    # The rows just above the numbers may name the columns, also as a comment, which is how NumPy writes them.
    above = [line for index, line in lines if index < rows[0].line and index not in stating][-_HEADING_ROWS:]
    header = [split(re.sub(r"^[#%*/ ]+(?![,;\t])", "", line), delimiter, trim=False) for line in above]
    if labels is not None:
        _name_rows(contents, labels)
    else:
        width = len(split(dict(table)[rows[0].line], delimiter, trim=False))
        _name_columns(contents, header, used, width, in_seconds)
    if units:
        contents.is_spectrum = True
        contents.taps_axis = 0
        named = contents.headings if len(contents.headings or ()) == len(used) else None
        contents.headings = tuple(units.get(column, named[index] if named else "") for index, column in enumerate(used))
    data_lines = {row.line for row in rows}
    other_lines = [line for index, line in lines if index not in data_lines]
    apply_statements(other_lines + _statements_beside(header, used), contents)
    return contents


def _stating_lines(lines: list[tuple[int, str]]) -> set[int]:
    """The numbers of lines such as `dt;0.001` or `48 // Peak index`, which hold numbers but are no data."""
    worded = [(index, line) for index, line in lines if _WORD.search(line) and not _STARTS_WITH_NUMBER.match(line)]
    first = next((index for index, line in lines if _STARTS_WITH_NUMBER.match(line)), None)
    found = set()
    for index, line in worded:
        stated = statements(line[:2000])
        # Where every row has a label, one named `t0` or `scale` with many values is a response.
        one_value_each = all(len(quantity.values) == 1 for quantity in stated.values())
        if stated and (first is not None or "rate" in stated or one_value_each):
            found.add(index)
    if any(index in found and _REMARKED_NUMBER.match(line) for index, line in worded):
        found |= {index for index, line in worded if index < (first or 0) and _REMARKED_NUMBER.match(line)}
    return found


def _statements_beside(header: list[list[str]], used: list[int]) -> list[str]:
    """Statements with the name above the value, to the right of the data, as oscilloscopes write them."""
    return [
        f"{name} = {value}"
        for names, values in pairwise(header)
        for name, value in zip(names[used[-1] + 1 :], values[used[-1] + 1 :], strict=False)
        if NUMBER.fullmatch(value)
    ]


def _require_last_row(rows: list[Row], text: str, delimiter: str | None) -> None:
    """Refuse a table with time down its columns whose last line has no line break and too few cells."""
    if len(rows) > max(2, len(rows[0].cells)) and rows[-1].line == text.count("\n") + 1:
        last = split(text.rpartition("\n")[2], delimiter, trim=False)
        if len(last) < len(rows[-2].cells):
            raise InputError(f"it is truncated: it ends in the middle of line {rows[-1].line}; export it again")


def _starts_with_rate(rows: list[Row]) -> bool:
    """MATLAB's `save -ascii` puts one variable under the other."""
    first = rows[0].cells
    if len(rows) < 2 or len(first) > 1 or not NUMBER.fullmatch(first[0]) or number(first[0]) not in USUAL_RATES:
        return False
    return all(NUMBER.fullmatch(cell) and abs(number(cell)) < 10 for row in rows[1:] for cell in row.cells)


def _name_rows(contents: Contents, labels: tuple[str, ...]) -> None:
    rows, columns = contents.data.shape
    if rows > columns and all(re.fullmatch(r"(tap|sample|[nthg]) ?\d+", words(label)) for label in labels):
        contents.taps_axis = 0
        contents.notes.append(f"its rows are labelled {labels[0]!r} and so on, so each was taken as one instant")
        return
    contents.taps_axis = -1
    contents.channel_names = contents.headings = labels
    if rows > columns:
        contents.notes.append(f"its rows have labels, so they were taken as {rows} responses of only {columns} taps")


def _name_columns(
    contents: Contents, above: list[list[str]], used: list[int], width: int, in_seconds: list[int]
) -> None:
    """Give `contents` the headings in the lines `above` the numbers, and take out columns that hold no response.

    `used` and `in_seconds` are indices among the `width` cells of a line: those with numbers, and those with times.
    """
    values = contents.data
    last = above[-1] if above else []
    rows = cells.column_headings(above, used, width)
    if not rows and last and len(last) == len(used) - 1 and (np.diff(values[:, 0]) == 1).all():
        rows = [["", *last]]  # R leaves the name of its row numbers out
    first_name = last[0] if last and rises(values[:, 0]) else ""
    first_name = rows[-1][0] if rows else first_name
    if len(used) > 1 and len(first_name) > 1 and names_frequency(first_name):
        contents.is_spectrum = True
    headings = ["\n".join(filter(None, column)) for column in zip(*rows, strict=True)] or [""] * len(used)
    headings = ["time (s)" if column in in_seconds else text for column, text in zip(used, headings, strict=True)]
    if rows and (empty := [name for column, name in enumerate(last) if name and column not in used]):
        missing = [name for name in empty if name not in rows[-1] and not names_time(name)]
        contents.notes += [f"its column {name!r} is empty and was left out" for name in missing[:1]]
    starts_with_axis = contents.is_spectrum or (names_time(headings[0]) and rises(values[:, 0]))
    if values.shape[1] > values.shape[0] and not starts_with_axis:
        _drop_row_numbers(contents, headings[0] if rows else None)  # more names than rows, such as "tap 1, tap 2"
    elif rows or in_seconds:
        names = cells.channel_names(rows) if rows else None
        kept = [index for index, text in enumerate(headings) if not _take_setting(contents, text, values[:, index])]
        contents.data = values[:, kept]
        contents.taps_axis = 0
        contents.headings = tuple(headings[index] for index in kept)
        contents.channel_names = names and tuple(names[index] for index in kept)


def _take_setting(contents: Contents, heading: str, column: Array) -> bool:
    """Whether the column only repeats the rate or the azimuth, which is then recorded."""
    value = column[0]
    constant = (column == value).all()
    if constant and (unit := named_unit(heading, RATE_NAME)) is not None and value > 0:
        contents.sample_rate = value * (1000 if unit == "khz" else 1)
    elif constant and named_unit(heading, AZIMUTH_NAME) is not None:
        contents.azimuths = np.array([value])
    else:
        return False
    return True


def _drop_row_numbers(contents: Contents, heading: str | None) -> None:
    """With a response in each row, the first column may number them or give their azimuths."""
    first = contents.data[:, 0]
    rest = contents.data[:, 1:]
    counts = first[0] in (0, 1) and (np.diff(first) == 1).all()
    if heading is not None and named_unit(heading, AZIMUTH_NAME) is not None:
        contents.data = rest
        contents.azimuths = first
    elif counts and heading is not None and names_index(heading):
        contents.data = rest
    elif counts and len(first) > 2 and (rest % 1).any():
        contents.data = rest
        contents.notes.append("its first column counts the rows, so it was left out")
