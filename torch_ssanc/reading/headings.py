"""The names and units that stand above a table's columns."""

from collections.abc import Sequence

from .vocabulary import is_unit, names_time, words


def column_headings(above: Sequence[list[str]], used: Sequence[int]) -> list[list[str]]:
    """The rows just above the numbers that have a cell for each of the `used` columns, top to bottom."""
    aligned: list[list[str]] = []
    for cells in above[::-1]:
        filled = [cell for cell in cells if cell]
        if len(cells) > used[-1] and not any(cells[used[-1] + 1 :]) and len(filled) <= len(used):
            in_place = [cells[column] for column in used]
            aligned.insert(0, filled if len(filled) == len(used) else in_place)
        elif len(filled) == len(used) or (len(cells) == len(used) and cells[-1]):
            aligned.insert(0, filled if len(filled) == len(used) else cells)
        elif len(cells) > used[-1] and not aligned and cells[used[-1]] and used[0] > 0:
            aligned.insert(0, [cells[column] for column in used])  # with a name above an empty column
        else:
            break
    # One column cannot tell a title from a name, and a title fills only the first of many.
    return aligned[-1:] if len(used) == 1 else [row for row in aligned if any(row[1:])]


def channel_names(headings: list[list[str]]) -> tuple[str, ...] | None:
    """The lowest row that tells the columns apart. A name above a column of times belongs to the next one."""
    timed = [names_time("\n".join(column)) or "x" in map(words, column) for column in zip(*headings, strict=True)]
    rows = [row for row in headings if not all(is_unit(cell) for cell in row if cell)] or headings[:1]
    for row in rows[::-1]:
        names = [cell or (row[index - 1] if index and timed[index - 1] else "") for index, cell in enumerate(row)]
        own = [name for name, is_time in zip(names, timed, strict=True) if not is_time]
        if len(set(own)) == len(own) and (len(rows) == 1 or not {"y", "x"} & set(map(words, own))):
            return tuple(names)
    return tuple(rows[-1]) if rows else None
