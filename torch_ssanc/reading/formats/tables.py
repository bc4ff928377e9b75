"""CSV and other tables of numbers in text."""

import re
import unicodedata
from itertools import pairwise

import numpy as np

from ...errors import InputError
from ..contents import Contents
from ..rules.cells import Row, find_delimiter, first_data_row, split, times_to_seconds, to_numbers
from ..rules.headings import channel_names, column_headings
from ..rules.numerals import DECIMAL, NUMBER, number
from ..rules.ramps import rises
from ..rules.rates import USUAL_RATES
from ..rules.statements import apply_statements, statements
from ..rules.tidying import drop_last_text, take_off_units, ungroup_digits
from ..rules.vocabulary import AZIMUTH_NAME, RATE_NAME, named_unit, names_frequency, names_index, names_time, words
from . import labview

Line = tuple[int, str]  # number and text

_COMMENT = re.compile(r'[ "]*([%*]|//|#(?!N/A|NV\b|[A-Z/0]+[!?]))')  # but not a spreadsheet's #N/A or #DIV/0!
_WORD = re.compile(r"[^\W\d_eE]")
_STARTS_WITH_NUMBER = re.compile(rf'[\s",;|]*{DECIMAL}(?![\d.,eE+-]*\s*(//|[#%]))')
_REMARKED_NUMBER = re.compile(rf"\s*{DECIMAL}\s*//")
_HEADING_ROWS = 4


def read_table(text: str) -> Contents:
    """`(rows, columns)` as they stand, with any time axis still among them."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    text = labview.as_plain_table(text) if labview.is_labview(text) else text
    lines = [(index, line) for index, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    stating = _stating_lines(lines)
    table = [(index, line) for index, line in lines if index not in stating and not _COMMENT.match(line)]
    delimiter = find_delimiter([line for _, line in table])
    rows = [(index, cells) for index, line in table if (cells := split(line, delimiter))]
    units = take_off_units(rows)
    ungroup_digits(rows)
    in_seconds = times_to_seconds(rows)
    rows = rows[first_data_row(rows) :]
    contents = Contents(np.empty(0))
    if not drop_last_text(rows, contents.notes):
        _require_last_row(rows, text, delimiter)
    if _starts_with_rate(rows):
        contents.sample_rate = number(rows.pop(0)[1][0])
        contents.notes.append(f"its first number, {contents.sample_rate:g}, was taken as the sample rate")
    contents.data, used, labels = to_numbers(rows, contents.notes)
    # The rows just above the numbers may name the columns, also as a comment, which is how NumPy writes them.
    above = [line for index, line in lines if index < rows[0][0] and index not in stating][-_HEADING_ROWS:]
    header = [split(re.sub(r"^[#%*/ ]+(?![,;\t])", "", line), delimiter, trim=False) for line in above]
    if labels is not None:
        _name_rows(contents, labels)
    else:
        width = len(split(next(line for index, line in table if index == rows[0][0]), delimiter, trim=False))
        _name_columns(contents, header, used, width, in_seconds)
    if units:
        contents.is_spectrum, contents.taps_axis = True, 0
        contents.headings = tuple(units.get(column, "") for column in used)
    data_lines = {index for index, _ in rows}
    apply_statements([*(line for index, line in lines if index not in data_lines), *_beside(header, used)], contents)
    return contents


def _stating_lines(lines: list[Line]) -> set[int]:
    """Lines such as `dt;0.001` or `48 // Peak index`, which hold numbers but are no data."""
    worded = [(index, line) for index, line in lines if _WORD.search(line) and not _STARTS_WITH_NUMBER.match(line)]
    first = next((index for index, line in lines if _STARTS_WITH_NUMBER.match(line)), None)
    found = set()
    for index, line in worded:
        stated = statements(line[:2000])
        # Where every row has a label, one named `t0` or `scale` with many values is a response.
        if stated and (first is not None or "rate" in stated or all(len(values) == 1 for values in stated.values())):
            found.add(index)
    if any(index in found and _REMARKED_NUMBER.match(line) for index, line in worded):
        found |= {index for index, line in worded if index < (first or 0) and _REMARKED_NUMBER.match(line)}
    return found


def _beside(header: list[list[str]], used: list[int]) -> list[str]:
    """Statements with the name above the value, to the right of the data, as oscilloscopes write them."""
    pairs = (
        pair for names, values in pairwise(header) for pair in list(zip(names, values, strict=False))[used[-1] + 1 :]
    )
    return [f"{name} = {value}" for name, value in pairs if NUMBER.fullmatch(value)]


def _require_last_row(rows: list[Row], text: str, delimiter: str | None) -> None:
    if len(rows) > 2 and len(rows) > len(rows[0][1]) and rows[-1][0] == text.count("\n") + 1:
        last = split(text.rpartition("\n")[2], delimiter, trim=False)
        if len(last) < len(rows[-2][1]):
            raise InputError(f"it is truncated: it ends in the middle of line {rows[-1][0]}; export it again")


def _starts_with_rate(rows: list[Row]) -> bool:
    """MATLAB's `save -ascii` puts one variable under the other."""
    first, rest = rows[0][1], (cell for _, cells in rows[1:] for cell in cells)
    if len(rows) < 2 or len(first) > 1 or not NUMBER.fullmatch(first[0]) or number(first[0]) not in USUAL_RATES:
        return False
    return all(NUMBER.fullmatch(cell) and abs(number(cell)) < 10 for cell in rest)


def _name_rows(contents: Contents, labels: tuple[str, ...]) -> None:
    rows, columns = contents.data.shape
    if rows > columns and all(re.fullmatch(r"(tap|sample|[nthg]) ?\d+", words(label)) for label in labels):
        contents.taps_axis = 0
        contents.notes.append(f"its rows are labelled {labels[0]!r} and so on, so each was taken as one instant")
        return
    contents.taps_axis, contents.channel_names, contents.headings = -1, labels, labels
    if rows > columns:
        contents.notes.append(f"its rows have labels, so they were taken as {rows} responses of only {columns} taps")


def _name_columns(
    contents: Contents, above: list[list[str]], used: list[int], width: int, in_seconds: list[int]
) -> None:
    values, last = contents.data, above[-1] if above else []
    rows = column_headings(above, used, width)
    if not rows and len(last) == len(used) - 1 > 0 and (np.diff(values[:, 0]) == 1).all():
        rows = [["", *last]]  # R leaves the name of its row numbers out
    first = rows[-1][0] if rows else last[0] if last and rises(values[:, 0]) else ""
    if len(used) > 1 and len(first) > 1 and names_frequency(first):
        contents.is_spectrum = True
    headings = ["\n".join(filter(None, column)) for column in zip(*rows, strict=True)] or [""] * len(used)
    headings = ["time (s)" if column in in_seconds else text for column, text in zip(used, headings, strict=True)]
    if rows and (empty := [name for column, name in enumerate(last) if name and column not in used]):
        missing = [name for name in empty if name not in rows[-1] and not names_time(name)]
        contents.notes += [f"its column {name!r} is empty and was left out" for name in missing[:1]]
    if (
        values.shape[1] > values.shape[0]
        and not contents.is_spectrum
        and not (names_time(headings[0]) and rises(values[:, 0]))
    ):
        _drop_row_numbers(contents, headings[0] if rows else None)  # more names than rows, such as "tap 1, tap 2"
    elif rows or in_seconds:
        names = channel_names(rows) if rows else None
        constant = (values == values[0]).all(0)
        kept = [
            index
            for index, text in enumerate(headings)
            if not _state(contents, text, values[0, index], constant[index])
        ]
        contents.data, contents.taps_axis = values[:, kept], 0
        contents.headings = tuple(headings[index] for index in kept)
        contents.channel_names = names and tuple(names[index] for index in kept)


def _state(contents: Contents, heading: str, value: float, constant: bool) -> bool:
    """Whether the column only repeats the rate or the azimuth, which is then recorded."""
    if constant and (unit := named_unit(heading, RATE_NAME)) is not None and value > 0:
        contents.sample_rate = value * (1000 if unit == "khz" else 1)
    elif constant and named_unit(heading, AZIMUTH_NAME) is not None:
        contents.azimuths = np.array([value])
    else:
        return False
    return True


def _drop_row_numbers(contents: Contents, heading: str | None) -> None:
    """With a response in each row, the first column may number them or give their azimuths."""
    first, rest = contents.data[:, 0], contents.data[:, 1:]
    counts = first[0] in (0, 1) and (np.diff(first) == 1).all()
    if heading is not None and named_unit(heading, AZIMUTH_NAME) is not None:
        contents.data, contents.azimuths = rest, first
    elif counts and heading is not None and names_index(heading):
        contents.data = rest
    elif counts and len(first) > 2 and (rest % 1).any():
        contents.data = rest
        contents.notes.append("its first column counts the rows, so it was left out")
