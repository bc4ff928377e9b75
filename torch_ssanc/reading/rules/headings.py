"""The names and units that stand above a table's columns."""

from collections.abc import Sequence

from .vocabulary import is_unit, names_time, words


def column_headings(above: Sequence[list[str]], used: Sequence[int], width: int) -> list[list[str]]:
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
