"""Taking from a table's cells what a spreadsheet adds for the eye: thousands marks, units and remarks."""

import re

from ...errors import InputError
from .cells import Row
from .numerals import DECIMAL, GROUPED_NUMBER, NUMBER

_WITH_UNIT = re.compile(r"([\d+.,' eE-]*\d) ?(k?Hz|dB|°|deg|rad)", re.IGNORECASE)
_FEWEST_IN_A_RUN = 8


def take_off_units(rows: list[Row]) -> dict[int, str]:
    """Rewrite cells such as `1.2 kHz` or `-3 dB` as plain numbers, and return those columns' units."""
    last = rows[-1][1] if rows else []
    found = {column: match[2] for column, cell in enumerate(last) if (match := _WITH_UNIT.fullmatch(cell))}
    if len(rows) <= len(last):  # time runs along the rows, and these are their labels
        return {}
    for _, cells in rows if found else ():
        for column in (column for column in found if column < len(cells)):
            if match := _WITH_UNIT.fullmatch(cells[column]):
                cells[column] = match[1] + ("e3" if match[2].casefold() == "khz" else "")
    return {column: "Hz" if unit.casefold() == "khz" else unit for column, unit in found.items()}


def ungroup_digits(rows: list[Row]) -> None:
    """`1,000` is a thousand only if other cells show that the decimal mark is the point, and likewise `1.000`."""
    grouped, decimal_marks = [], set()
    for _, cells in rows:
        for column, cell in enumerate(cells):
            if match := GROUPED_NUMBER.fullmatch(cell):
                grouped.append((cells, column, match[1]))
                decimal_marks.add(match[2])
            elif len(decimal_marks) < 3 and re.fullmatch(DECIMAL, cell):
                decimal_marks |= {".", ","} & set(cell)
    marks = decimal_marks - {None}
    for cells, column, mark in grouped:
        if not NUMBER.fullmatch(cells[column]) or (marks and mark not in marks):
            cells[column] = cells[column].replace(mark, "")


def drop_last_text(rows: list[Row], notes: list[str]) -> bool:
    """A last column without any number is a remark; or a name, if time runs along the rows. Says if there was one."""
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
    counts = (
        {text: texts.count(text) for text in set(texts)} if len(set(texts)) <= len(rows) // _FEWEST_IN_A_RUN else {}
    )
    if len(full) == len(rows) and len(counts) > 1 and len(set(counts.values())) == 1:
        raise InputError(
            f"its last column holds text, such as {texts[0][:40]!r}, that names several responses; give each a column"
        )
    notes.append(f"its last column holds text, such as {texts[0][:40]!r}, and was left out")
    for cells in full:
        cells.pop()
    return True
